import { isUtf8 } from 'node:buffer'
import { type Fields, setOwn } from '../../api/fields.js'
import type { ByteWriter } from '../../common/bytes/byte-writer.js'
import { MAX_CONTAINERS } from '../../common/limits.js'
import { readAscii, skipByteOrderMark } from '../reading/utf8.js'
import { ends, type Outline, Outlines, plain, starts } from './outline.js'
import { parseJson } from './parse.js'
import {
  CLOSE_OBJECT,
  COMMA,
  ESCAPE,
  isSpace,
  LINE_BREAK,
  NON_ASCII,
  OPEN_OBJECT,
  QUOTE,
  seen,
  skipColon,
  skipSpace,
  skipString,
  skipValue,
} from './scanner.js'
import { respell } from './spelling.js'
import { writeMember } from './stringify.js'

/** A field that some step uses. A field that is only overwritten or removed need not be `read`. */
export interface FieldUse {
  path: readonly string[]
  read: boolean
}

interface Node {
  name: string
  nameBytes: Buffer
  /** `"name":` */
  label: Buffer
  /** Empty if the whole field is in use. */
  children: Node[]
  /** A bit for each child's name length, modulo 32, to skip most keys without comparing them. */
  lengths: number
  read: boolean
  /** Set if Object.prototype has this name, so that every object seems to have the field. */
  inherited: boolean
  /** Where the node's entries start in `FieldRanges`. */
  slot: number
}

/**
 * Where one record's fields in use stand in its bytes. For each node: the start of its key (0 if it is absent), the
 * start and end of its value, and the value as it was read, or DESCENDED if only some of its own fields were.
 */
export type FieldRanges = unknown[]
const SLOT_SIZE = 4
const DESCENDED = Symbol('descended')
/** Stands for a field that no step reads. */
const UNREAD = Symbol('unread')
const GIVE_UP = -1

/** An outline, and which of its members are in use. */
interface Known {
  outline: Outline
  members: { node: Node; index: number }[]
}

/** Reads only some fields of JSON records, and writes changes to them back into the original bytes. */
export class Projection {
  /** The ranges of the record that `read` last accepted. */
  ranges: FieldRanges = []
  private readonly root: Node
  private readonly blank: FieldRanges = []
  private readonly outlines = new Outlines<Known>(outline => ({
    outline,
    members: outline.names.flatMap((name, index) =>
      this.root.children.filter(node => node.name === name).map(node => ({ node, index })),
    ),
  }))

  /** With `oneLine`, a record that has a line break is left to the general path, since it could not be written as it is. */
  constructor(
    uses: FieldUse[],
    private readonly oneLine: boolean,
  ) {
    this.root = this.build('', uses, 0)
  }

  /**
   * An object with just the fields in use. Undefined leaves the record to the general path: it is not an object, is not
   * valid, or repeats a key that is in use.
   */
  read(bytes: Buffer, from: number, end: number): Fields | undefined {
    const known = this.outlines.match(bytes, from, end)
    return known ? this.readKnown(known, bytes, from, end) : this.scan(bytes, from, end)
  }

  /** Writes the record again, with whatever has changed in the value that `read` gave. */
  write(value: Fields, ranges: FieldRanges, bytes: Buffer, out: ByteWriter): void {
    copied = ranges[1] as number
    spliceObject(this.root, value, ranges, bytes, out, 1)
    out.copy(bytes, copied, ranges[2] as number)
  }

  private readKnown({ outline, members }: Known, bytes: Buffer, from: number, end: number): Fields | undefined {
    if (this.oneLine && outline.breaksLines) return undefined
    const value: Fields = {}
    const ranges = this.blank.slice()
    for (const { node, index } of members) {
      const start = starts[index]
      const keyStart = start - outline.keyDistances[index]
      if (plain[index] === 1)
        note(
          node,
          value,
          ranges,
          keyStart,
          start,
          ends[index],
          node.read ? readAscii(bytes, start + 1, ends[index] - 1) : UNREAD,
        )
      else if (readMember(node, value, ranges, bytes, keyStart, start, 1) < 0) return undefined
    }
    ranges[1] = from + outline.head
    ranges[2] = end - outline.tail + 1
    this.ranges = ranges
    return value
  }

