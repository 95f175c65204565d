import { Invalid } from '../../common/errors.js'
import type { SourceNode } from '../../config/plan/graph.js'
import type { Plan } from '../../config/plan/plan.js'
import { sourceOf, sourceStagesOf } from '../../config/plan/plan.js'
import type { Stage } from '../../config/plan/stage.js'
import { waysTo } from '../../config/plan/ways.js'
import { listFiles } from '../../connectors/files/listing.js'
import type { Reading, Writing } from '../../formats/kinds.js'
import { formatNamed, languageOf, loadSchema, openRegistry, usesRegistry } from '../../formats/kinds.js'
import { readWholeFile } from '../../formats/reading/file-reader.js'
import type { Registry } from '../../formats/registry/client.js'
import { subjectOf } from '../../formats/registry/encoder.js'
import type { Schema } from '../../formats/schema.js'
import { Edits, editedSchema } from '../../formats/types/edit-history.js'
import type { ValueType } from '../../formats/types/value-type.js'
import { DEFAULT_SINK, SOURCE_STEP } from '../../model/piece.js'
import { outputDirectories } from '../../service/wiring/names.js'
import type { StepPlan } from '../../steps/contract/kind.js'
import type { Deletes } from '../../steps/debezium/settings.js'
import { Declarations, pascalCase } from './typescript.js'

/** Finds the schemas of what a pipeline reads and writes, in its own files, its input files or the registry. */

interface Known {
  schemas: Schema[]
  origin: string
}

class SchemaFinder {
  private readonly declared = new Map<string, Schema>()

  constructor(
    private readonly plan: Plan,
    private readonly registry: Registry | undefined,
  ) {}

  async own(text: string | undefined, origin: string): Promise<Known | undefined> {
    if (text === undefined) return undefined
    if (!this.declared.has(text)) this.declared.set(text, (await loadSchema(text)) as Schema)
    return { schemas: [this.declared.get(text) as Schema], origin: `From ${origin}.` }
  }

  async latest(
    subjects: string[],
    settings: Pick<Reading, 'format' | 'framing' | 'message'>,
  ): Promise<Known | undefined> {
    const { registry } = this
    if (!registry || !usesRegistry(settings) || subjects.length === 0) return undefined
    const found = await Promise.all(
      subjects.map(subject => registry.versionOf(subject, 'latest', languageOf(settings.format), true)),
    )
    const missing = subjects.filter((_, index) => !found[index])
    if (missing.length > 0)
      throw new Invalid(
        `the registry has no ${languageOf(settings.format).name} schema under the subject "${missing[0]}". Register one, or set "schema".`,
      )
    const schemas = (found as Schema[]).map(
      schema => (settings.message && schema.sibling?.(settings.message)) || schema,
    )
    return { schemas, origin: `From the latest schema of ${subjects.join(' and ')}.` }
  }

  async values(stage: Stage): Promise<Known | undefined> {
    const { reading, topics = [], directory, pattern } = sourceOf(this.plan, stage)
    const { schemas, givesSchemas } = formatNamed(reading.format)
    if (reading.schema) return this.own(reading.schema, 'the source’s schema')
    if (!directory)
      return this.latest(
        topics.map(topic => `${topic}-value`),
        reading,
      )
    const last =
      schemas || givesSchemas ? (await listFiles(directory, pattern, outputDirectories(this.plan))).at(-1) : undefined
    for await (const { framing } of last ? readWholeFile(last.path, reading, last.name) : [])
      return this.own(framing.source.schema, `the file ${last?.name}`)
    return undefined
  }

  async keys(stage: Stage): Promise<Known | undefined> {
    const { reading, topics = [], keyFormat: format, keyMessage: message } = sourceOf(this.plan, stage)
    return (
      (await this.own(reading.keySchema, 'the source’s key schema')) ??
      this.latest(
        topics.map(topic => `${topic}-key`),
        { ...reading, format, message },
      )
    )
  }

