import { BadData, messageOf, Outage } from '../../common/errors.js'
import { type Plan, sourceOf, sourceStagesOf, stepsOf } from '../../config/plan/plan.js'
import { FORMATS, languageOf, languageOfText, loadSchema } from '../../formats/kinds.js'
import type { Registry } from '../../formats/registry/client.js'
import type { Schema } from '../../formats/schema.js'
import { isIn, UnknownSchema } from '../../formats/schema.js'
import { Edits } from '../../formats/types/edit-history.js'
import type { StepPlan } from '../../steps/contract/kind.js'

/**
 * Gives schemas short names, by which they cross a repartition: `step NAME`, `source NAME` and `key NAME` for those that the pipeline
 * declares, `id FORMAT ID TYPE SUBJECT` for the registry's, and `text TEXT` for one that came in a file or was derived.
 */
export class SchemaNames {
  private readonly schemas = new Map<string, Schema | BadData>()
  private readonly names = new WeakMap<Schema, string>()
  private readonly declared = new Map<string, string>()

  private readonly noEdits = new Edits()

  private constructor(
    private readonly registry: Registry | undefined,
    private readonly steps: StepPlan[],
  ) {}

  static async create(plan: Plan, registry: Registry | undefined): Promise<SchemaNames> {
    const names = new SchemaNames(registry, stepsOf(plan))
    if (!plan.hasTicks) return names
    for (const { name, outputSchema } of stepsOf(plan)) names.declare(`step ${name}`, await loadSchema(outputSchema))
    for (const stage of sourceStagesOf(plan)) {
      const { schema, keySchema } = sourceOf(plan, stage).reading
      names.declare(`key ${stage.name}`, await loadSchema(keySchema))
      names.declare(`source ${stage.name}`, await loadSchema(schema))
    }
    return names
  }

  editsOf(steps: string[]): Edits {
    return steps.reduce(
      (edits, name) => edits.after(name, this.steps.find(step => step.name === name)?.edits ?? []),
      this.noEdits,
    )
  }

  nameOf(schema: Schema): string {
    let name = this.names.get(schema)
    if (name === undefined) {
      name =
        schema.id === undefined
          ? (this.declared.get(schema.text) ?? `text ${schema.text}`)
          : `id ${FORMATS.find(kind => isIn(kind.schemas, schema))?.name} ${schema.id} ${schema.sibling ? schema.typeName : ''} ${schema.registration.foundUnder ?? ''}`
      this.names.set(schema, name)
    }
    return name
  }

  /** Looks a schema up, unless it is known. It rejects only on an outage. */
  prepare(name: string | undefined): Promise<void> | undefined {
    if (name === undefined || this.schemas.has(name)) return undefined
    return this.find(name).then(found => {
      this.schemas.set(name, found)
      if (!(found instanceof BadData)) this.names.set(found, name)
    })
  }

  get(name: string | undefined): Schema | undefined {
    const found = name === undefined ? undefined : this.schemas.get(name)
    if (found instanceof BadData) throw found
    return found
  }

  private declare(name: string, schema: Schema | undefined): void {
    if (!schema) return
    this.schemas.set(name, schema)
    this.names.set(schema, name)
    this.declared.set(schema.text, name)
  }

  private async find(name: string): Promise<Schema | BadData> {
    if (name.startsWith('text '))
      return languageOfText(name.slice(5))
        .load(name.slice(5), 'input')
        .catch(error => new BadData(messageOf(error)))
    const [kind, format, id, typeName, subject] = name.split(' ')
    if (kind === 'id' && this.registry) {
      const found = await this.registry.schema(Number(id), languageOf(format), subject || undefined)
      if (found instanceof UnknownSchema)
        throw new Outage(`${found.message}, though an earlier stage has read records with it. It may be behind.`)
      return found instanceof BadData ? found : (found.sibling?.(typeName) ?? found)
    }
    return new BadData(`it was written with the schema of "${name}", which the pipeline no longer has`)
  }
}
