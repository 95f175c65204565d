/** Grouping keys. A key's group is its JSON in one fixed spelling, so that equal keys always meet. */

import { isUtf8 } from 'node:buffer'
import { Decimal } from '../../api/decimal.js'
import { hasFields } from '../../api/fields.js'
import { asBuffer } from '../../common/bytes/buffer-pool.js'
import { BadData } from '../../common/errors.js'
import { MAX_DEPTH, TOO_DEEP } from '../../common/limits.js'
import { parseJson } from '../../formats/json/parse.js'
import { stringifyJson } from '../../formats/json/stringify.js'

/** Starts a key of bytes that are not text. No JSON starts so. */
const BYTES = 'x'

export const isBinary = (key: unknown): key is Buffer => Buffer.isBuffer(key) && !isUtf8(key)

/** With no exponent, and no zeros at the end of its fraction. */
export function plainDigits(value: Decimal): string {
  const text = String(value.round(value.scale))
  return text.includes('.') ? text.replace(/(?<!0)0+$/, '').replace(/\.$/, '') : text
}

function spell(value: unknown, depth: number): string {
  if (depth > MAX_DEPTH) throw new BadData(TOO_DEEP, TOO_DEEP)
  if (Number.isSafeInteger(value)) return String(value)
  if (value instanceof Decimal || Number.isFinite(value)) return plainDigits(new Decimal(value as number))
  if (value instanceof Uint8Array && isUtf8(value)) return JSON.stringify(asBuffer(value).toString())
  if (Array.isArray(value)) return `[${Array.from(value, item => spell(item ?? null, depth + 1))}]`
  if (
    !hasFields(value) ||
    value instanceof Map ||
    value instanceof Set ||
    value instanceof Promise ||
    typeof value.toJSON === 'function'
  )
    return stringifyJson(value)
  const names = Object.keys(value).filter(name => value[name] !== undefined)
  return `{${names.sort().map(name => `${JSON.stringify(name)}:${spell(value[name], depth + 1)}`)}}`
}

/** Null for a missing key. Bytes count as the text that they spell. Throws if JSON cannot hold the key. */
export function groupOf(key: unknown): string | null {
  if (typeof key === 'string') return JSON.stringify(key)
  if (key === null || key === undefined) return null
  return key instanceof Uint8Array && !isUtf8(key) ? BYTES + asBuffer(key).toString('base64') : spell(key, 0)
}

export function valueOfGroup(group: string | null): unknown {
  if (group === null) return null
  return group[0] === BYTES ? Buffer.from(group.slice(1), 'base64') : parseJson(group)
}

/** As a record's key, a group is its text, or else its JSON. Sinks with a key format encode the value itself. */
export function keyOfGroup(group: string | null, asBytes: boolean): unknown {
  const value = valueOfGroup(group)
  if (!asBytes || value === null || Buffer.isBuffer(value)) return value
  return Buffer.from(typeof value === 'string' ? value : (group as string))
}
