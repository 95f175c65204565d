import type { Schema } from '../../formats/schema.js'
import { editedSchema } from '../../formats/types/edit-history.js'
import type { Row } from '../../steps/contract/row.js'

function fits(schema: Schema, value: unknown): boolean {
  try {
    schema.check(value)
    return true
  } catch {
    return false
  }
}

/**
 * Picks the schema for a result whose sink declares none. A derived schema is registered only for a result that does not
 * fit its input's schema. From then on the derived schema is tried first, so that results do not keep changing schema.
 */
export class SchemaChoice {
  private readonly needed = new WeakSet<Schema>()

  /** `isFree` is set for a sink that has no registry subject, and can do without a schema. */
  constructor(
    private readonly isFree: boolean,
    private readonly isRefused: (schema: Schema) => boolean,
  ) {}

  for({ schema, edits, record: { value } }: Row): Schema | undefined {
    const { isFree, needed } = this
    if (!schema || !edits || (!isFree && edits.list.every(edit => 'remove' in edit))) return schema
    const derived = (retypes: boolean): Schema | undefined => editedSchema(schema, edits, { retypes, widens: !isFree })
    const tried = [derived(false), derived(true)].filter(each => each !== undefined)
    const preferred = tried.filter(each => isFree || needed.has(each))
    const order = [...preferred, schema, ...tried.filter(each => !preferred.includes(each))]
    const fitting = (each: Schema): boolean => fits(each, value)
    const chosen = order.find(each => !this.isRefused(each) && fitting(each)) ?? order.find(fitting)
    if (chosen && chosen !== schema) needed.add(chosen)
    return chosen ?? tried[0] ?? schema
  }
}
