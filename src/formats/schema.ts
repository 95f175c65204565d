import { BadData, Invalid } from '../common/errors.js'
import type { Edit, EditOptions } from './types/edits.js'
import type { ValueType } from './types/value-type.js'

/** A schema as a registry holds it. */
export interface Registration {
  schema: string
  schemaType?: string
  /** The references' subjects include their contexts. */
  references?: { name: string; subject: string; version: number }[]
  /** Local files that must be registered first, and then become its references. */
  imports?: Map<string, Registration>
  /** The subject that the schema's id was looked up with, which decides the id's context. */
  foundUnder?: string
}

/** What the rest of Millrace needs of a schema, in any language. */
export interface Schema {
  /** The schema as self-contained text, which `loadSchema` accepts. */
  readonly text: string
  /** Whether the pipeline declared the schema, or it came with an input. */
  readonly origin: 'declared' | 'input'
  readonly registration: Registration
  /** Set if the schema was fetched from the registry. */
  id?: number
  /** The full name of its type, if that has one. */
  readonly typeName: string | undefined
  readonly valueType: ValueType
  /** Undefined unless its values are records. */
  readonly fieldNames: string[] | undefined
  /** Why a pipeline may not declare this schema, though a registry would accept it. */
  readonly flaw: string | undefined
  /** A warning, if `check` may let through a value that does not fit. */
  readonly caveat?: string
  /** Throws, naming the field, unless the value fits. */
  check(value: unknown): unknown
  /** The schema of one of its fields, without its null. Undefined unless that is a record. */
  fieldSchema(name: string): Schema | undefined
  /** The schema of its records after some edits. Throws if the language cannot express that. */
  edited(edits: Edit[], options: EditOptions): Schema
  /** Another type from the same file, for a language that has several in one. Throws if there is none. */
  sibling?(typeName: string): Schema
  /** How the schema differs from an earlier version, for a registry that gives no reasons. */
  changesSince?(earlier: Schema): string[]
}

export interface SchemaLanguage<Own extends Schema = Schema> {
  /** The language's name in messages. */
  name: string
  /** The language's name in the registry. */
  registryType: string
  /** What the `text` of this language's schemas starts with. Avro has no such prefix. */
  mark?: string
  /** Gives the `text` of a schema as the user has written it. `path` is its file, or the pipeline's. */
  compile(written: string, path: string, typeName: string | undefined): Promise<string>
  /** A schema as its user wrote it, for `context.outputSchema`. */
  definitionIn(text: string): unknown
  /** A schema's `caveat`, without loading it. */
  caveatIn?(text: string): string | undefined
  /** Throws if the text is not a valid schema. */
  load(text: string, origin?: Schema['origin']): Promise<Own>
  /** `referenced` has the text of every schema that this schema refers to, directly or not, by the name of the reference. */
  fromRegistry(registration: Registration, referenced: Map<string, string>): Promise<Own>
}

export const PROTOBUF_MARK = 'protobuf '
export const JSON_SCHEMA_MARK = 'json-schema '

export const isIn = (language: SchemaLanguage | undefined, schema: Schema | undefined): boolean =>
  schema !== undefined && (schema.registration.schemaType ?? 'AVRO') === language?.registryType

/** The subject refuses this schema, though it may accept others. */
export class SchemaRefused extends Invalid {}

/** The registry has not found an id or GUID. */
export class UnknownSchema extends BadData {}

export class NoSchema extends BadData {
  constructor(language: string) {
    const reason = `${language} output needs a schema, and this result has none. Set the sink’s "schema".`
    super(reason, reason)
  }
}
