/**
 * Parses a schema as Java does for data that is already written: a name is any text. It is written by hand because avsc
 * refuses names, aliases, references and defaults that registries and files hold.
 */

import { type Fields, hasFields } from '../../api/fields.js'
import { parseJson } from '../json/parse.js'
import { stringifyJson } from '../json/stringify.js'

const PRIMITIVES = ['null', 'boolean', 'int', 'long', 'float', 'double', 'bytes', 'string'] as const
const NAMED = ['record', 'error', 'enum', 'fixed']

export interface AvroField {
  name: string
  aliases: string[]
  type: AvroType
  /** The default as the schema spells it. */
  default: unknown
  properties?: Fields
}

/** Each member after `branchName` is set only for the kinds that have it. */
export interface AvroType {
  kind: (typeof PRIMITIVES)[number] | 'record' | 'enum' | 'fixed' | 'array' | 'map' | 'union'
  /** The type's name as a branch of a union. */
  branchName: string
  name?: string
  aliases?: string[]
  fields: AvroField[]
  types: AvroType[]
  itemsType: AvroType
  valuesType: AvroType
  symbols: string[]
  /** The symbol that an enum uses in place of an unknown symbol. */
  default?: string
  size: number
  annotation?: { logicalType: string; precision?: number; scale?: number }
  /** The type's definition, with any extra properties that its writer has added. */
  properties?: Fields
}

/** A property that names a Parquet integer, or a map's keys, for which Avro has no type. */
export const ORIGINAL_TYPE = 'millrace.type'

