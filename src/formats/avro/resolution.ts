/**
 * Turns a writer's wire values into a reader's, by the specification's "Schema Resolution". avsc's resolver ignores
 * logical types, so that a price or a time would change its size, and refuses every record for a branch or symbol that
 * only some use.
 */

import type { Fields } from '../../api/fields.js'
import { recordMaker } from '../record-maker.js'
import { readUtf8 } from '../utf8.js'
import { defaultOf } from './defaults.js'
import { logicalOf } from './logical.js'
import { type AvroType, baseName } from './types.js'
import { type Convert, Mismatch, mapItems, mapValues, same, within } from './values.js'

type Resolve = (reader: AvroType, writer: AvroType) => Convert

const toNumber: Convert = wire => Number(wire)

/** By the writer's type, then the reader's. */
const PROMOTIONS: Record<string, Record<string, Convert>> = {
  int: { long: same, float: same, double: same },
  long: { double: toNumber, float: toNumber },
  float: { double: same },
  string: { bytes: wire => Buffer.from(wire as string) },
  bytes: { string: wire => readUtf8(wire as Buffer, 0, (wire as Buffer).length) },
}

const shortName = (name = ''): string => name.slice(name.lastIndexOf('.') + 1)

const refusal =
  (complaint: string): Convert =>
  () => {
    throw new Mismatch(complaint)
  }

const matches = (reader: AvroType, writer: AvroType): boolean =>
  baseName(reader) === baseName(writer) &&
  reader.size === writer.size &&
  [reader.name, ...(reader.aliases ?? [])].some(name => shortName(name) === shortName(writer.name))

const promotion = (reader: AvroType, writer: AvroType): Convert | undefined =>
  PROMOTIONS[baseName(writer)]?.[baseName(reader)]

const misfit = (writer: AvroType): Convert => refusal(`was written as ${writer.branchName}, which its type cannot take`)

function record(reader: AvroType, writer: AvroType, resolve: Resolve): Convert {
  const make = recordMaker(reader.fields.map(field => field.name))
  const fields = reader.fields.map(field => {
    const written = [field.name, ...field.aliases]
      .map(name => writer.fields.find(each => each.name === name))
      .find(Boolean)
    if (written) return { name: field.name, from: written.name, convert: resolve(field.type, written.type) }
    const fallback = defaultOf(field)
    return {
      name: field.name,
      from: '',
      convert: fallback === undefined ? refusal('is missing, and has no default') : () => fallback,
    }
  })
  return (wire, depth) =>
    make(fields.map(({ name, from, convert }) => within(name, convert, (wire as Fields)[from], depth)))
}

function fromUnion(reader: AvroType, writer: AvroType, resolve: Resolve): Convert {
  const branches = new Map(writer.types.map(branch => [branch.branchName, resolve(reader, branch)]))
  return (wire, depth) => {
    const [[tag, value]] = wire === null ? [['null', null] as const] : Object.entries(wire as Fields)
    return (branches.get(tag) as Convert)(value, depth)
  }
}

function toUnion(reader: AvroType, writer: AvroType, resolve: Resolve): Convert {
  const alike = reader.types.filter(each => matches(each, writer))
  const branch =
    alike.find(each => each.name === writer.name) ?? alike[0] ?? reader.types.find(each => promotion(each, writer))
  if (!branch) return misfit(writer)
  const convert = resolve(branch, writer)
  return baseName(branch) === 'null' ? same : (wire, depth) => ({ [branch.branchName]: convert(wire, depth) })
}

/** Between two logical types, it is the meaning that is kept, and only if it is kept exactly. */
function rescaling(reader: AvroType, writer: AvroType): Convert | undefined {
  const [to, from] = [logicalOf(reader), logicalOf(writer)]
  if (!to || !from || to.expected === from.expected) return undefined
  return wire => {
    const plain = from.toPlain(wire)
    // A time that stays a number has no unit to convert by.
    const converted = plain === wire ? undefined : to.toWire(plain)
    if (converted === undefined) throw new Mismatch(`must be ${to.expected}, but was written as ${from.expected}`)
    return converted
  }
}

function build(reader: AvroType, writer: AvroType, resolve: Resolve): Convert {
  if (baseName(writer) === 'union') return fromUnion(reader, writer, resolve)
  if (baseName(reader) === 'union') return toUnion(reader, writer, resolve)
  const plain = matches(reader, writer) ? same : promotion(reader, writer)
  if (!plain) return misfit(writer)
  switch (baseName(reader)) {
    case 'record':
      return record(reader, writer, resolve)
    case 'array': {
      const items = resolve(reader.itemsType, writer.itemsType)
      return (wire, depth) => mapItems(wire, items, depth)
    }
    case 'map': {
      const values = resolve(reader.valuesType, writer.valuesType)
      return (wire, depth) => mapValues(wire, values, depth)
    }
    case 'enum': {
      const unknown = refusal('has a symbol that its type lacks')
      return (wire, depth) =>
        reader.symbols.includes(wire as string) ? wire : (reader.default ?? unknown(wire, depth))
    }
    default:
      return rescaling(reader, writer) ?? plain
  }
}

/** The function throws a Mismatch for a value that the reader cannot take. */
export function resolverFor(readerRoot: AvroType, writerRoot: AvroType): Convert {
  const built = new Map<AvroType, Map<AvroType, Convert>>()
  const resolve: Resolve = (reader, writer) => {
    const byWriter = built.get(reader) ?? new Map<AvroType, Convert>()
    const known = byWriter.get(writer)
    if (known) return known
    // A record that contains itself finds this entry.
    built.set(
      reader,
      byWriter.set(writer, (wire, depth) => convert(wire, depth)),
    )
    const convert = build(reader, writer, resolve)
    return convert
  }
  return resolve(readerRoot, writerRoot)
}
