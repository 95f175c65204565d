import type { Fields } from '../../api/fields.js'
import type { Logical } from '../types/logical.js'
import { dateType, decimalType, timestampType, timeType, uuidType } from '../types/logical.js'
import { asDecimal, narrow, scaled, signedBytes, signedOf, wholeNumber } from '../types/numbers.js'
import type { AvroType } from './types.js'
import { ORIGINAL_TYPE } from './types.js'

const DIGITS: Record<string, number> = { millis: 3, micros: 6, nanos: 9 }

/** Our name for Debezium's record of a `scale` and an unscaled `value`. Other readers see the record. */
export const VARIABLE_DECIMAL = 'millrace-variable-decimal'

const variableDecimal: Logical = {
  kind: 'decimal',
  type: { kind: 'decimal' },
  unit: VARIABLE_DECIMAL,
  expected: 'a decimal',
  toPlain(wire) {
    const [scale, value] = Object.values(wire as Fields)
    return scaled(signedOf(value as Buffer), scale as number)
  },
  toWire(plain) {
    const number = asDecimal(plain)
    return number && { scale: number.scale, value: signedBytes(number.unscaled()) }
  },
}

/** Avro has no unsigned long, so other readers see Parquet's unsigned long as a decimal. */
const unsignedLong: Logical = {
  ...decimalType(20, 0),
  kind: 'number',
  type: { kind: 'integer', bits: 64, unsigned: true },
  expected: 'a whole number of 64 bits, with no sign',
  toPlain: wire => narrow(signedOf(wire as Buffer)),
  toWire(plain) {
    const whole = wholeNumber(plain, 64, true)
    return whole === undefined ? undefined : signedBytes(BigInt(whole))
  },
}

/** As the specification requires, a logical type that is unknown or does not suit its base type is ignored. */
export function logicalOf(type: AvroType): Logical | undefined {
  const { logicalType, precision = 0, scale = 0 } = type.annotation ?? {}
  const base = type.kind
  const [, local, family, unit] = /^(local-)?(time|timestamp)-(millis|micros|nanos)$/.exec(logicalType ?? '') ?? []
  if (family === 'timestamp' && base === 'long') return timestampType(DIGITS[unit], local ? '' : 'Z')
  if (family === 'time' && base === (unit === 'millis' ? 'int' : 'long')) return timeType(DIGITS[unit])
  if (logicalType === 'date' && base === 'int') return dateType
  if (logicalType === 'uuid' && (base === 'string' || (base === 'fixed' && type.size === 16)))
    return uuidType(base === 'fixed')
  if (logicalType === VARIABLE_DECIMAL && String(type.fields?.map(field => field.name)) === 'scale,value')
    return variableDecimal
  if (base === 'bytes' && type.properties?.[ORIGINAL_TYPE] === 'uint64') return unsignedLong
  const isDecimal =
    logicalType === 'decimal' &&
    [precision, scale].every(Number.isInteger) &&
    precision >= 1 &&
    scale >= 0 &&
    scale <= precision
  return isDecimal && (base === 'bytes' || base === 'fixed') ? decimalType(precision, scale, type.size) : undefined
}