  private scan(bytes: Buffer, from: number, end: number): Fields | undefined {
    seen.flags = 0
    seen.end = end
    const start = skipSpace(bytes, skipByteOrderMark(bytes, from, end))
    if (bytes[start] !== OPEN_OBJECT) return undefined
    seen.flags = 0
    const value: Fields = {}
    const ranges = this.blank.slice()
    const after = readObject(this.root, value, ranges, bytes, start, 0)
    if (after < 0 || (this.oneLine && seen.flags & LINE_BREAK) || skipSpace(bytes, after) !== end) return undefined
    if (seen.flags & NON_ASCII && !isUtf8(bytes.subarray(start, end))) return undefined
    ranges[1] = start
    ranges[2] = after
    this.ranges = ranges
    return value
  }

  private build(name: string, uses: FieldUse[], depth: number): Node {
    const slot = this.blank.push(0, 0, 0, undefined) - SLOT_SIZE
    const whole = uses.some(use => use.path.length === depth)
    const names = whole ? [] : [...new Set(uses.map(use => use.path[depth]))]
    const children = names.map(each =>
      this.build(
        each,
        uses.filter(use => use.path[depth] === each),
        depth + 1,
      ),
    )
    return {
      name,
      nameBytes: Buffer.from(name),
      label: Buffer.from(`${JSON.stringify(name)}:`),
      children,
      lengths: children.reduce((bits, child) => bits | (1 << child.nameBytes.length), 0),
      read: uses.some(use => use.read || use.path.length > depth),
      inherited: name in Object.prototype,
      slot,
    }
  }
}

/** The child that the key between `start` and `end`, quotes included, names. */
function childAt(node: Node, bytes: Buffer, start: number, end: number): Node | undefined {
  if (seen.flags & ESCAPE) {
    const name = JSON.parse(bytes.toString('utf8', start, end))
    return node.children.find(child => child.name === name)
  }
  const length = end - start - 2
  for (const child of node.children) {
    const { nameBytes } = child
    if (nameBytes.length !== length) continue
    let same = 0
    while (same < length && nameBytes[same] === bytes[start + 1 + same]) same++
    if (same === length) return child
  }
  return undefined
}

function readValue(bytes: Buffer, start: number, end: number): unknown {
  if (bytes[start] !== QUOTE || seen.flags & ESCAPE) return parseJson(bytes.toString('utf8', start, end))
  return bytes.toString(seen.flags & NON_ASCII ? 'utf8' : 'latin1', start + 1, end - 1)
}

function readObject(
  node: Node,
  into: Fields,
  ranges: FieldRanges,
  bytes: Buffer,
  start: number,
  depth: number,
): number {
  let at = skipSpace(bytes, start + 1)
  if (bytes[at] === CLOSE_OBJECT) return at + 1
  for (;;) {
    const keyStart = at
    if (bytes[at] !== QUOTE) return GIVE_UP
    seen.flags &= ~ESCAPE
    at = skipString(bytes, at)
    if (at < 0 || at > seen.end) return GIVE_UP
    const candidate = (node.lengths >> (at - keyStart - 2)) & 1 || seen.flags & ESCAPE
    const child = candidate ? childAt(node, bytes, keyStart, at) : undefined
    const valueStart = skipColon(bytes, at)
    if (valueStart < 0) return GIVE_UP
    if (child === undefined)
      at = bytes[valueStart] === QUOTE ? skipString(bytes, valueStart) : skipValue(bytes, valueStart, depth + 1)
    else at = readMember(child, into, ranges, bytes, keyStart, valueStart, depth + 1)
    if (at < 0) return GIVE_UP
    at = skipSpace(bytes, at)
    if (bytes[at] !== COMMA) return bytes[at] === CLOSE_OBJECT ? at + 1 : GIVE_UP
    at = skipSpace(bytes, at + 1)
  }
}

