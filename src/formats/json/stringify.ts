import { inspect } from 'node:util'
import { Decimal } from '../../api/decimal.js'
import { type Fields, formatPath, hasFields } from '../../api/fields.js'
import { asBuffer } from '../../common/bytes/buffer-pool.js'
import type { ByteWriter } from '../../common/bytes/byte-writer.js'
import { BadData } from '../../common/errors.js'
import { MAX_DEPTH } from '../../common/limits.js'
import { isOpaque } from '../types/mismatch.js'

/** Deeper values, and so all cycles, are left to `write`, which can name the place. */
const MAX_PLAIN_DEPTH = 32

/** Whether `JSON.stringify` writes a value faithfully. It turns NaN into null and a Map into {}, and says nothing. */
function isPlain(value: unknown, depth: number): boolean {
  if (typeof value === 'number') return Number.isFinite(value) && !Object.is(value, -0)
  if (typeof value !== 'object') return typeof value === 'string' || typeof value === 'boolean'
  if (value === null) return true
  if (depth > MAX_PLAIN_DEPTH) return false
  if (Array.isArray(value)) {
    for (const item of value) if (!isPlain(item, depth + 1)) return false
    return true
  }
  if (Object.getPrototypeOf(value) !== Object.prototype) return false
  for (const name in value) {
    const field = (value as Fields)[name]
    if (typeof field !== 'string' && field !== undefined && !isPlain(field, depth + 1)) return false
  }
  return true
}

function write(value: unknown, path: (string | number)[], parents: unknown[]): string {
  const refuse = (what: string): never => {
    throw new BadData(`${formatPath(path.slice(0, 20)) || 'the value'} ${what}, which JSON cannot hold`)
  }
  if (typeof value === 'bigint' || value instanceof Decimal) return String(value)
  if (Object.is(value, -0)) return '-0'
  if (typeof value === 'number') return Number.isFinite(value) ? String(value) : refuse(`is ${value}`)
  if (value === undefined && path.length > 0) return 'null'
  if (typeof value !== 'object' || value === null) return JSON.stringify(value) ?? refuse(`is of type ${typeof value}`)
  if (value instanceof Uint8Array) return `"${asBuffer(value).toString('base64')}"`
  if (value instanceof Date && Number.isNaN(value.getTime())) refuse('is an invalid date')
  if (isOpaque(value)) refuse(`is a ${value.constructor.name}`)
  if (parents.includes(value)) refuse('refers to itself')
  if (parents.length >= MAX_DEPTH) throw new BadData(`the value nests deeper than the limit of ${MAX_DEPTH} levels`)
  const below = (key: string | number, item: unknown): string => {
    path.push(key)
    const text = write(item, path, parents)
    path.pop()
    return text
  }
  const { toJSON } = value as { toJSON?: unknown }
  parents.push(value)
  let text: string
  if (typeof toJSON === 'function') text = write(toJSON.call(value), path, parents)
  else if (Array.isArray(value)) text = `[${Array.from(value, (item, index) => below(index, item)).join(',')}]`
  else {
    const present = Object.entries(value).filter(([, field]) => field !== undefined)
    text = `{${present.map(([name, field]) => `${JSON.stringify(name)}:${below(name, field)}`).join(',')}}`
  }
  parents.pop()
  return text
}

/** As `JSON.stringify`, but bigints and Decimals keep their digits, bytes become base64, and nothing is lost silently. */
export const stringifyJson = (value: unknown): string =>
  isPlain(value, 0) ? JSON.stringify(value) : write(value, [], [])

/** As `stringifyJson`, for one field of a record, which a refusal names. */
export const stringifyField = (name: string, field: unknown): string =>
  isPlain(field, 0) ? JSON.stringify(field) : write(field, [name], [])

const NEEDS_NO_ESCAPE = /^[ !#-[\]-~]*$/

/** Writes one field's value, as part of a record in which it has `depth` containers around it. */
export function writeMember(name: string, field: unknown, depth: number, out: ByteWriter): void {
  if (typeof field === 'string' && NEEDS_NO_ESCAPE.test(field)) {
    out.byte(0x22)
    out.text(field)
    out.byte(0x22)
  } else out.text(isPlain(field, depth) ? JSON.stringify(field) : write(field, [name], new Array(depth)))
}

/** JSON has no NaN or infinity, so they are spelt out. */
export function withTextForNaN(value: unknown): unknown {
  if (typeof value === 'number' && !Number.isFinite(value)) return String(value)
  if (Array.isArray(value)) return value.map(withTextForNaN)
  if (!hasFields(value) || Object.getPrototypeOf(value) !== Object.prototype) return value
  return Object.fromEntries(Object.entries(value).map(([name, field]) => [name, withTextForNaN(field)]))
}

/** Never throws: a value that JSON cannot hold is described in a string. The order of timers' results depends on this text. */
export function lenientJson(value: unknown): string {
  try {
    return stringifyJson(value)
  } catch {
    return JSON.stringify(inspect(value))
  }
}
