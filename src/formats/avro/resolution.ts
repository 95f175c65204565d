/**
 * Reads a writer's bytes as a reader's wire values, by the specification's "Schema Resolution". A price or a time keeps
 * its size under another logical type, and a branch or symbol that the reader lacks fails only the records that use it.
 */

import { type Fields, setOwn } from '../../api/fields.js'
import { readUtf8 } from '../reading/utf8.js'
import { Mismatch, within } from '../types/mismatch.js'
import { defaultOf } from './defaults.js'
import { logicalOf } from './logical.js'
import { skipValue } from './skip.js'
import type { ReadTap } from './taps.js'
import { type AvroType, shortName } from './types.js'
import { same } from './values.js'
import { readIndex, wireFor, wireRecord, wireTag } from './wire.js'

export type Read = (tap: ReadTap, depth: number) => unknown
type Change = (wire: unknown) => unknown

interface Resolution {
  resolve(reader: AvroType, writer: AvroType): Read
  /** A writer's type with such a name matches a reader's type of any name. */
  placeholderNames: RegExp | undefined
}

/** By the writer's type, then the reader's. */
const PROMOTIONS: Record<string, Record<string, Change>> = {
  int: { long: same, float: same, double: same },
  long: { double: Number, float: Number },
  float: { double: same },
  string: { bytes: wire => Buffer.from(wire as string) },
  bytes: { string: wire => readUtf8(wire as Buffer, 0, (wire as Buffer).length) },
}

const refusal = (complaint: string) => (): never => {
  throw new Mismatch(complaint)
}

const matches = (reader: AvroType, writer: AvroType, { placeholderNames }: Resolution): boolean =>
  reader.kind === writer.kind &&
  reader.size === writer.size &&
  (placeholderNames?.test(writer.name ?? '') ||
    [reader.name, ...(reader.aliases ?? [])].some(name => shortName(name) === shortName(writer.name)))

const promotion = (reader: AvroType, writer: AvroType): Change | undefined => PROMOTIONS[writer.kind]?.[reader.kind]

const misfit = (writer: AvroType): Read => refusal(`was written as ${writer.branchName}, which its type cannot take`)

function record(reader: AvroType, writer: AvroType, { resolve }: Resolution): Read {
  const make = wireRecord(reader)
  const sources = reader.fields.map(field =>
    [field.name, ...field.aliases].map(name => writer.fields.find(each => each.name === name)).find(Boolean),
  )
  const written = writer.fields.map(source => ({
    type: source.type,
    takers: reader.fields.flatMap(({ name, type }, index) =>
      sources[index] === source ? { name, index, read: resolve(type, source.type) } : [],
    ),
  }))
  const unwritten = reader.fields.flatMap((field, index) =>
    sources[index] ? [] : { field, index, fallback: defaultOf(field) },
  )
  return (tap, depth) => {
    const values = new Array<unknown>(sources.length)
    tap.enter(written.length)
    for (const { type, takers } of written) {
      const start = tap.pos
      if (takers.length === 0) skipValue(type, tap)
      for (const { name, index, read } of takers) {
        tap.pos = start
        values[index] = within(name, read, tap, depth)
      }
    }
    tap.leave()
    for (const { field, index, fallback } of unwritten) {
      if (fallback === undefined) throw new Mismatch('is missing, and has no default', [field.name])
      // A step may change bytes in place, so records never share a default that could hold bytes.
      values[index] = fallback !== null && typeof fallback === 'object' ? defaultOf(field) : fallback
    }
    return make(values)
  }
}

function fromUnion(reader: AvroType, writer: AvroType, { resolve }: Resolution): Read {
  const branches = writer.types.map(branch => resolve(reader, branch))
  return (tap, depth) => branches[readIndex(tap, branches.length, 'union')](tap, depth)
}

function toUnion(reader: AvroType, writer: AvroType, resolution: Resolution): Read {
  const alike = reader.types.filter(each => matches(each, writer, resolution))
  const branch =
    alike.find(each => each.name === writer.name) ?? alike[0] ?? reader.types.find(each => promotion(each, writer))
  if (!branch) return misfit(writer)
  const read = resolution.resolve(branch, writer)
  const tag = wireTag(branch)
  return branch.kind === 'null' ? read : (tap, depth) => ({ [tag]: read(tap, depth) })
}

/** Converts between logical types of different units. The conversion fails unless it keeps the meaning exactly. */
function rescaling(reader: AvroType, writer: AvroType): Change | undefined {
  const [to, from] = [logicalOf(reader), logicalOf(writer)]
  if (!to || !from || to.unit === from.unit) return undefined
  return wire => {
    const plain = from.toPlain(wire)
    // A time that stays a number has no unit to convert by.
    const converted = plain === wire ? undefined : to.toWire(plain)
    if (converted === undefined) throw new Mismatch(`must be ${to.expected}, but was written as ${from.expected}`)
    return converted
  }
}

function build(reader: AvroType, writer: AvroType, resolution: Resolution): Read {
  const { resolve } = resolution
  if (writer.kind === 'union') return fromUnion(reader, writer, resolution)
  if (reader.kind === 'union') return toUnion(reader, writer, resolution)
  const plain = matches(reader, writer, resolution) ? same : promotion(reader, writer)
  if (!plain) return misfit(writer)
  switch (reader.kind) {
    case 'record':
      return record(reader, writer, resolution)
    case 'array': {
      const read = resolve(reader.itemsType, writer.itemsType)
      return (tap, depth) => {
        const items: unknown[] = []
        tap.eachItem(() => items.push(within(items.length, read, tap, depth)))
        return items
      }
    }
    case 'map': {
      const read = resolve(reader.valuesType, writer.valuesType)
      return (tap, depth) => {
        const map: Fields = {}
        tap.eachItem(() => {
          const key = tap.readString()
          setOwn(map, key, within(key, read, tap, depth))
        })
        return map
      }
    }
    case 'enum': {
      const written = wireFor(writer)
      const unknown = refusal('has a symbol that its type lacks')
      return tap => {
        const symbol = written._read(tap) as string
        return reader.symbols.includes(symbol) ? symbol : (reader.default ?? unknown())
      }
    }
    default: {
      const written = wireFor(writer)
      const change = rescaling(reader, writer) ?? plain
      return tap => change(written._read(tap))
    }
  }
}

/** The returned function throws a Mismatch for a value that the reader cannot take. */
export function resolverFor(readerRoot: AvroType, writerRoot: AvroType, placeholderNames?: RegExp): Read {
  const built = new Map<AvroType, Map<AvroType, Read>>()
  const resolve = (reader: AvroType, writer: AvroType): Read => {
    const byWriter = built.get(reader) ?? new Map<AvroType, Read>()
    const known = byWriter.get(writer)
    if (known) return known
    // A record that contains itself finds this entry.
    built.set(
      reader,
      byWriter.set(writer, (tap, depth) => read(tap, depth)),
    )
    const read = build(reader, writer, { resolve, placeholderNames })
    return read
  }
  return resolve(readerRoot, writerRoot)
}
