import type { Decimal } from '../../api/decimal.js'
import { asDecimal, narrow, scaled, signedBytes, signedOf } from './numbers.js'
import type { ValueType } from './value-type.js'

/**
 * Logical types, as transformers see them. Dates and times are ISO text, which keeps every digit and is already JSON;
 * one outside the years 0 to 9999 stays a number. `toWire` gives undefined for a value that does not fit.
 */
export interface Logical {
  kind: 'string' | 'decimal' | 'number'
  type: ValueType
  /** What one step of the wire value stands for. */
  unit: string
  expected: string
  toPlain(wire: unknown): unknown
  toWire(plain: unknown): unknown
}

const DAY_MS = 86_400_000
const FIRST_SECOND = -62_167_219_200n
const LAST_SECOND = 253_402_300_799n
const INSTANT = /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d(?::\d\d|(?!\.)))(?:\.(\d+))?(Z|[+-]\d\d:\d\d)?$/

function formatTicks(ticks: number | bigint, digits: number): string | undefined {
  const unit = 10n ** BigInt(digits)
  const fraction = ((BigInt(ticks) % unit) + unit) % unit
  const seconds = (BigInt(ticks) - fraction) / unit
  if (seconds < FIRST_SECOND || seconds > LAST_SECOND) return undefined
  return `${new Date(Number(seconds) * 1000).toISOString().slice(0, 20)}${String(fraction).padStart(digits, '0')}`
}

function parseTicks(text: string, digits: number, zoned: boolean): number | bigint | undefined {
  const [, day, time, fraction = '', zone] = INSTANT.exec(text) ?? []
  const ms = Date.parse(`${day}T${time}${zone ?? 'Z'}`)
  if (Number.isNaN(ms) || zoned !== (zone !== undefined) || /[1-9]/.test(fraction.slice(digits))) return undefined
  if (!new Date(day).toISOString().startsWith(day)) return undefined
  return narrow(BigInt(ms / 1000) * 10n ** BigInt(digits) + BigInt(fraction.slice(0, digits).padEnd(digits, '0')))
}

const isoText = (value: unknown): unknown =>
  value instanceof Date && !Number.isNaN(value.getTime()) ? value.toISOString() : value

const textual = (
  type: ValueType,
  unit: string,
  expected: string,
  format: (wire: number) => string | undefined,
  parse: (text: string) => unknown,
): Logical => ({
  kind: 'string',
  type,
  unit,
  expected,
  toPlain: wire => format(wire as number) ?? wire,
  toWire(plain) {
    const value = isoText(plain)
    return typeof value === 'string' ? parse(value) : value
  },
})

export const dateType = textual(
  { kind: 'date' },
  'day',
  'a date such as 2024-01-31',
  days => formatTicks(BigInt(days) * BigInt(DAY_MS), 3)?.slice(0, 10),
  text => {
    const days = Number(parseTicks(text.length === 10 ? `${text}T00:00Z` : text, 3, true)) / DAY_MS
    return Number.isInteger(days) ? days : undefined
  },
)

export const isWithinDay = (ticks: unknown, digits: number): boolean =>
  Number(ticks) >= 0 && Number(ticks) < 86_400 * 10 ** digits

export const timeType = (digits: number): Logical =>
  textual(
    { kind: 'time', digits },
    `time ${digits}`,
    `a time such as 08:00:00, with up to ${digits} digits after the point`,
    ticks => (isWithinDay(ticks, digits) ? formatTicks(ticks, digits)?.slice(11) : undefined),
    text => (text.startsWith('24') ? undefined : parseTicks(`1970-01-01T${text}`, digits, false)),
  )

export const timestampType = (digits: number, zone: 'Z' | ''): Logical =>
  textual(
    { kind: 'timestamp', digits, zoned: zone === 'Z' },
    `timestamp ${digits}`,
    `a time such as 2024-01-31T08:00:00${zone}, with up to ${digits} digits after the point`,
    ticks => formatTicks(ticks, digits)?.concat(zone),
    text => parseTicks(text, digits, zone === 'Z'),
  )

/** Decimals that were read with more digits than their type allows, with that type, which accepts them again unchanged. */
const overPrecise = new WeakMap<Decimal, string>()

/** On the wire: the unscaled number, big-endian, in two's complement. */
export function decimalType(precision: number, scale: number, size?: number): Logical {
  const declared = `precision ${precision}, scale ${scale}`
  const isPrecise = (unscaled: bigint): boolean => String(unscaled).length - (unscaled < 0n ? 1 : 0) <= precision
  return {
    kind: 'decimal',
    type: { kind: 'decimal', precision, scale },
    unit: `decimal ${scale}`,
    expected: `a decimal with up to ${precision} digits, ${scale} of them after the point (${declared})`,
    toPlain(wire) {
      const unscaled = signedOf(wire as Buffer)
      const number = scaled(unscaled, scale)
      if (!isPrecise(unscaled)) overPrecise.set(number, declared)
      return number
    },
    toWire(plain) {
      const number = asDecimal(plain)
      if (!number) return
      const unscaled = number.unscaled(scale)
      if (number.round(scale).compare(number) !== 0) return
      if (!isPrecise(unscaled) && overPrecise.get(plain as Decimal) !== declared) return
      return signedBytes(unscaled, size)
    },
  }
}

export const uuidText = (bytes: Buffer): string =>
  bytes.toString('hex').replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-')

export function uuidType(fixed: boolean): Logical {
  const wire = (text: string): unknown => (fixed ? Buffer.from(text.replaceAll('-', ''), 'hex') : text)
  return {
    kind: 'string',
    type: { kind: 'uuid' },
    unit: 'uuid',
    expected: 'a UUID',
    toPlain: value => (fixed ? uuidText(value as Buffer) : value),
    toWire: plain =>
      typeof plain === 'string' && /^[\da-f]{8}(-?[\da-f]{4}){3}-?[\da-f]{12}$/i.test(plain) ? wire(plain) : undefined,
  }
}
