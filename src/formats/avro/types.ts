import avsc from 'avsc'
import { type Fields, hasFields, setOwn } from '../../api/fields.js'
import type { ReadTap, WriteTap } from './taps.js'

export interface AvroField {
  name: string
  aliases: string[]
  type: AvroType
}

/** What we use of an avsc type. Its values are "wire" values: every union is wrapped, and no logical type is applied. */
export interface AvroType {
  typeName: string
  name?: string
  branchName: string
  aliases?: string[]
  fields: AvroField[]
  types: AvroType[]
  itemsType: AvroType
  valuesType: AvroType
  symbols: string[]
  /** An enum's symbol for those that it lacks. */
  default?: string
  size: number
  _read(tap: ReadTap): unknown
  _skip(tap: ReadTap): void
  _write(tap: WriteTap, value: unknown): void
}

interface Annotation {
  logicalType: string
  precision?: number
  scale?: number
}

/** The logical type that a schema gave a type. */
export const annotations = new WeakMap<AvroType, Annotation>()

/** Defaults as a schema spells them. avsc is not shown them. */
export const givenDefaults = new WeakMap<AvroField, unknown>()

const unused = (): never => {
  throw new Error('longs go through the taps')
}

const anyLong = avsc.types.LongType.__with({
  fromBuffer: unused,
  toBuffer: unused,
  compare: unused,
  fromJSON: (value: unknown) => value,
  toJSON: (value: unknown) => value,
  isValid: (value: unknown) => typeof value === 'bigint' || Number.isInteger(value),
})

const exactLong = (): AvroType =>
  Object.create(anyLong, {
    _read: { value: (tap: ReadTap) => tap.readExactLong() },
    _write: { value: (tap: WriteTap, value: number | bigint) => tap.writeLong(value) },
  })

const MapType = avsc.types.MapType as unknown as new (schema: unknown, options: unknown) => object

/** avsc's own loses the key `__proto__`. */
class PlainMapType extends MapType {
  _read(this: AvroType, tap: ReadTap): Fields {
    const map: Fields = {}
    tap.eachItem(() => setOwn(map, tap.readString(), this.valuesType._read(tap)))
    return map
  }
}

function typeHook(schema: unknown, options: object): unknown {
  const parse = (definition: unknown): AvroType =>
    avsc.Type.forSchema(definition as avsc.Schema, options) as unknown as AvroType
  if (schema === 'long') return exactLong()
  if (!hasFields(schema)) return undefined
  if (typeof schema.logicalType === 'string') {
    const type = parse({ ...schema, logicalType: undefined })
    annotations.set(type, schema as unknown as Annotation)
    return type
  }
  if (schema.type === 'long') return exactLong()
  if (schema.type === 'map') return new PlainMapType(schema, options)
  if (typeof schema.type === 'object') return parse(schema.type)
  if (!Array.isArray(schema.fields)) return undefined
  if (schema.fields.some(field => field?.name === '__proto__')) throw new Error('a field may not be named __proto__')
  const { fields } = schema
  if (fields.every(field => field?.default === undefined)) return undefined
  const record = parse({ ...schema, fields: fields.map(field => ({ ...field, default: undefined })) })
  for (const [index, field] of record.fields.entries()) givenDefaults.set(field, fields[index].default)
  return record
}

export function parseType(definition: unknown): AvroType {
  const options = { wrapUnions: true, registry: {}, noAnonymousTypes: true, typeHook } as Partial<avsc.ForSchemaOptions>
  return avsc.Type.forSchema(definition as avsc.Schema, options) as unknown as AvroType
}

export const baseName = ({ typeName }: AvroType): string =>
  typeName === 'error' ? 'record' : typeName.replace(/^abstract:|:wrapped$/, '')
