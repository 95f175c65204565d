/** Sending is a pipeline of its own, from a file to the source's topic. */

import { join } from 'node:path'
import { formatPath } from '../../api/fields.js'
import { Invalid } from '../../common/errors.js'
import { SettingsSource } from '../../common/settings/source.js'
import { suggest } from '../../common/text/suggest.js'
import { loadPlan } from '../../config/compile/compile.js'
import type { Plan } from '../../config/plan/plan.js'
import { liveGroupOf, sourceOf, sourceStagesOf, withoutStopAfter } from '../../config/plan/plan.js'
import { wholeName } from '../../config/plan/topic-patterns.js'
import { formatNamed, openRegistry } from '../../formats/kinds.js'
import type { SchemaLanguage } from '../../formats/schema.js'

export interface Sending {
  /** A temporary directory. The data is in its folder `in`, and dead letters go to its folder `dead`. */
  scratch: string
  format: string
  key?: string
  topic?: string
}

/** The source that reads the topic, which may be one that a pattern will match. */
function targetOf(plan: Plan, given: string | undefined): { topic: string; source: ReturnType<typeof sourceOf> } {
  const sources = sourceStagesOf(plan).map(stage => sourceOf(plan, stage))
  const [{ topics: main = [] }] = sources
  const all = sources.flatMap(source => source.topics ?? [])
  if (given === undefined && main.length !== 1)
    throw new Invalid(`say with --topic where the records should go${all.length > 0 ? `: ${all.join(', ')}` : ''}`)
  const topic = given ?? main[0]
  const source = sources.find(
    ({ topics, topicPattern }) => topics?.includes(topic) || (topicPattern && wholeName(topicPattern).test(topic)),
  )
  if (!source) throw new Invalid(`the pipeline does not read the topic "${topic}". ${suggest(topic, all)}`)
  return { topic, source }
}

function keyStep(field: string, keyFormat: string): object {
  const path = field.startsWith('/') ? field : formatPath([field])
  if (keyFormat === 'bytes' || keyFormat === 'text') return { transformer: 'set-key', params: { field: path } }
  const code = `export default defineTransformer({ params: fieldPath, chain: path => chain().keyBy(value => getField(value, path) ?? reject(path + ' is missing, so the record has no key')) })`
  return { name: 'key', code, params: path }
}

export async function sendingPlan(plan: Plan, { scratch, format, key, topic: given }: Sending): Promise<Plan> {
  const { topic, source } = targetOf(plan, given)
  const { reading, schema, message, keySchema, keyMessage, framing } = source
  const keyFormat = key === undefined ? 'bytes' : source.keyFormat
  const { schemas, givesSchemas } = formatNamed(format)
  const target = formatNamed(reading.format).schemas
  // If neither the pipeline nor the file has a schema, the topic's latest schema in the registry is used.
  const useLatest = target !== undefined && !schema && target !== (schemas ?? givesSchemas)
  const registry = await openRegistry(plan.registry)
  const latest = async (part: string, language: SchemaLanguage, typeName?: string): Promise<string | undefined> => {
    const found = await registry?.versionOf(`${topic}-${part}`, 'latest', language, true)
    if (!found)
      throw new Invalid(
        `the registry has no ${language.name} schema under "${topic}-${part}". Set source.${part === 'key' ? 'keySchema' : 'schema'} to the one to write with.`,
      )
    return ((typeName && found.sibling?.(typeName)) || found).text
  }
  const keyLanguage = formatNamed(keyFormat).schemas
  const { columns, delimiter } = reading.csv
  const settings = {
    name: `${liveGroupOf(plan)}.send`,
    // A placeholder. The pipeline's own registry settings, whose secrets and modules are compiled already, replace it below.
    schemaRegistry: plan.registry && { url: plan.registry.url, urls: plan.registry.urls },
    source: { directory: join(scratch, 'in'), format, keyFormat, keySchema, keyMessage },
    steps: key === undefined ? [] : [keyStep(key, keyFormat)],
    sink: {
      topic,
      format: reading.format,
      ...(target && { schema, message: schema || useLatest ? message : undefined, useLatest, framing }),
      ...(keyLanguage && { keySchema, keyMessage }),
      csv: { columns, delimiter, escapeFormulas: false },
      xml: { record: reading.xml.record },
    },
    deadLetter: { directory: join(scratch, 'dead') },
    workers: 1,
  }
  const sending = await loadPlan(new SettingsSource(settings, plan.file))
  const valueSchema = useLatest ? await latest('value', target, message) : reading.schema
  const [sink] = sending.sinks
  const connected: Plan = {
    ...sending,
    settings: { ...sending.settings, kafka: plan.settings.kafka },
    registry: sending.registry && plan.registry,
    reading: {
      ...sending.reading,
      // Cells get their types from the schema that they must fit.
      ...((format === 'csv' || format === 'tsv') && {
        schema: valueSchema,
        csv: { ...sending.reading.csv, types: reading.csv.types },
      }),
      ...(format === 'xml' && { xml: reading.xml }),
    },
    sinks: [{ ...sink, keySchema: sink.keySchema ?? (keyLanguage && (await latest('key', keyLanguage, keyMessage))) }],
  }
  return withoutStopAfter(connected, 1)
}
