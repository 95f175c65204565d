import { BadData, Invalid } from '../common/errors.js'
import type { CellType } from './cast.js'

/** A schema as a registry holds it. */
export interface Registration {
  schema: string
  schemaType?: string
  references?: { name: string; subject: string; version: number }[]
}

/** What the rest of Millrace needs of a schema, in any language. */
export interface Schema {
  /** It stands alone, and its language's `load` takes it. */
  readonly text: string
  /** Whether the pipeline gave it, or it came with an input. */
  readonly origin: 'declared' | 'input'
  readonly registration: Registration
  /** Set if it was fetched from the registry. */
  id?: number
  /** Undefined unless its values are records. */
  readonly fieldNames: string[] | undefined
  /** What is wrong with it as a schema of one's own, though a registry would hold it. */
  readonly flaw: string | undefined
  /** Throws, naming the field, unless the value fits. */
  check(value: unknown): unknown
  /** False only if no value of this schema can have the field. */
  mayHave(path: readonly string[]): boolean
  /** How CSV cells become its fields. */
  cellTypes(): [string, CellType][]
  /** How it differs from an earlier version, for a registry that gives no reasons. */
  changesSince(earlier: Schema): string[]
}

export interface SchemaLanguage<Own extends Schema = Schema> {
  /** As messages name it. */
  name: string
  /** As the registry names it. */
  registryType: string
  /** Throws if the text is not a valid schema. */
  load(text: string, origin?: Schema['origin']): Promise<Own>
  /** `referenced` has the text of all that it refers to, directly or not, by the name of the reference. */
  fromRegistry(registration: Registration, referenced: Map<string, string>): Promise<Own>
}

/** The subject will not have this schema, though it may take others. */
export class SchemaRefused extends Invalid {}

export function noSchema(language: string): BadData {
  const reason = `${language} output needs a schema, and this result has none. Set the sink’s "schema".`
  return new BadData(reason, reason)
}
