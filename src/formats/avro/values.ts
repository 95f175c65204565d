/** Converts between wire values and the plain values that transformers see. */

import { type Fields, hasFields } from '../../api/fields.js'
import { recordMaker } from '../record-maker.js'
import { isWithinDay } from '../types/logical.js'
import { bytesOf, isRecord, kindOf, Mismatch, mapFields, realNumber, refuse, within } from '../types/mismatch.js'
import { shortestFloat, wholeNumber } from '../types/numbers.js'
import { defaultOf } from './defaults.js'
import { logicalOf } from './logical.js'
import type { AvroType } from './types.js'
import { wireRecord, wireTag } from './wire.js'

type Convert = (value: unknown, depth: number) => unknown

export interface Converter {
  /** The sort of JavaScript value that the converter gives. Two branches of one kind in a union need tags. */
  kind: string
  toPlain: Convert
  /** Throws a Mismatch. */
  toWire: Convert
}

export const same = (value: unknown): unknown => value
const anyString: Convert = value => (typeof value === 'string' ? value : refuse('a string', value))

/** `accept` gives the wire value, or undefined. */
const scalar = (kind: string, expected: string, accept: (value: unknown) => unknown): Converter => ({
  kind,
  toPlain: same,
  toWire: value => accept(value) ?? refuse(expected, value),
})

const real = (bits: 32 | 64): Converter => ({
  kind: 'number',
  toPlain: bits === 32 ? wire => shortestFloat(wire as number) : same,
  toWire: value => realNumber(value, bits),
})

/** Whether a union's branch takes a number only by changing it. */
function rounds(tag: string, value: unknown): boolean {
  if (tag !== 'float' && tag !== 'double') return false
  const kept = tag === 'float' ? Math.fround(Number(value)) : Number(value)
  return typeof value === 'bigint' ? !Number.isFinite(kept) || BigInt(kept) !== value : !Object.is(kept, value)
}

function record(type: AvroType, converterOf: (type: AvroType) => Converter): Converter {
  const indexes = new Map(type.fields.map((field, index) => [field.name, index]))
  const make = recordMaker([...indexes.keys()])
  const makeWire = wireRecord(type)
  const fields = type.fields.map(field => ({
    name: field.name,
    converter: converterOf(field.type),
  }))
  // A default may stand for a huge value, so it is worked out only when a result needs it.
  const fallbacks = new Map<number, unknown>()
  const fallbackOf = (index: number): unknown => {
    if (!fallbacks.has(index)) fallbacks.set(index, defaultOf(type.fields[index]))
    return fallbacks.get(index)
  }
  return {
    kind: 'object',
    toPlain(wire, depth) {
      // avsc's records have just these fields, in this order.
      const values = Object.values(wire as Fields)
      for (let index = 0; index < fields.length; index++) {
        const { name, converter } = fields[index]
        if (converter.toPlain !== same) values[index] = within(name, converter.toPlain, values[index], depth)
      }
      return make(values)
    },
    toWire(plain, depth) {
      if (!isRecord(plain)) return refuse(`a ${type.name} record`, plain)
      const values = new Array<unknown>(fields.length)
      let expected = 0
      for (const name in plain) {
        const value = plain[name]
        const index = expected < fields.length && fields[expected].name === name ? expected++ : indexes.get(name)
        if (index !== undefined) values[index] = value
        else if (value !== undefined) throw new Mismatch('is not in the schema', [name])
      }
      for (let index = 0; index < fields.length; index++) {
        const { name, converter } = fields[index]
        const value = values[index]
        if (typeof value === 'string' && converter.toWire === anyString) continue
        const fallback = value === undefined ? fallbackOf(index) : undefined
        values[index] = fallback !== undefined ? fallback : within(name, converter.toWire, value, depth)
      }
      return makeWire(values)
    },
  }
}

function union(type: AvroType, converterOf: (type: AvroType) => Converter): Converter {
  const branches = type.types.map(branch => ({
    wrapper: wireTag(branch),
    tag: branch.branchName,
    converter: converterOf(branch),
  }))
  const byTag = new Map(branches.map(branch => [branch.tag, branch]))
  const byWrapper = Object.fromEntries(branches.map(branch => [branch.wrapper, branch]))
  const isAmbiguous = ({ kind }: Converter): boolean =>
    branches.filter(other => other.converter.kind === kind).length > 1
  const tagged = new Set(branches.filter(branch => isAmbiguous(branch.converter)).map(branch => branch.tag))
  const expected = `one of ${[...byTag.keys()].join(', ')}`
  const isOptional = branches.length === 2 && byTag.has('null')
  return {
    kind: 'union',
    toPlain(wire, depth) {
      if (wire === null) return null
      const { tag, converter, wrapper } = byWrapper[Object.keys(wire as Fields)[0]]
      const plain = converter.toPlain((wire as Fields)[wrapper], depth)
      return tagged.has(tag) ? { [tag]: plain } : plain
    },
    toWire(plain, depth) {
      if (plain === null || plain === undefined) return byTag.has('null') ? null : refuse(expected, plain)
      const [tag, ...others] = tagged.size > 0 && hasFields(plain) ? Object.keys(plain) : []
      const named = others.length === 0 && tagged.has(tag) ? byTag.get(tag) : undefined
      if (named) return { [named.wrapper]: within(tag, named.converter.toWire, (plain as Fields)[tag], depth) }
      const kind = kindOf(plain)
      let nearest: Mismatch | undefined
      // Branches of the value's own kind are tried first, and then branches that can convert it, as a decimal can a number.
      for (const alike of [true, false]) {
        let rounded: Fields | undefined
        for (const branch of branches) {
          if ((branch.converter.kind === kind) !== alike) continue
          try {
            const wire = { [branch.wrapper]: branch.converter.toWire(plain, depth) }
            if (!rounds(branch.tag, plain)) return wire
            if (!rounded || branch.tag === 'double') rounded = wire
          } catch (error) {
            if (!(error instanceof Mismatch)) throw error
            const isMeant = isOptional
              ? branch.tag !== 'null'
              : kind === 'number' && branch.converter.kind === 'decimal'
            if (alike || isMeant) nearest ??= error
          }
        }
        if (rounded) return rounded
      }
      if (nearest) throw nearest
      return refuse(expected, plain)
    },
  }
}

