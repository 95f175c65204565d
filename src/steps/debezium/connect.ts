import { Decimal } from '../../api/decimal.js'
import type { Fields } from '../../api/fields.js'
import { getField, hasFields } from '../../api/fields.js'
import { BadData, messageOf } from '../../common/errors.js'
import { definitionOf } from '../../formats/avro/derive.js'
import { logicalOf, VARIABLE_DECIMAL } from '../../formats/avro/logical.js'
import { AvroSchema } from '../../formats/avro/schema.js'
import type { AvroType } from '../../formats/avro/types.js'
import { parseType } from '../../formats/avro/types.js'
import { parseJson } from '../../formats/json/parse.js'
import { stringifyJson } from '../../formats/json/stringify.js'
import { bytesOf, integer, isNonFiniteText, kindOf, refuse, within } from '../../formats/types/mismatch.js'
import { scaled, signedOf } from '../../formats/types/numbers.js'
import { isInfiniteTime } from './stand-ins.js'

/** Kafka Connect's types, which Debezium's converters describe in Avro's properties or beside the JSON. */

const CONNECT = 'org.apache.kafka.connect.data'
const LOGICAL_TYPES: Record<string, string> = {
  [`${CONNECT}.Date`]: 'date',
  [`${CONNECT}.Time`]: 'time-millis',
  [`${CONNECT}.Timestamp`]: 'timestamp-millis',
  'io.debezium.time.Date': 'date',
  'io.debezium.time.Time': 'time-millis',
  'io.debezium.time.MicroTime': 'time-micros',
  'io.debezium.time.NanoTime': 'time-nanos',
  'io.debezium.time.Timestamp': 'local-timestamp-millis',
  'io.debezium.time.MicroTimestamp': 'local-timestamp-micros',
  'io.debezium.time.NanoTimestamp': 'local-timestamp-nanos',
  'io.debezium.data.VariableScaleDecimal': VARIABLE_DECIMAL,
}
const AVRO_TYPES: Record<string, string> = {
  int8: 'int',
  int16: 'int',
  int32: 'int',
  int64: 'long',
  float32: 'float',
  float64: 'double',
}
/** The precision that Confluent's converter gives a decimal that declares none. */
const DEFAULT_PRECISION = 64

function annotate({ properties = {}, annotation, name }: AvroType): Fields | undefined {
  const connectName = String(properties['connect.name'] ?? name)
  if (annotation) return undefined
  if (connectName !== `${CONNECT}.Decimal`)
    return LOGICAL_TYPES[connectName] ? { logicalType: LOGICAL_TYPES[connectName] } : undefined
  const { scale = 0, 'connect.decimal.precision': precision = DEFAULT_PRECISION } = (properties['connect.parameters'] ??
    {}) as Fields
  // Oracle's decimals may have a negative scale, which Avro's cannot.
  return {
    logicalType: 'decimal',
    precision: Math.max(Number(precision) - Math.min(0, Number(scale)), Number(scale)),
    scale: Math.max(0, Number(scale)),
  }
}

/** A row's schema, with Avro's logical type for each of Connect's. */
export const withLogicalTypes = (row: AvroType): AvroSchema => AvroSchema.derived(definitionOf(row, annotate))

const safeName = (name: string): string => name.replace(/[^\w.]/g, '_').replace(/(^|\.)(?=\d)/g, '$1_')

/** Two different structs may have one name in Connect, but not in Avro. `named` has the fields of each name so far. */
function recordName(schema: Fields, fieldsJson: string, named: Map<string, string>): string {
  const base = safeName(String(schema.name ?? 'Value'))
  let name = base
  for (let count = 2; named.has(name) && named.get(name) !== fieldsJson; count++) name = `${base}${count}`
  return name
}

/** The schema that Connect's JSON carries, as Avro. */
export function avroOfConnect(top: Fields): AvroType {
  const named = new Map<string, string>()
  const define = (schema: Fields): unknown => {
    const properties = { 'connect.name': schema.name, 'connect.parameters': schema.parameters }
    const kind = String(schema.type)
    if (kind === 'array') return { type: kind, items: optional(schema.items as Fields) }
    if (kind === 'map') {
      const [keys, values] = [optional(schema.keys as Fields), optional(schema.values as Fields)]
      if (getField(schema, '/keys/type') === 'string') return { type: kind, values }
      throw new BadData(`a column is a map whose keys are ${JSON.stringify(keys)}, and not text`)
    }
    if (kind !== 'struct') return { type: AVRO_TYPES[kind] ?? kind, ...properties }
    const fieldsJson = stringifyJson(schema.fields)
    const name = recordName(schema, fieldsJson, named)
    if (named.has(name)) return name
    named.set(name, fieldsJson)
    const fields = (schema.fields as Fields[]).map(field => ({
      name: field.field,
      type: optional(field),
      default: field.optional ? null : undefined,
    }))
    return { type: 'record', name, fields, ...properties }
  }
  const optional = (schema: Fields): unknown => (schema.optional ? ['null', define(schema)] : define(schema))
  try {
    return parseType(parseJson(stringifyJson(define(top))))
  } catch (error) {
    throw new BadData(`the change event’s "schema" cannot be used: ${messageOf(error)}`)
  }
}

function reviveDecimal(type: AvroType, value: unknown): unknown {
  const [bytes, scale] = hasFields(value)
    ? [value.value, value.scale]
    : [value, getField(type.properties, ['connect.parameters', 'scale'])]
  // A Decimal cannot hold NaN or infinity, and "Infinity" would pass for base64.
  if (isNonFiniteText(bytes)) return bytes
  if (kindOf(bytes) === 'number' || bytes instanceof Decimal) return new Decimal(bytes as Decimal)
  return scaled(signedOf(bytesOf(bytes) ?? refuse('a decimal in base64', bytes)), Number(scale ?? 0))
}

/** A value as it would have been read with its logical types. What has been decoded already stays as it is. */
export function revive(type: AvroType, value: unknown): unknown {
  if (value === null || value === undefined) return value
  if (type.kind === 'union') {
    const others = type.types.filter(branch => branch.kind !== 'null')
    return others.length === 1 ? revive(others[0], value) : value
  }
  const logical = logicalOf(type)
  if (logical?.kind === 'decimal') return reviveDecimal(type, value)
  if (logical) return kindOf(value) === 'number' && !isInfiniteTime(value) ? logical.toPlain(integer(value, 64)) : value
  if (type.kind === 'bytes') return bytesOf(value) ?? refuse('bytes or base64', value)
  return reviveContents(type, value)
}

/** Revives a list's items, or an object's fields. */
function reviveContents(type: AvroType, value: unknown): unknown {
  const below = (key: string | number, own: AvroType | undefined, item: unknown): unknown =>
    own ? within(key, each => revive(own, each), item, 0) : item
  if (Array.isArray(value)) return value.map((item, index) => below(index, type.itemsType, item))
  if (!hasFields(value)) return value
  const typeOf = (name: string, at: number): AvroType | undefined =>
    type.valuesType ??
    (type.fields?.[at]?.name === name ? type.fields[at] : type.fields?.find(field => field.name === name))?.type
  return Object.fromEntries(
    Object.entries(value).map(([name, field], at) => [name, below(name, typeOf(name, at), field)]),
  )
}
