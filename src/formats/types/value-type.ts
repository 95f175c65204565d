/** The type of the values that steps see, whatever the language of their schema. */
export type ValueType =
  | { kind: 'any' | 'null' | 'boolean' | 'string' | 'bytes' | 'uuid' | 'date' }
  | { kind: 'integer'; bits: number; unsigned?: boolean }
  | { kind: 'float'; bits: 32 | 64 }
  /** A JSON number, which is usually a double, but may have any number of digits. */
  | { kind: 'number' }
  | { kind: 'decimal'; precision?: number; scale?: number }
  | { kind: 'time'; digits: number }
  | { kind: 'timestamp'; digits: number; zoned: boolean }
  /** Protobuf's Timestamp: any nanosecond of the years 1 to 9999, which is more than 64 bits can count. */
  | { kind: 'instant' }
  | { kind: 'enum'; symbols: unknown[] }
  | { kind: 'list'; items: ValueType }
  | { kind: 'map'; keys?: ValueType; values: ValueType }
  | { kind: 'union'; types: ValueType[] }
  | RecordType

/** A record type may contain itself. */
export interface RecordType {
  kind: 'record'
  name?: string
  /** An `optional` field may be absent. A field with a `fallback` takes that value if a result lacks the field. */
  fields: { name: string; type: ValueType; optional?: boolean; fallback?: unknown }[]
  /** The record may have other fields too. */
  isOpen?: boolean
  /** The record's one field only tells a union's branch from other branches that look alike. */
  isTag?: boolean
}

/** False if the type does not declare the field. An open record may have it all the same. */
export function mayHave(type: ValueType, path: readonly string[]): boolean {
  const [name, ...rest] = path
  if (name === undefined || type.kind === 'any') return true
  if (type.kind === 'union') return type.types.some(branch => mayHave(branch, path))
  if (type.kind === 'list') return /^\d+$/.test(name) && mayHave(type.items, rest)
  if (type.kind === 'map') return mayHave(type.values, rest)
  const field = type.kind === 'record' ? type.fields.find(each => each.name === name) : undefined
  return field !== undefined && mayHave(field.type, rest)
}

/** The one type that is left of a union without its null, or else the type itself. */
export function withoutNull(type: ValueType): ValueType {
  const others = type.kind === 'union' ? type.types.filter(branch => branch.kind !== 'null') : []
  return others.length === 1 ? withoutNull(others[0]) : type
}