/** A string or a comment that is never closed is matched too, so that the search does not start again inside it. */
const COMMENT_OR_OTHER = /(\/\/.*|\/\*[\s\S]*?\*\/)|\/\*[\s\S]*|"[^"\\]*(?:\\.[^"\\]*)*"?/g

/** Java allows comments in a schema's JSON. */
export const withoutComments = (text: string): string =>
  text.replace(COMMENT_OR_OTHER, (other, comment: string | undefined) => (comment ? ' ' : other))

export const parseDefinition = (text: string): unknown => parseJson(withoutComments(text))

export const qualify = (name: string, namespace: string): string =>
  name.includes('.') || !namespace ? name.replace(/^\./, '') : `${namespace}.${name}`

export const namespaceOf = (name: string): string => name.slice(0, Math.max(0, name.lastIndexOf('.')))

export const shortName = (name = ''): string => name.slice(name.lastIndexOf('.') + 1)

/** The full name of the type that a schema defines, if it defines one. */
export function definedName(schema: Fields, namespace: string): string | undefined {
  if (typeof schema.name !== 'string' || !NAMED.includes(schema.type as string)) return undefined
  return qualify(schema.name, typeof schema.namespace === 'string' ? schema.namespace : namespace)
}

const typeOf = (kind: AvroType['kind'], more?: Partial<AvroType>): AvroType =>
  ({ kind, branchName: kind, ...more }) as AvroType

const textsOf = (list: unknown): string[] => (Array.isArray(list) ? list.filter(each => typeof each === 'string') : [])

const annotationOf = (schema: Fields): AvroType['annotation'] =>
  typeof schema.logicalType === 'string' ? (schema as unknown as AvroType['annotation']) : undefined

function checkDistinct(names: string[], owner: string, what: string): void {
  const seen = new Set<string>()
  for (const name of names) {
    if (seen.has(name)) throw new Error(`${owner} has the ${what} "${name}" twice`)
    seen.add(name)
  }
}

class Parser {
  private readonly definitions = new Map<string, Fields>()
  private readonly named = new Map<string, AvroType>()

  /** Notes every named type, since one may be used before its definition. */
  collect(schema: unknown, namespace: string): void {
    if (Array.isArray(schema)) for (const branch of schema) this.collect(branch, namespace)
    if (!hasFields(schema)) return
    const name = definedName(schema, namespace)
    if (name === undefined) {
      if (schema.type === 'array') this.collect(schema.items, namespace)
      else if (schema.type === 'map') this.collect(schema.values, namespace)
      else this.collect(schema.type, namespace)
      return
    }
    const earlier = this.definitions.get(name)
    if (earlier && stringifyJson(earlier) !== stringifyJson(schema)) throw new Error(`"${name}" is defined twice`)
    this.definitions.set(name, schema)
    if (Array.isArray(schema.fields)) for (const field of schema.fields) this.collect(field?.type, namespaceOf(name))
  }

  parse(schema: unknown, namespace: string): AvroType {
    if (typeof schema === 'string') return this.lookUp(schema, namespace)
    if (Array.isArray(schema)) return this.union(schema, namespace)
    if (!hasFields(schema))
      throw new Error(schema === null ? 'the type null needs quotes: "null"' : 'a type is missing')
    const name = definedName(schema, namespace)
    if (name !== undefined) return this.define(name)
    if (NAMED.includes(schema.type as string)) throw new Error(`a ${schema.type} type needs a "name"`)
    if (schema.type === 'array' || schema.type === 'map') {
      const key = schema.type === 'array' ? 'items' : 'values'
      if (schema[key] === undefined) throw new Error(`the type ${schema.type} needs "${key}"`)
      return typeOf(schema.type, { [`${key}Type`]: this.parse(schema[key], namespace), properties: schema })
    }
    const type = this.parse(schema.type, namespace)
    // A named type is shared by all its uses, so only its definition can annotate it.
    if (type.name !== undefined) return type
    type.annotation ??= annotationOf(schema)
    type.properties ??= schema
    return type
  }

  private lookUp(name: string, namespace: string): AvroType {
    const primitive = PRIMITIVES.find(each => each === name)
    if (primitive) return typeOf(primitive)
    const found = [qualify(name, namespace), name].find(each => this.definitions.has(each))
    if (found === undefined) throw new Error(`there is no type named "${name}"`)
    return this.define(found)
  }

  private union(branches: unknown[], namespace: string): AvroType {
    const types = branches.map(branch => this.parse(branch, namespace))
    if (types.some(type => type.kind === 'union')) throw new Error('a union may not hold another union directly')
    checkDistinct(
      types.map(type => type.branchName),
      'a union',
      'branch',
    )
    return typeOf('union', { types })
  }

  private define(name: string): AvroType {
    const known = this.named.get(name)
    if (known) return known
    const schema = this.definitions.get(name) as Fields
    const kind = schema.type === 'error' ? 'record' : (schema.type as AvroType['kind'])
    const aliases = textsOf(schema.aliases)
    const type = typeOf(kind, { name, branchName: name, aliases, annotation: annotationOf(schema), properties: schema })
    // A record that contains itself finds this entry.
    this.named.set(name, type)
    if (kind === 'record') type.fields = this.fields(name, schema.fields)
    else if (kind === 'enum') {
      type.symbols = textsOf(schema.symbols)
      if (type.symbols.length !== (schema.symbols as unknown[] | undefined)?.length)
        throw new Error(`the enum "${name}" needs "symbols", a list of strings`)
      checkDistinct(type.symbols, `the enum "${name}"`, 'symbol')
      type.default = type.symbols.find(symbol => symbol === schema.default)
    } else {
      type.size = schema.size as number
      if (!Number.isInteger(type.size) || type.size < 0) throw new Error(`the fixed type "${name}" needs a "size"`)
    }
    return type
  }

  private fields(owner: string, given: unknown): AvroField[] {
    if (!Array.isArray(given)) throw new Error(`the record "${owner}" needs "fields", a list`)
    const fields = given.map(field => {
      if (typeof field?.name !== 'string' || field.type === undefined)
        throw new Error(`each field of the record "${owner}" needs a "name" and a "type"`)
      const type = this.parse(field.type, namespaceOf(owner))
      return { name: field.name, aliases: textsOf(field.aliases), type, default: field.default, properties: field }
    })
    checkDistinct(
      fields.map(field => field.name),
      `the record "${owner}"`,
      'field',
    )
    return fields
  }
}

/** Throws, with the reason, if the definition is not a schema. */
export function parseType(definition: unknown): AvroType {
  const parser = new Parser()
  parser.collect(definition, '')
  return parser.parse(definition, '')
}
