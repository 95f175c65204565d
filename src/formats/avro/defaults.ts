/** Field defaults, read as Java reads them. A default that does not fit leaves its schema usable, since registries accept it. */

import { getField, hasFields } from '../../api/fields.js'
import { floating, wholeNumber } from '../types/numbers.js'
import type { AvroField, AvroType } from './types.js'
import { wireRecord, wireTag } from './wire.js'

/** JSON has no NaN or Infinity, so Java takes a float's default as text too. */
const FLOAT_TEXT = /^[+-]?(NaN|Infinity|(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?)$/

function objectOf(entries: [string, unknown][]): unknown {
  return entries.some(([, value]) => value === undefined) ? undefined : Object.fromEntries(entries)
}

function wireOf(type: AvroType, json: unknown, open: AvroField[]): unknown {
  const only = (fits: boolean, wire = json): unknown => (fits ? wire : undefined)
  const base = type.kind
  switch (base) {
    case 'null':
      return only(json === null)
    case 'boolean':
    case 'string':
      return only(typeof json === base)
    case 'int':
    case 'long':
      return wholeNumber(Number.isInteger(json) ? BigInt(json as number) : json, base === 'int' ? 32 : 64)
    case 'float':
    case 'double':
      return floating(typeof json === 'string' && FLOAT_TEXT.test(json) ? Number(json) : json, 64)
    case 'enum':
      return only(type.symbols.includes(json as string))
    case 'bytes':
    case 'fixed':
      return typeof json === 'string' && json.length === (type.size ?? json.length)
        ? Buffer.from(json, 'latin1')
        : undefined
    case 'array': {
      const items = Array.isArray(json) ? json.map(item => wireOf(type.itemsType, item, open)) : [undefined]
      return only(!items.includes(undefined), items)
    }
    case 'union':
      for (const branch of type.types) {
        const wire = wireOf(branch, json, open)
        if (wire !== undefined) return wire === null ? null : { [wireTag(branch)]: wire }
      }
      return undefined
  }
  if (!hasFields(json)) return undefined
  if (base === 'map')
    return objectOf(Object.entries(json).map(([key, value]) => [key, wireOf(type.valuesType, value, open)]))
  const values = type.fields.map(field => {
    const given = getField(json, [field.name])
    return given === undefined ? defaultOf(field, open) : wireOf(field.type, given, open)
  })
  return only(!values.includes(undefined), wireRecord(type)(values))
}

/** A field's default as a wire value. Undefined if it has none that fits; a union's may fit any branch. */
export function defaultOf(field: AvroField, open: AvroField[] = []): unknown {
  const json = field.default
  return json === undefined || open.includes(field) ? undefined : wireOf(field.type, json, [...open, field])
}

/** A field, other than a union, whose default does not fit its type. */
export function findUnfitDefault(type: AvroType, seen = new Set<AvroType>()): AvroField | undefined {
  if (seen.has(type)) return undefined
  seen.add(type)
  const { fields = [], types = [], itemsType, valuesType } = type
  let found = fields.find(
    field => field.default !== undefined && field.type.kind !== 'union' && defaultOf(field) === undefined,
  )
  for (const part of [...fields.map(field => field.type), ...types, itemsType, valuesType])
    found ??= part && findUnfitDefault(part, seen)
  return found
}
