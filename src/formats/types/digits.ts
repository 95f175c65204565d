/** Questions about numbers, answered exactly from their digits. None takes longer for a large exponent. */

import { Decimal } from '../../api/decimal.js'

/** A double stands for the digits that JavaScript writes for it. */
export type Numeric = number | bigint | Decimal

/** A number as sign × 0.digits × 10^power. The digits have no zero at either end. */
interface Digits {
  sign: -1 | 0 | 1
  digits: string
  power: number
}

/** `toPrecision` gives no more than this. */
const MAX_DOUBLE_DIGITS = 100

export const isLong = (value: unknown): value is bigint | Decimal =>
  typeof value === 'bigint' || value instanceof Decimal

function digitsOf(number: Numeric | string): Digits {
  const [, minus, whole = '', fraction = '', exponent = 0] =
    /^(-?)(\d+)(?:\.(\d+))?(?:[eE]([+-]?\d+))?$/.exec(String(number)) ?? []
  const all = whole + fraction
  const first = all.search(/[1-9]/)
  if (first < 0) return { sign: 0, digits: '', power: 0 }
  let last = all.length
  while (all[last - 1] === '0') last--
  return { sign: minus ? -1 : 1, digits: all.slice(first, last), power: whole.length - first + Number(exponent) }
}

/** The same text for all spellings of one number. */
export function canonical(number: Numeric | string): string {
  const { sign, digits, power } = digitsOf(number)
  return `${sign < 0 ? '-' : ''}0.${digits}e${power}`
}

function order<T>(a: T, b: T): number {
  if (a < b) return -1
  return a > b ? 1 : 0
}

/** -1, 0 or 1. */
export function compareNumbers(left: Numeric, right: Numeric): number {
  if (typeof left === 'number' && typeof right === 'number') return order(left, right)
  const [a, b] = [digitsOf(left), digitsOf(right)]
  return order(a.sign, b.sign) || a.sign * (order(a.power, b.power) || order(a.digits, b.digits))
}

export function isWhole(number: Numeric): boolean {
  const { digits, power } = digitsOf(number)
  return power >= digits.length
}

/** `step` is not zero. */
export function isMultiple(number: Numeric, step: Numeric): boolean {
  if (Number.isSafeInteger(number) && Number.isSafeInteger(step)) return (number as number) % (step as number) === 0
  const [whole, part] = [digitsOf(number), digitsOf(step)]
  if (whole.sign === 0) return true
  const zeros = whole.power - whole.digits.length - (part.power - part.digits.length)
  // A step has under four factors of 2 or 5 for each of its digits, so further zeros change nothing.
  const useful = Math.min(zeros, 4 * part.digits.length)
  return zeros >= 0 && (BigInt(whole.digits) * 10n ** BigInt(useful)) % BigInt(part.digits) === 0n
}

/** Whether the nearest double has all of a number's digits. True for 0.10000000000000001, and false for 2^60 + 1. */
function fitsDouble(number: bigint | Decimal): boolean {
  const { length } = digitsOf(number).digits
  const nearest = Number(number)
  if (length > MAX_DOUBLE_DIGITS || !Number.isFinite(nearest)) return false
  return [nearest, nearest.toPrecision(length || 1)].some(shown => canonical(shown) === canonical(number))
}

/** Whether a value is a number that a double would round. */
export const isRoundedByDouble = (value: unknown): boolean => isLong(value) && !fitsDouble(value)
