/** JavaScript's numbers as Avro's. */

import { Decimal } from '../../api/decimal.js'

export const narrow = (value: bigint): number | bigint => (Number.isSafeInteger(Number(value)) ? Number(value) : value)

/** Undefined unless the value is exactly a signed integer of this size. */
export function wholeNumber(value: unknown, bits: 32 | 64): number | bigint | undefined {
  if (typeof value === 'bigint') return BigInt.asIntN(bits, value) === value ? narrow(value) : undefined
  if (!Number.isSafeInteger(value)) return undefined
  return bits === 64 || value === ((value as number) | 0) ? (value as number) : undefined
}

export const floating = (value: unknown): number | undefined =>
  typeof value === 'number' || typeof value === 'bigint' || value instanceof Decimal ? Number(value) : undefined
