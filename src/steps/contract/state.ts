/**
 * How a step keeps state. The step declares a layout: some collections, each with a letter that starts its keys, the parts of
 * those keys, and a codec for its values. A layout is a stored format, so test/released pins each one.
 */

import { createHash } from 'node:crypto'
import type { Codec } from '../../common/codec.js'
import { mapValues } from '../../common/collections.js'
import { collectedReportsCodec } from '../../model/stored/time.js'
import { fromSortable, SORTABLE_LENGTH, sortable } from '../../model/time.js'

/** The running task's part of one step's state, as text. Writes commit with the batch, or leave no trace. */
export interface StepState {
  get(key: string): string | undefined
  /** A put is quicker when it is told that the key `exists` already. */
  put(key: string, json: string, exists?: boolean): void
  delete(key: string): void
  /** From one key up to, but not including, another, in order. */
  range(from: string, to: string): Iterable<[key: string, json: string]>
  /** As `range`, for keys that are deleted from the front. It skips the deleted keys at no cost. */
  queue(from: string, to: string): Iterable<[key: string, json: string]>
}

/** Sorts after every key that a step makes with the same start. */
const END = '\u{10ffff}\u{10ffff}'
const LONGEST_KEY_PART = 200

/** JSON text of any length, made fit to be a part of a key. The result holds no NUL, and starts with "#" if it is a digest. */
export const shortened = (json: string): string =>
  json.length <= LONGEST_KEY_PART ? json : `#${createHash('sha256').update(json).digest('base64url')}`

interface KeyPart<Part> {
  write(part: Part): string
  /** Where the part that starts at `at` ends. */
  end(key: string, at: number): number
  read(text: string): Part
}

/** The parts that keys are made of. Keys sort by their parts, in order. */
export const KEY = {
  /** A time or a count. As the end of a range it may be Infinity. */
  number: {
    write: number => (number === Number.POSITIVE_INFINITY ? END : sortable(number)),
    end: (_key, at) => at + SORTABLE_LENGTH,
    read: text => fromSortable(text, 0),
  } as KeyPart<number>,
  digit: { write: String, end: (_key, at) => at + 1, read: Number } as KeyPart<number>,
  /** A small whole number, which does not sort by its value. */
  index: { write: index => `${index} `, end: (key, at) => key.indexOf(' ', at) + 1, read: Number } as KeyPart<number>,
  /** Text with no NUL in it. */
  text: {
    write: text => `${text}\0`,
    end: (key, at) => key.indexOf('\0', at) + 1,
    read: text => text.slice(0, -1),
  } as KeyPart<string>,
  /** Any text, as the last part. */
  rest: { write: text => text, end: key => key.length, read: text => text } as KeyPart<string>,
}

/** For values that are stored as JSON: as they are, or as what a codec makes of them. */
export const asJson = <Value>(codec?: Codec<Value>): Codec<Value, string> => ({
  encode: value => JSON.stringify(codec ? codec.encode(value) : value),
  decode: json => (codec ? codec.decode(JSON.parse(json)) : JSON.parse(json)),
})

/** For a collection that is only a set of keys. */
export const PRESENT: Codec<true, string> = { encode: () => '1', decode: () => true }

/** For values that are JSON text already. */
export const VERBATIM: Codec<string, string> = { encode: json => json, decode: json => json }

export interface CollectionLayout<Key extends unknown[], Value> {
  letter: string
  parts: { [Index in keyof Key]: KeyPart<Key[Index]> }
  values: Codec<Value, string>
}

export const collection = <Key extends unknown[], Value>(
  letter: string,
  parts: [...{ [Index in keyof Key]: KeyPart<Key[Index]> }],
  values: Codec<Value, string>,
): CollectionLayout<Key, Value> => ({ letter, parts, values })

export interface Entry<Key, Value> {
  key: Key
  /** About how much memory the value takes. */
  bytes: number
  /** Decodes the value afresh, as it was when the entry was found. */
  value(): Value
  delete(): void
}

