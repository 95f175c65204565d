/** What Debezium puts in a column in place of a value that it does not have, or that the column's type cannot hold. */

import { createHash } from 'node:crypto'
import { Decimal } from '../../api/decimal.js'
import { type Fields, hasFields } from '../../api/fields.js'
import { uuidText } from '../../formats/types/logical.js'
import { signedOf } from '../../formats/types/numbers.js'

const TEXT = '__debezium_unavailable_value'
const BYTES = Buffer.from(TEXT)
const AS_UNSCALED = String(signedOf(BYTES))

/** The UUID of version 3 that Java makes of some bytes. */
function uuidOf(bytes: Buffer): string {
  const hash = createHash('md5').update(bytes).digest()
  hash[6] = (hash[6] & 0x0f) | 0x30
  hash[8] = (hash[8] & 0x3f) | 0x80
  return uuidText(hash)
}

/** The placeholder as text, as bytes in base64 and in hex, as a UUID, and as an hstore in JSON. */
const SPELLINGS = [TEXT, BYTES.toString('base64'), BYTES.toString('hex'), uuidOf(BYTES), `{"${TEXT}":"${TEXT}"}`]

/** A list of numbers has one item for each byte of the placeholder. Any other list has the placeholder as its only item. */
function isUnavailable(value: unknown): boolean {
  if (typeof value === 'string') return value.length >= TEXT.length && SPELLINGS.includes(value)
  if (typeof value !== 'object' || value === null) return false
  if (value instanceof Uint8Array) return BYTES.equals(value)
  if (value instanceof Decimal) return String(value).replace('.', '').replace(/^0+/, '') === AS_UNSCALED
  if (!Array.isArray(value)) return (value as Fields)[TEXT] === TEXT
  if (value.length === 1) return isUnavailable(value[0])
  return value.length === BYTES.length && value.every((item, at) => !hasFields(item) && Number(item) === BYTES[at])
}

/** Postgres's `infinity` and `-infinity` as timestamps. Which pair is sent depends on the version of Debezium. */
const INFINITIES: unknown[] = [9223372036825200000n, -9223372036832400000n, 2n ** 63n - 1n, -(2n ** 63n)]

export const isInfiniteTime = (ticks: unknown): boolean => typeof ticks === 'bigint' && INFINITIES.includes(ticks)

/** A warning for each column that holds the placeholder, either as it was `sent` or once it has been `decoded`. */
export function warnOfPlaceholders(sent: Fields, decoded: Fields, warn: (message: string) => void): void {
  for (const column in sent) {
    const [before, after] = [sent[column], decoded[column]]
    if (isUnavailable(before) || (after !== before && isUnavailable(after)))
      warn(
        `some change events have Debezium’s placeholder in the column "${column}", and not its value, and it is passed on as it came. Set the table’s REPLICA IDENTITY to FULL, or use Debezium’s reselect post processor.`,
      )
  }
}
