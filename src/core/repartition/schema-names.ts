import { BadData, messageOf } from '../../common/errors.js'
import { type Plan, sourceOf, sourceStagesOf, stepsOf } from '../../config/compile/plan.js'
import { languageOf, loadSchema } from '../../formats/kinds.js'
import type { Registry } from '../../formats/registry/client.js'
import type { Schema } from '../../formats/schema.js'

/**
 * Gives schemas short names, by which they cross a repartition: `step NAME` and `source NAME` for those that the pipeline
 * declares, `id FORMAT ID` for the registry's, and `text FORMAT TEXT` for one that came in a file.
 */
export class SchemaNames {
  private readonly schemas = new Map<string, Schema | BadData>()
  private readonly names = new WeakMap<Schema, string>()
  private readonly declared = new Map<string, string>()

  private constructor(private readonly registry: Registry | undefined) {}

  static async create(plan: Plan, registry: Registry | undefined): Promise<SchemaNames> {
    const names = new SchemaNames(registry)
    if (!plan.hasTicks) return names
    for (const { name, outputSchema } of stepsOf(plan)) names.declare(`step ${name}`, await loadSchema(outputSchema))
    for (const stage of sourceStagesOf(plan)) {
      const { schema, format } = sourceOf(plan, stage).reading
      names.declare(`source ${stage.name}`, await loadSchema(schema, format))
    }
    return names
  }

  /** `format` is the one that it was read in, if it is an input's. */
  nameOf(schema: Schema, format: string): string {
    let name = this.names.get(schema)
    if (name === undefined) {
      name =
        schema.id === undefined
          ? (this.declared.get(schema.text) ?? `text ${format} ${schema.text}`)
          : `id ${format} ${schema.id}`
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
    const [, kind, format, rest] = /^(id|text) (\S+) (.*)$/s.exec(name) ?? []
    if (kind === 'text')
      return languageOf(format)
        .load(rest, 'input')
        .catch(error => new BadData(messageOf(error)))
    if (kind === 'id' && this.registry) return this.registry.schema(Number(rest), languageOf(format))
    return new BadData(`it was written with the schema of "${name}", which the pipeline no longer has`)
  }
}