/** Some of the entries of a step's state. A range is given by the first parts of its first key, and of the first key that it leaves out. */
export class Collection<Key extends unknown[], Value> {
  constructor(
    private readonly state: StepState,
    private readonly layout: CollectionLayout<Key, Value>,
  ) {}

  get(key: Key): Value | undefined {
    const json = this.state.get(this.textOf(key))
    return json === undefined ? undefined : this.layout.values.decode(json)
  }

  has(key: Key): boolean {
    return this.state.get(this.textOf(key)) !== undefined
  }

  find(key: Key): Entry<Key, Value> | undefined {
    const text = this.textOf(key)
    const json = this.state.get(text)
    return json === undefined ? undefined : this.entryOf(text, json)
  }

  /** A put is quicker when it is told that the key `exists` already. */
  put(key: Key, value: Value, exists?: boolean): void {
    this.state.put(this.textOf(key), this.layout.values.encode(value), exists)
  }

  /** Spares the changelog a record that would say nothing new. */
  putIfChanged(key: Key, value: Value): void {
    const [text, json] = [this.textOf(key), this.layout.values.encode(value)]
    if (this.state.get(text) !== json) this.state.put(text, json)
  }

  delete(key: Key): void {
    this.state.delete(this.textOf(key))
  }

  /** With no `to`, it has every key that starts as `from` does. */
  range(from: Partial<Key>, to?: Partial<Key>): Iterable<Entry<Key, Value>> {
    return this.scan('range', from, to)
  }

  /** As `range`, for entries that are deleted from the front. */
  queue(from: Partial<Key> | [] = [], to?: Partial<Key>): Iterable<Entry<Key, Value>> {
    return this.scan('queue', from, to)
  }

  private *scan(how: 'range' | 'queue', from: unknown[], to: unknown[] | undefined): Iterable<Entry<Key, Value>> {
    const start = this.textOf(from)
    for (const [text, json] of this.state[how](start, to ? this.textOf(to) : start + END))
      yield this.entryOf(text, json)
  }

  private textOf(key: unknown[]): string {
    const { letter, parts } = this.layout
    let text = letter
    for (let index = 0; index < key.length; index++) text += parts[index].write(key[index])
    return text
  }

  private entryOf(text: string, json: string): Entry<Key, Value> {
    const { letter, parts, values } = this.layout
    let at = letter.length
    const key = parts.map(part => part.read(text.slice(at, (at = part.end(text, at))))) as Key
    return { key, bytes: json.length, value: () => values.decode(json), delete: () => this.state.delete(text) }
  }
}

/** A count that is stored under one key, and takes no room while it is 0. */
export class Counter {
  constructor(
    private readonly state: StepState,
    private readonly key: string,
  ) {}

  get value(): number {
    return Number(this.state.get(this.key) ?? 0)
  }

  /** Gives the new count. */
  add(more: number): number {
    const count = this.value + more
    if (more === 0) return count
    if (count === 0) this.state.delete(this.key)
    else this.state.put(this.key, String(count))
    return count
  }
}

export const counter = (letter: string): { letter: string } => ({ letter })

export type Layout = Record<string, { letter: string }>

export type State<Declared extends Layout> = {
  [Name in keyof Declared]: Declared[Name] extends CollectionLayout<infer Key, infer Value>
    ? Collection<Key, Value>
    : Counter
}

/** What every step's state has besides its own layout. */
export const COMMON_LAYOUT = {
  /** How many windows, rows, keys or timers the step holds. */
  entries: counter('#'),
  /** Only for the step at the head of a stage, and only in partition 0. */
  reports: collection('!', [], asJson(collectedReportsCodec)),
}

export function openState<Declared extends Layout>(
  state: StepState,
  layout: Declared,
): State<Declared & typeof COMMON_LAYOUT> {
  const open = (own: Layout[string]): unknown =>
    'parts' in own ? new Collection(state, own as CollectionLayout<unknown[], unknown>) : new Counter(state, own.letter)
  return mapValues({ ...layout, ...COMMON_LAYOUT }, open) as State<Declared & typeof COMMON_LAYOUT>
}

/** A step's state, with the collections that the step has declared. */
export type StateOf<Declared extends Layout> = State<Declared & typeof COMMON_LAYOUT>
