/** Exact sums. A number counts as the decimal that it prints as, so the order of adding makes no difference. */

import { Decimal } from '../../api/decimal.js'
import { exactNumber } from '../../formats/json/parse.js'
import { plainDigits } from '../grouping/key.js'

/** A safe integer, or a decimal as its digits and how many follow the point. Digits beyond a safe integer are text. */
export type Sum = number | [digits: number | string, scale: number]

const POWERS = Array.from({ length: 16 }, (_, scale) => Number(`1e${scale}`))
/** A double tells apart all decimals of up to 15 digits. */
const EXACT = 1e15
/** More digits than a double can show. */
const MEAN_DIGITS = 25

const fromBig = (digits: bigint, scale: number): Sum => [
  Number.isSafeInteger(Number(digits)) ? Number(digits) : String(digits),
  scale,
]

const partsOf = (sum: Sum): [number | string, number] => (typeof sum === 'number' ? [sum, 0] : sum)

export function sumOfOne(value: number | bigint | Decimal): Sum {
  if (Number.isSafeInteger(value)) return (value as number) + 0
  for (let scale = 1; typeof value === 'number' && scale < POWERS.length; scale++) {
    const digits = Math.round(value * POWERS[scale])
    if (Math.abs(digits) >= EXACT) break
    if (digits / POWERS[scale] === value) return [digits, scale]
  }
  const decimal = new Decimal(value)
  return fromBig(decimal.unscaled(), decimal.scale)
}

export function add(a: Sum, b: Sum): Sum {
  if (typeof a === 'number' && typeof b === 'number' && Number.isSafeInteger(a + b)) return a + b
  const [[first, firstScale], [second, secondScale]] = [partsOf(a), partsOf(b)]
  const scale = Math.max(firstScale, secondScale)
  if (typeof first === 'number' && typeof second === 'number') {
    const [x, y] = [first * POWERS[scale - firstScale], second * POWERS[scale - secondScale]]
    if (Number.isSafeInteger(x) && Number.isSafeInteger(y) && Number.isSafeInteger(x + y)) return [x + y, scale]
  }
  const scaled = (digits: number | string, own: number): bigint => BigInt(digits) * 10n ** BigInt(scale - own)
  return fromBig(scaled(first, firstScale) + scaled(second, secondScale), scale)
}

/** Below 0 if `a` is less than `b`. */
export function compare(a: Sum, b: Sum): number {
  if (typeof a === 'number' && typeof b === 'number') return a - b
  const [digits, scale] = partsOf(b)
  return Number(partsOf(add(a, [typeof digits === 'number' ? -digits : String(-BigInt(digits)), scale]))[0])
}

/** A number where that loses no digit, and otherwise a bigint or a Decimal. */
export function valueOfSum(sum: Sum): number | bigint | Decimal {
  return typeof sum === 'number' ? sum : exactNumber(plainDigits(Decimal.fromUnscaled(BigInt(sum[0]), sum[1])))
}

/** The nearest double to the exact mean. */
export function meanOf(sum: Sum, count: number): number {
  const [digits, scale] = partsOf(sum)
  const extra = MEAN_DIGITS + String(count).length
  return Number(`${(BigInt(digits) * 10n ** BigInt(extra)) / BigInt(count)}e-${scale + extra}`)
}