  /** `inputOf` gives what is known of a source's values. */
  async results(sink: Writing, inputOf: (source: SourceNode) => Known | undefined): Promise<Known | undefined> {
    if (sink.schema) return this.own(sink.schema, 'the sink’s schema')
    if (sink.useLatest && (sink.message || sink.subjectStrategy === 'topic'))
      return this.latest([subjectOf(sink, sink.message)], sink)
    const ways = await Promise.all(
      waysTo(this.plan, sink.name).map(({ steps, source }) => this.after(steps, sink, inputOf(source))),
    )
    const [first] = ways
    if (!first || ways.includes(undefined)) return undefined
    const schemas = new Map(
      ways.flatMap(way => way?.schemas ?? []).map(schema => [schema.text + schema.typeName, schema]),
    )
    return { ...first, schemas: [...schemas.values()] }
  }

  /** The input's schema as `steps` would leave it. Undefined if a step could change the schema in a way that cannot be followed. */
  private async after(steps: StepPlan[], sink: Writing, input: Known | undefined): Promise<Known | undefined> {
    const declaring = steps.findLast(step => step.outputSchema)
    if (declaring) return this.own(declaring.outputSchema, `the outputSchema of the step "${declaring.name}"`)
    const { schemas, takesAnySchema } = formatNamed(sink.format)
    const isFollowed = schemas || takesAnySchema || steps.every(step => step.edits || step.makes?.length === 0)
    if (!input || !isFollowed || steps.some(step => step.groups?.makesResults)) return undefined
    const follow = async (start: Schema): Promise<Schema | undefined> => {
      let schema: Schema | undefined = start
      for (const step of steps) {
        if (schema && step.edits)
          schema = editedSchema(schema, new Edits([], step.edits), { retypes: false, widens: false })
        if (schema && 'deletes' in step)
          schema = (await import('../../steps/debezium/unwrap.js')).rowsOf(
            schema.fieldSchema('after'),
            step.deletes as Deletes,
          ).schema
      }
      return schema
    }
    const followed = (await Promise.all(input.schemas.map(follow))).filter(schema => schema !== undefined)
    return followed.length > 0 ? { schemas: followed, origin: 'From the input’s schema, and the steps.' } : undefined
  }
}

const inputNameOf = (source: string): string => (source === SOURCE_STEP ? 'Input' : `${pascalCase(source)}Input`)

/** Throws Invalid if the pipeline has no schema at all. */
export async function typesOf(plan: Plan): Promise<string> {
  const finder = new SchemaFinder(plan, await openRegistry(plan.registry))
  const found = new Map<string, Known | undefined>()
  for (const stage of sourceStagesOf(plan)) {
    const name = inputNameOf(stage.name)
    found.set(name, await finder.values(stage)).set(`${name}Key`, await finder.keys(stage))
  }
  for (const sink of plan.sinks) {
    const name = sink.name === DEFAULT_SINK ? 'Output' : `${pascalCase(sink.name)}Output`
    found
      .set(name, await finder.results(sink, source => found.get(inputNameOf(source.name))))
      .set(`${name}Key`, await finder.own(sink.keySchema, 'the sink’s key schema'))
  }
  if (![...found.values()].some(Boolean))
    throw new Invalid('the pipeline has no schema to make types from. Set source.schema or the sink’s "schema".')
  const declarations = new Declarations()
  const types = new Map<Schema, ValueType>()
  const typeOf = (schema: Schema): ValueType =>
    types.get(schema) ?? (types.set(schema, schema.valueType).get(schema) as ValueType)
  for (const name of found.keys()) declarations.reserve(name)
  for (const [name, known] of found) {
    if (known) declarations.alias(name, known.schemas.map(typeOf), known.origin)
    else if (!name.endsWith('Key')) declarations.alias(name, [{ kind: 'any' }], 'No schema is known for it.')
  }
  return `${declarations}\n`
}
