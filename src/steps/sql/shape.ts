import { Decimal } from '../../api/decimal.js'
import { type Fields, hasFields } from '../../api/fields.js'
import { stringifyJson } from '../../formats/json/stringify.js'

/**
 * The SQL type that holds all of some values. It is worked out here because DuckDB's own detection reads text as dates
 * and rounds long numbers. Values of mixed kinds become JSON.
 */
export type InferredType =
  | { kind: 'null' | 'BOOLEAN' | 'VARCHAR' | 'JSON' }
  | { kind: 'number'; digits: number; scale: number; float: boolean; exact: boolean }
  | { kind: 'list'; item: InferredType }
  | { kind: 'struct'; fields: Map<string, InferredType> }

export const NOTHING: InferredType = { kind: 'null' }
/** SQL has no empty struct, so an empty object gets a field of this name, which is never written. */
export const NO_FIELDS = '_no_fields'
const JSON_SHAPE: InferredType = { kind: 'JSON' }
const MAX_DECIMAL_DIGITS = 38
const MAX_STRUCT_DEPTH = 32
/** An object with more distinct keys than this is a map in all but name. */
const MAX_STRUCT_FIELDS = 1000

function widenNumber(shape: InferredType, value: number | bigint | Decimal): InferredType {
  const wider =
    shape.kind === 'number' ? shape : { kind: 'number' as const, digits: 0, scale: 0, float: false, exact: false }
  const text = String(value)
  const [whole, fraction = ''] = text.replace('-', '').split('.')
  wider.digits = Math.max(wider.digits, /[a-z]/i.test(text) ? Number.POSITIVE_INFINITY : whole.length)
  wider.scale = Math.max(wider.scale, fraction.length)
  if (typeof value !== 'number') wider.exact = true
  else if (!Number.isSafeInteger(value)) wider.float = true
  return wider
}

function kindOf(value: unknown): 'number' | 'list' | 'struct' | 'BOOLEAN' | 'VARCHAR' {
  if (typeof value === 'number' || typeof value === 'bigint' || value instanceof Decimal) return 'number'
  if (Array.isArray(value)) return 'list'
  if (hasFields(value)) return 'struct'
  return typeof value === 'boolean' ? 'BOOLEAN' : 'VARCHAR'
}

function widenList(shape: InferredType, items: unknown[], depth: number): InferredType {
  let item = shape.kind === 'list' ? shape.item : NOTHING
  for (const each of items) item = widen(item, each, depth + 1)
  return { kind: 'list', item }
}

function widenStruct(shape: InferredType, value: Fields, depth: number): InferredType {
  const struct = shape.kind === 'struct' ? shape : { kind: 'struct' as const, fields: new Map<string, InferredType>() }
  for (const [name, field] of Object.entries(value))
    struct.fields.set(name, widen(struct.fields.get(name) ?? NOTHING, field, depth + 1))
  return depth > 0 && struct.fields.size > MAX_STRUCT_FIELDS ? JSON_SHAPE : struct
}

/** Widens a type, in place where it can, to hold one more value. */
function widen(shape: InferredType, value: unknown, depth = 0): InferredType {
  if (value === null || value === undefined || shape.kind === 'JSON') return shape
  const kind = kindOf(value)
  if ((shape.kind !== 'null' && shape.kind !== kind) || depth > MAX_STRUCT_DEPTH) return JSON_SHAPE
  if (kind === 'number') return widenNumber(shape, value as number)
  if (kind === 'list') return widenList(shape, value as unknown[], depth)
  if (kind === 'struct') return widenStruct(shape, value as Fields, depth)
  return shape.kind === kind ? shape : { kind }
}

export function shapeOf(values: Iterable<unknown>, start = NOTHING): InferredType {
  let shape = start
  for (const value of values) shape = widen(shape, value)
  return shape
}

/** SQL names are not empty, hold no NUL, and ignore case. DuckDB's library loses a nested field named `__proto__`. */
const isStruct = (fields: Map<string, InferredType>, depth: number): boolean =>
  (depth === 0 || !fields.has('__proto__')) &&
  new Set([...fields.keys()].filter(name => /^[^\0]+$/.test(name)).map(name => name.toLowerCase())).size === fields.size

function numberType({ digits, scale, float, exact }: InferredType & { kind: 'number' }): string {
  if (!exact) return float ? 'DOUBLE' : 'BIGINT'
  if (digits + scale > MAX_DECIMAL_DIGITS) return 'JSON'
  return scale === 0 ? 'HUGEINT' : `DECIMAL(${MAX_DECIMAL_DIGITS}, ${scale})`
}

/** The type as `from_json` takes it. */
export function structureOf(shape: InferredType, depth = 0): unknown {
  switch (shape.kind) {
    case 'null':
      return 'NULL'
    case 'number':
      return numberType(shape)
    case 'list':
      return [structureOf(shape.item, depth + 1)]
    case 'struct':
      if (shape.fields.size === 0) return { [NO_FIELDS]: 'NULL' }
      return isStruct(shape.fields, depth)
        ? Object.fromEntries([...shape.fields].map(([name, field]) => [name, structureOf(field, depth + 1)]))
        : 'JSON'
    default:
      return shape.kind
  }
}

/** A value as JSON for `from_json`. Exact numbers go as text, since `from_json` would read them through a double. */
export function toJson(structure: unknown, value: unknown): string {
  if (value === null || value === undefined) return 'null'
  if (Array.isArray(structure)) return `[${(value as unknown[]).map(item => toJson(structure[0], item)).join(',')}]`
  if (typeof structure === 'string') return /^(HUGEINT|DECIMAL)/.test(structure) ? `"${value}"` : stringifyJson(value)
  const members = Object.entries(value).map(
    ([name, field]) => `${JSON.stringify(name)}:${toJson((structure as Fields)[name], field)}`,
  )
  return `{${members.join(',')}}`
}

/** Adds a field of this name to every nested struct that lacks it, and says whether any was added. */
export function addToStructs(shape: InferredType, name: string, depth = 0): boolean {
  if (shape.kind === 'list') return addToStructs(shape.item, name, depth + 1)
  if (shape.kind !== 'struct') return false
  const added = [...shape.fields.values()].map(field => addToStructs(field, name, depth + 1)).includes(true)
  if (depth === 0 || [...shape.fields.keys()].some(other => other.toLowerCase() === name.toLowerCase())) return added
  shape.fields.set(name, NOTHING)
  return true
}

/** The paths of fields that are JSON because they hold mixed kinds or clashing names. `*` stands for a list's items. */
export function mixedPaths(shape: InferredType, at: string[] = []): string[][] {
  if (shape.kind === 'list') return mixedPaths(shape.item, [...at, '*'])
  if (shape.kind !== 'struct') return shape.kind === 'JSON' ? [at] : []
  return isStruct(shape.fields, at.length)
    ? [...shape.fields].flatMap(([name, field]) => mixedPaths(field, [...at, name]))
    : [at]
}

export function shapeAt(shape: InferredType | undefined, [name, ...rest]: string[]): InferredType {
  if (name === undefined) return shape ?? NOTHING
  if (shape?.kind === 'list') return shapeAt(shape.item, rest)
  return shape?.kind === 'struct' ? shapeAt(shape.fields.get(name), rest) : NOTHING
}
