/** Keeps track of the built-in steps that have changed a record's fields, so that the record's schema can be derived. */

import type { Schema } from '../schema.js'
import type { Edit, EditOptions } from './edits.js'

/** One way through such steps. Each way has just one instance, so derived schemas can be kept with it. */
export class Edits {
  private readonly next = new Map<string, Edits>()
  readonly schemas = new WeakMap<Schema, Map<string, Schema | undefined>>()

  constructor(
    readonly steps: string[] = [],
    readonly list: Edit[] = [],
  ) {}

  after(step: string, edits: Edit[]): Edits {
    let next = this.next.get(step)
    if (!next) this.next.set(step, (next = new Edits([...this.steps, step], [...this.list, ...edits])))
    return next
  }
}

/** Undefined if the schema's language cannot follow the edits. */
export function editedSchema(schema: Schema, { schemas, list }: Edits, options: EditOptions): Schema | undefined {
  const made = schemas.get(schema) ?? new Map<string, Schema | undefined>()
  const key = `${options.retypes} ${options.widens}`
  if (!made.has(key)) {
    schemas.set(schema, made.set(key, undefined))
    try {
      made.set(key, schema.edited(list, options))
    } catch {
      // The result then fails under its input's schema, which names the field.
    }
  }
  return made.get(key)
}