const mapValues = (map: unknown, convert: Convert, depth: number): Fields =>
  Object.fromEntries(Object.entries(map as Fields).map(([key, value]) => [key, within(key, convert, value, depth)]))

const mapItems = (list: unknown, convert: Convert, depth: number): unknown[] =>
  Array.from(list as unknown[], (item, index) => within(index, convert, item, depth))

function build(type: AvroType, converterOf: (type: AvroType) => Converter): Converter {
  switch (type.kind) {
    case 'null':
      return {
        kind: 'null',
        toPlain: same,
        toWire: value => (value === null || value === undefined ? null : refuse('null', value)),
      }
    case 'boolean':
      return scalar('boolean', 'true or false', value => (typeof value === 'boolean' ? value : undefined))
    case 'int':
      return scalar('number', 'a whole number of 32 bits', value => wholeNumber(value, 32))
    case 'long':
      return scalar('number', 'a whole number of 64 bits (a bigint, beyond 2^53)', value => wholeNumber(value, 64))
    case 'float':
      return real(32)
    case 'double':
      return real(64)
    case 'string':
      return {
        kind: 'string',
        toPlain: same,
        toWire: anyString,
      }
    case 'enum':
      return scalar('string', `one of the symbols ${type.symbols.join(', ')}`, value =>
        type.symbols.find(symbol => symbol === value),
      )
    case 'bytes':
      return scalar('bytes', 'bytes or base64', bytesOf)
    case 'fixed':
      return scalar('bytes', `${type.size} bytes`, value =>
        bytesOf(value)?.length === type.size ? bytesOf(value) : undefined,
      )
    case 'array': {
      const items = converterOf(type.itemsType)
      return {
        kind: 'list',
        toPlain: (wire, depth) => mapItems(wire, items.toPlain, depth),
        toWire: (plain, depth) =>
          Array.isArray(plain) ? mapItems(plain, items.toWire, depth) : refuse('a list', plain),
      }
    }
    case 'map': {
      const values = converterOf(type.valuesType)
      return {
        kind: 'object',
        toPlain: (wire, depth) => mapValues(wire, values.toPlain, depth),
        toWire(plain, depth) {
          return mapValues(mapFields(plain), values.toWire, depth)
        },
      }
    }
    case 'union':
      return union(type, converterOf)
    default:
      return record(type, converterOf)
  }
}

/** Writers do not check a `uuid` string or the range of a time, so an input's schema must accept any such value again. */
export function converterFor(root: AvroType, isOfInput: boolean): Converter {
  const built = new Map<AvroType, Converter>()
  const converterOf = (type: AvroType): Converter => {
    let converter = built.get(type)
    if (converter) return converter
    // Only a record can contain itself. It finds this entry, which is filled in by the time that it is used.
    converter = { kind: 'object', toPlain: () => undefined, toWire: () => undefined }
    built.set(type, converter)
    const base = build(type, converterOf)
    const logical = logicalOf(type)
    if (!logical || (isOfInput && type.kind === 'string')) return Object.assign(converter, base)
    // A Kafka Connect column gets its logical type from Millrace, and not from the input's writer, so its range is checked.
    const checksDay = !isOfInput || type.properties?.['connect.name'] !== undefined
    const dayDigits = checksDay && logical.type.kind === 'time' ? logical.type.digits : undefined
    const toWire: Convert = (plain, depth) => {
      const wire = logical.toWire(plain)
      if (wire === undefined) throw new Mismatch(plain === undefined ? 'is missing' : `must be ${logical.expected}`)
      const fitting = base.toWire(wire, depth)
      if (dayDigits && !isWithinDay(fitting, dayDigits))
        throw new Mismatch('is negative or of 24 hours or more, which Avro’s time of day cannot hold')
      return fitting
    }
    return Object.assign(converter, { kind: logical.kind, toPlain: logical.toPlain, toWire })
  }
  return converterOf(root)
}
