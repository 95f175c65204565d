/**
 * Avro's binary encoding, to and from "wire" values. In these a record is the list of its fields' values, a union is
 * null or a Branch, and no logical type is applied.
 */

import { type Fields, setOwn } from '../../api/fields.js'
import { BadData } from '../../model/errors.js'
import type { ReadTap, WriteTap } from './taps.js'
import type { AvroType } from './types.js'

export type Branch = [index: number, wire: unknown]

export interface Wire<Value = unknown> {
  read(tap: ReadTap): Value
  /** The value must fit the type. */
  write(tap: WriteTap, value: Value): void
}

const PRIMITIVES: Partial<Record<AvroType['kind'], Wire>> = {
  null: { read: () => null, write() {} },
  boolean: { read: tap => tap.readBoolean(), write: (tap, value: boolean) => tap.writeBoolean(value) },
  int: { read: tap => tap.readInt(), write: (tap, value: number) => tap.writeLong(value) },
  long: { read: tap => tap.readExactLong(), write: (tap, value: number | bigint) => tap.writeLong(value) },
  float: { read: tap => tap.readFloat(), write: (tap, value: number) => tap.writeFloat(value) },
  double: { read: tap => tap.readDouble(), write: (tap, value: number) => tap.writeDouble(value) },
  bytes: { read: tap => tap.readBytes(), write: (tap, value: Buffer) => tap.writeBytes(value) },
  string: { read: tap => tap.readString(), write: (tap, value: string) => tap.writeString(value) },
}

/** Reads a union's or an enum's index, which must be below `count`. */
export function readIndex(tap: ReadTap, count: number, what: 'union' | 'enum'): number {
  const index = Number(tap.readExactLong())
  if (index < 0 || index >= count) throw new BadData(`the Avro payload has an invalid ${what} index`)
  return index
}

/** Each field gets a call site of its own, which V8 can inline. Nothing from the schema goes into the code. */
function record(fields: Wire[]): Wire {
  const names = fields.map((_, index) => `fields[${index}]`)
  const reads = names.map(name => `${name}.read(tap)`)
  const writes = names.map((name, index) => `${name}.write(tap, values[${index}])`)
  return new Function(
    'fields',
    `return {
      read(tap) { tap.enter(); const values = [${reads.join(', ')}]; tap.leave(); return values },
      write(tap, values) { ${writes.join('; ')} },
    }`,
  )(fields) as Wire
}

function union({ types }: AvroType): Wire<Branch | null> {
  const branches = types.map(wireFor)
  const nullIndex = types.findIndex(type => type.kind === 'null')
  return {
    read(tap) {
      const index = readIndex(tap, branches.length, 'union')
      return index === nullIndex ? null : [index, branches[index].read(tap)]
    },
    write(tap, value) {
      tap.writeLong(value === null ? nullIndex : value[0])
      if (value !== null) branches[value[0]].write(tap, value[1])
    },
  }
}

const array = (items: Wire): Wire<unknown[]> => ({
  read(tap) {
    const list: unknown[] = []
    tap.enter()
    tap.eachItem(() => list.push(items.read(tap)))
    tap.leave()
    return list
  },
  write(tap, list) {
    if (list.length > 0) tap.writeLong(list.length)
    for (const item of list) items.write(tap, item)
    tap.writeLong(0)
  },
})

const map = (values: Wire): Wire<Fields> => ({
  read(tap) {
    const fields: Fields = {}
    tap.enter()
    tap.eachItem(() => setOwn(fields, tap.readString(), values.read(tap)))
    tap.leave()
    return fields
  },
  write(tap, fields) {
    const keys = Object.keys(fields)
    if (keys.length > 0) tap.writeLong(keys.length)
    for (const key of keys) {
      tap.writeString(key)
      values.write(tap, fields[key])
    }
    tap.writeLong(0)
  },
})

function build(type: AvroType): Wire {
  switch (type.kind) {
    case 'record':
      return record(type.fields.map(field => wireFor(field.type)))
    case 'union':
      return union(type)
    case 'array':
      return array(wireFor(type.itemsType))
    case 'map':
      return map(wireFor(type.valuesType))
    case 'enum': {
      const { symbols } = type
      const indexes = new Map(symbols.map((symbol, index) => [symbol, index]))
      return {
        read: tap => symbols[readIndex(tap, symbols.length, 'enum')],
        write: (tap, symbol: string) => tap.writeLong(indexes.get(symbol) as number),
      }
    }
    case 'fixed':
      return { read: tap => tap.readFixed(type.size), write: (tap, value: Buffer) => tap.writeFixed(value) }
    default:
      return PRIMITIVES[type.kind] as Wire
  }
}

const built = new WeakMap<AvroType, Wire>()

export function wireFor(type: AvroType): Wire {
  const known = PRIMITIVES[type.kind] ?? built.get(type)
  if (known) return known
  // A record that contains itself finds this entry.
  built.set(type, { read: tap => wire.read(tap), write: (tap, value) => wire.write(tap, value) })
  const wire = build(type)
  built.set(type, wire)
  return wire
}
