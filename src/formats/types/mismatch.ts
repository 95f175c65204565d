import { Decimal } from '../../api/decimal.js'
import { type Fields, formatPath, hasFields } from '../../api/fields.js'
import { asBuffer } from '../../common/bytes/buffer-pool.js'
import { BadData } from '../../common/errors.js'
import { MAX_DEPTH, TOO_DEEP } from '../../common/limits.js'
import { floating, wholeNumber } from './numbers.js'

/** What the formats with schemas share when they check a value. */

/** Not an Error, since a union tries its branches in turn. */
export class Mismatch {
  constructor(
    readonly complaint: string,
    readonly path: (string | number)[] = [],
  ) {}

  toString(): string {
    return `${formatPath(this.path) || 'the value'} ${this.complaint}`
  }
}

export function kindOf(value: unknown): string {
  if (value === null) return 'null'
  if (value instanceof Decimal) return 'decimal'
  if (value instanceof Uint8Array) return 'bytes'
  if (value instanceof Date) return 'string'
  if (Array.isArray(value)) return 'list'
  return typeof value === 'bigint' ? 'number' : typeof value
}

/** These look like objects with no fields, so what they hold would be lost in silence. */
export const isOpaque = (value: unknown): value is object =>
  value instanceof Map || value instanceof Set || value instanceof Promise

export const isRecord = (value: unknown): value is Fields => hasFields(value) && !isOpaque(value)

export function refuse(expected: string, value: unknown): never {
  const kind = isOpaque(value) ? value.constructor.name : kindOf(value)
  throw new Mismatch(value === undefined ? 'is missing' : `must be ${expected}, but is of type ${kind}`)
}

/** The entries of a schema's map, which may be given as a Map. */
export function mapFields(value: unknown): Fields {
  if (value instanceof Map) return Object.fromEntries(value)
  return isRecord(value) ? value : refuse('an object', value)
}

export function within<T>(
  key: string | number,
  convert: (value: T, depth: number) => unknown,
  value: T,
  depth: number,
): unknown {
  if (depth >= MAX_DEPTH) throw new BadData(TOO_DEEP)
  try {
    return convert(value, depth + 1)
  } catch (error) {
    if (error instanceof Mismatch) error.path.unshift(key)
    throw error
  }
}

/** Bytes are base64 in JSON, so that is taken too. */
export function bytesOf(value: unknown): Buffer | undefined {
  if (value instanceof Uint8Array) return asBuffer(value)
  const decoded = typeof value === 'string' ? Buffer.from(value, 'base64') : undefined
  return decoded?.toString('base64') === value ? decoded : undefined
}

/** A mismatch as the reason for a dead letter. Anything else stays as it is. */
export const asBrokenResult = (error: unknown): unknown =>
  error instanceof Mismatch ? new BadData(`the result breaks its schema: ${error}`) : error

export function wellFormed(value: unknown): string {
  if (typeof value !== 'string') return refuse('a string', value)
  if (!value.isWellFormed()) throw new Mismatch('has half of a surrogate pair, which UTF-8 cannot hold')
  return value
}

/** JSON has no such numbers, so Kafka Connect and Protobuf spell them as text. */
export const isNonFiniteText = (value: unknown): boolean =>
  value === 'NaN' || value === 'Infinity' || value === '-Infinity'

export function realNumber(value: unknown, bits: 32 | 64): number {
  const number = floating(value, bits)
  if (number !== undefined) return number
  if (isNonFiniteText(value)) return Number(value)
  if (!['number', 'decimal'].includes(kindOf(value))) refuse('a number', value)
  throw new Mismatch(`is outside the range of a ${bits === 32 ? 'float' : 'double'}`)
}

export function integer(value: unknown, bits: number, unsigned = false): number | bigint {
  const whole = wholeNumber(value, bits, unsigned)
  if (whole !== undefined) return whole
  const expected = `a whole number of ${bits} bits${unsigned ? ', with no sign' : ''}`
  if (['number', 'decimal'].includes(kindOf(value))) throw new Mismatch(`must be ${expected}`)
  return refuse(expected, value)
}
