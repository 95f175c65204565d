/** Converts between JavaScript's numbers and a schema's number types. */

import { Decimal } from '../../api/decimal.js'
import { BadData } from '../../common/errors.js'

/** Any number with this many digits comes out of a double as it went in. */
const SURE_DIGITS = 15
const POWERS_OF_TEN = Array.from({ length: 23 }, (_, exponent) => Number(`1e${exponent}`))

export const narrow = (value: bigint): number | bigint => (Number.isSafeInteger(Number(value)) ? Number(value) : value)

/** A whole Decimal, or a double such as 1e18, whose few digits show that it has not been rounded. */
function spelledInteger(value: unknown): bigint | undefined {
  const isExact = value instanceof Decimal || (typeof value === 'number' && +value.toPrecision(SURE_DIGITS) === value)
  if (!isExact || !Number.isInteger(Number(value))) return undefined
  // The value's exponent may be too large to work with.
  if (Number(value) === 0) return /^[^eE]*[1-9]/.test(String(value)) ? undefined : 0n
  const decimal = new Decimal(value as Decimal)
  return decimal.round().compare(decimal) === 0 ? decimal.unscaled(0) : undefined
}

/** Undefined unless the value is exactly an integer of this size. */
export function wholeNumber(value: unknown, bits: number, unsigned = false): number | bigint | undefined {
  if (Number.isSafeInteger(value)) {
    const limit = bits === 64 ? 2 ** 63 : (1 << (bits - 2)) * (unsigned ? 4 : 2)
    return (value as number) < limit && (value as number) >= (unsigned ? 0 : -limit) ? (value as number) : undefined
  }
  const whole = typeof value === 'bigint' ? value : spelledInteger(value)
  return whole !== undefined && (unsigned ? BigInt.asUintN : BigInt.asIntN)(bits, whole) === whole
    ? narrow(whole)
    : undefined
}

/** A big-endian number in two's complement, as decimals are stored. */
export const signedOf = (bytes: Buffer): bigint =>
  BigInt.asIntN(bytes.length * 8, BigInt(`0x0${bytes.toString('hex')}`))

/** The reverse of `signedOf`. Undefined if the number does not fit in `size` bytes. */
export function signedBytes(number: bigint, size?: number): Buffer | undefined {
  const length = size ?? ((number < 0n ? ~number : number).toString(2).length >> 3) + 1
  if (BigInt.asIntN(length * 8, number) !== number) return undefined
  return Buffer.from(
    BigInt.asUintN(length * 8, number)
      .toString(16)
      .padStart(length * 2, '0'),
    'hex',
  )
}

/** A Decimal, or a number or text that spells one. */
export const asDecimal = (value: unknown): Decimal | undefined =>
  value instanceof Decimal || (typeof value !== 'object' && /^[+-]?\d+(\.\d+)?([eE][+-]?\d{1,3})?$/.test(String(value)))
    ? new Decimal(value as Decimal)
    : undefined

/** Undefined unless the value is a number in the type's range: one that rounding would not make infinite, or zero. */
export function floating(value: unknown, bits: 32 | 64): number | undefined {
  if (typeof value !== 'number' && typeof value !== 'bigint' && !(value instanceof Decimal)) return undefined
  const number = Number(value)
  const kept = bits === 32 ? Math.fround(number) : number
  if (kept !== 0 && Number.isFinite(kept)) return number
  if (typeof value === 'number') return Object.is(kept, value) ? value : undefined
  return /^[^eE]*[1-9]/.test(String(value)) ? undefined : number
}

/** The number with the fewest digits that is stored as this float: 19.99, and not 19.989999771118164. */
export function shortestFloat(float: number): number {
  if (float === 0 || !Number.isFinite(float)) return float
  const magnitude = Math.floor(Math.log10(Math.abs(float)))
  // Arithmetic is several times quicker than text, and is exact while the power of ten is. Six digits always survive
  // in a float of that size, so rounding to six also finds any shorter spelling.
  const isUsual = magnitude > -14 && magnitude < 22
  for (let digits = isUsual ? 6 : 1; digits <= 9; digits++) {
    const shift = digits - 1 - magnitude
    const power = POWERS_OF_TEN[Math.abs(shift)]
    let rounded: number
    if (!isUsual) rounded = Number(float.toPrecision(digits))
    else if (shift >= 0) rounded = Math.round(float * power) / power
    else rounded = Math.round(float / power) * power
    if (Math.fround(rounded) === float) return rounded
  }
  return float
}

const MAX_SCALE = 20_000
/** More zeros than any double has. A decimal that would need more gets an exponent, so that a few bytes stay a short text. */
const MAX_ADDED_ZEROS = 400

/** A decimal whose scale comes from the data, which could ask for any number of zeros. */
export function scaled(unscaled: bigint, scale: number): Decimal {
  if (Math.abs(scale) > MAX_SCALE) throw new BadData(`a decimal’s scale is beyond the limit of ${MAX_SCALE}`)
  const isFar = Math.abs(scale) > MAX_ADDED_ZEROS && Math.max(-scale, scale - String(unscaled).length) > MAX_ADDED_ZEROS
  return isFar ? new Decimal(`${unscaled}e${-scale}`) : Decimal.fromUnscaled(unscaled, scale)
}