function readMember(
  node: Node,
  into: Fields,
  ranges: FieldRanges,
  bytes: Buffer,
  keyStart: number,
  start: number,
  depth: number,
): number {
  const { slot } = node
  if (ranges[slot] !== 0) return GIVE_UP
  const inner = node.children.length > 0 && bytes[start] === OPEN_OBJECT ? {} : undefined
  seen.containers = 0
  const end = inner ? readObject(node, inner, ranges, bytes, start, depth) : skipValue(bytes, start, depth)
  if (end < 0 || end > seen.end) return GIVE_UP
  if (!inner && node.read && seen.containers > MAX_CONTAINERS) return GIVE_UP
  note(node, into, ranges, keyStart, start, end, inner ?? (node.read ? readValue(bytes, start, end) : UNREAD))
  if (inner) ranges[slot + 3] = DESCENDED
  return end
}

function note(
  { name, slot }: Node,
  into: Fields,
  ranges: FieldRanges,
  keyStart: number,
  start: number,
  end: number,
  value: unknown,
): void {
  setOwn(into, name, value)
  ranges[slot] = keyStart
  ranges[slot + 1] = start
  ranges[slot + 2] = end
  ranges[slot + 3] = value
}

/** How far the original bytes have been copied out. Splicing is synchronous, so one variable serves all records. */
let copied = 0

function copyUpTo(bytes: Buffer, end: number, out: ByteWriter): void {
  out.copy(bytes, copied, end)
  copied = end
}

/** Takes any spaces off the end of what has been written, and gives the last byte. */
function trimEnd(out: ByteWriter): number {
  while (isSpace(out.bytes[out.at - 1])) out.at--
  return out.bytes[out.at - 1]
}

const ownField = (value: Fields, { name, inherited }: Node): unknown =>
  inherited && !Object.hasOwn(value, name) ? undefined : value[name]

function spliceObject(
  node: Node,
  value: Fields,
  ranges: FieldRanges,
  bytes: Buffer,
  out: ByteWriter,
  depth: number,
): void {
  const { children } = node
  // The members in use are visited in the order in which they stand. They are few, so each turn just looks for the next.
  for (let previous = 0; ; ) {
    let next: Node | undefined
    let keyStart = Number.MAX_SAFE_INTEGER
    for (const child of children) {
      const at = ranges[child.slot] as number
      if (at > previous && at < keyStart) {
        next = child
        keyStart = at
      }
    }
    if (next === undefined) break
    previous = keyStart
    const field = ownField(value, next)
    const original = ranges[next.slot + 3]
    const end = ranges[next.slot + 2] as number
    if (field === undefined) {
      copyUpTo(bytes, keyStart, out)
      for (copied = end; isSpace(bytes[copied]); ) copied++
      if (bytes[copied] === COMMA) copied++
      else if (trimEnd(out) === COMMA) out.at--
    } else if (original === DESCENDED) spliceObject(next, field as Fields, ranges, bytes, out, depth + 1)
    else if (!Object.is(field, original) || (typeof field === 'object' && field !== null)) {
      copyUpTo(bytes, ranges[next.slot + 1] as number, out)
      const mark = out.at
      writeMember(next.name, field, depth, out)
      if (typeof field === 'object') respell(field, bytes, ranges[next.slot + 1] as number, end, out, mark)
      copied = end
    }
  }
  for (const child of children) {
    const field = ranges[child.slot] === 0 ? ownField(value, child) : undefined
    if (field === undefined) continue
    copyUpTo(bytes, (ranges[node.slot + 2] as number) - 1, out)
    if (trimEnd(out) !== OPEN_OBJECT) out.byte(COMMA)
    out.copy(child.label)
    writeMember(child.name, field, depth, out)
  }
}
