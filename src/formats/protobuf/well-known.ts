/** The messages that steps see as plainer values. A message with no plain form, such as a date with no year, stays a message. */

import type protobuf from 'protobufjs'
import type { Fields } from '../../api/fields.js'
import { hasFields } from '../../api/fields.js'
import { isRoundedByDouble } from '../types/digits.js'
import { dateType, timestampType, timeType } from '../types/logical.js'
import { kindOf, Mismatch, refuse } from '../types/mismatch.js'
import { asDecimal, narrow, scaled, signedBytes, signedOf } from '../types/numbers.js'
import type { ValueType } from '../types/value-type.js'
import { SCALARS } from './scalars.js'

export interface Plainer {
  type: ValueType
  toPlain(message: Fields): unknown
  /** Throws a Mismatch. The message's own fields are checked afterwards. */
  toMessage(plain: unknown): unknown
}

type Numbers = Record<string, number>

const BILLION = 1_000_000_000
const two = (number: number): string => String(number).padStart(2, '0')

/** With 0, 3, 6 or 9 digits, as in Protobuf's own JSON. */
const fractionOf = (nanos: number): string =>
  nanos === 0
    ? ''
    : `.${String(nanos)
        .padStart(9, '0')
        .replace(/(000){1,2}$/, '')}`

function textual(
  type: ValueType,
  expected: string,
  format: (message: Numbers) => string | undefined,
  parse: (text: string) => Fields | undefined,
): Plainer {
  return {
    type,
    toPlain: message => format(message as Numbers) ?? message,
    toMessage(plain) {
      if (hasFields(plain)) return plain
      const text = plain instanceof Date ? plain.toJSON() : plain
      const message = typeof text === 'string' ? parse(text) : undefined
      if (!message) throw new Mismatch(`must be ${expected}`)
      return message
    },
  }
}

const instants = timestampType(9, 'Z')
const times = timeType(9)
const isValidSecond = (seconds: number): boolean => seconds >= -62_135_596_800 && seconds <= 253_402_300_799

const timestamp = textual(
  { kind: 'instant' },
  `${instants.expected}, in the years 1 to 9999`,
  ({ seconds, nanos }) =>
    isValidSecond(seconds) && nanos >= 0 && nanos < BILLION
      ? `${new Date(seconds * 1000).toISOString().slice(0, 19)}${fractionOf(nanos)}Z`
      : undefined,
  text => {
    const ticks = instants.toWire(text) as number | bigint | undefined
    if (ticks === undefined) return undefined
    const nanos = ((BigInt(ticks) % 1_000_000_000n) + 1_000_000_000n) % 1_000_000_000n
    const seconds = Number((BigInt(ticks) - nanos) / 1_000_000_000n)
    return isValidSecond(seconds) ? { seconds, nanos: Number(nanos) } : undefined
  },
)

const duration = textual(
  { kind: 'string' },
  'a duration such as 1.5s',
  ({ seconds, nanos }) =>
    typeof seconds === 'number' && Math.abs(nanos) < BILLION && seconds * nanos >= 0
      ? `${seconds < 0 || nanos < 0 ? '-' : ''}${Math.abs(seconds)}${fractionOf(Math.abs(nanos))}s`
      : undefined,
  text => {
    const [, sign, seconds, fraction = ''] = /^(-?)(\d{1,16})(?:\.(\d{1,9}))?s$/.exec(text) ?? []
    return seconds
      ? { seconds: narrow(BigInt(sign + seconds)), nanos: Number(sign + fraction.padEnd(9, '0')) + 0 }
      : undefined
  },
)

const date = textual(
  dateType.type,
  dateType.expected,
  ({ year, month, day }) => {
    const text = `${String(year).padStart(4, '0')}-${two(month)}-${two(day)}`
    return year > 0 && dateType.toWire(text) !== undefined ? text : undefined
  },
  text => {
    if (dateType.toWire(text) === undefined) return undefined
    const [year, month, day] = (dateType.toPlain(dateType.toWire(text)) as string).split('-').map(Number)
    return { year, month, day }
  },
)

const timeOfDay = textual(
  times.type,
  times.expected,
  ({ hours, minutes, seconds, nanos }) => {
    const text = `${two(hours)}:${two(minutes)}:${two(seconds)}${fractionOf(nanos)}`
    return nanos < BILLION && times.toWire(text) !== undefined ? text : undefined
  },
  text => {
    if (times.toWire(text) === undefined) return undefined
    const [hours, minutes, seconds = '0', fraction = ''] = text.split(/[:.]/)
    return { hours: +hours, minutes: +minutes, seconds: +seconds, nanos: +fraction.slice(0, 9).padEnd(9, '0') }
  },
)

/** Confluent's decimal has a precision too, which is 0 where there is no limit. */
const decimal: Plainer = {
  type: { kind: 'decimal' },
  toPlain: ({ value, scale }) => scaled(signedOf(value as Buffer), scale as number),
  toMessage(plain) {
    const number = asDecimal(plain) ?? refuse('a decimal', plain)
    return { value: signedBytes(number.unscaled()), scale: number.scale }
  },
}

const holder = (field: string, type: ValueType): Plainer => ({
  type,
  toPlain: message => message[field],
  toMessage: plain => ({ [field]: plain }),
})

const anyValue: Plainer = {
  type: { kind: 'any' },
  toPlain: message => ('nullValue' in message ? null : (Object.values(message)[0] ?? null)),
  toMessage(plain) {
    if (plain === null) return { nullValue: 0 }
    if (Array.isArray(plain)) return { listValue: plain }
    if (hasFields(plain)) return { structValue: plain }
    if (typeof plain === 'string' || typeof plain === 'boolean')
      return { [typeof plain === 'string' ? 'stringValue' : 'boolValue']: plain }
    if (['number', 'decimal'].includes(kindOf(plain)) && !isRoundedByDouble(plain)) return { numberValue: plain }
    return refuse('JSON whose numbers a double can hold', plain)
  },
}

const KNOWN: Record<string, Plainer> = {
  '.google.protobuf.Timestamp': timestamp,
  '.google.protobuf.Duration': duration,
  '.google.protobuf.Struct': holder('fields', { kind: 'map', values: { kind: 'any' } }),
  '.google.protobuf.ListValue': holder('values', { kind: 'list', items: { kind: 'any' } }),
  '.google.protobuf.Value': anyValue,
  '.google.type.Date': date,
  '.google.type.TimeOfDay': timeOfDay,
  '.confluent.type.Decimal': decimal,
}

export function plainerOf({ fullName, name, fields, fieldsArray }: protobuf.Type): Plainer | undefined {
  if (/^\.google\.protobuf\.(Double|Float|U?Int(32|64)|Bool|String|Bytes)Value$/.test(fullName))
    return holder('value', SCALARS[fields.value.type].type)
  const isDebeziums =
    name === 'VariableScaleDecimal' &&
    String(fieldsArray.map(each => `${each.type} ${each.name}`)) === 'int32 scale,bytes value'
  return isDebeziums ? decimal : KNOWN[fullName]
}
