import { resolve } from 'node:path'
import { mapValues } from '../../common/collections.js'
import { Invalid } from '../../common/errors.js'
import type { Module } from '../../common/host/module.js'
import { lend } from '../../common/host/module.js'
import { SettingsSource } from '../../common/settings/source.js'
import { suggest } from '../../common/text/suggest.js'
import { millisecondsOf } from '../../common/time/duration.js'
import { loadPlan } from '../../config/compile/compile.js'
import { Modules } from '../../config/compile/modules.js'
import type { Plan } from '../../config/plan/plan.js'
import { hasState, sourceOf, sourceStagesOf } from '../../config/plan/plan.js'
import type { Stage } from '../../config/plan/stage.js'
import { YamlFile } from '../../config/yaml-file.js'
import { parseJson } from '../../formats/json/parse.js'
import { stringifyJson } from '../../formats/json/stringify.js'
import { emptyChunk } from '../../model/chunk.js'
import type { ListedRecord } from '../../model/listed-record.js'
import { DEFAULT_SINK, SOURCE_STEP, type TableWrite } from '../../model/piece.js'
import { createLogger } from '../../service/observability/log.js'
import { DryRun, withoutInputSchemas } from '../preview/dry-run.js'
import { previewOf, type Result } from '../preview/preview.js'
import type { Move } from '../preview/scripted-source.js'
import { type Supplies, suppliesSchema } from './schema.js'

/**
 * A pipeline file, or one transformer: its path, a built-in's name, or the imported value. `sinks` lists
 * the sinks it may write to.
 */
export type Subject =
  { pipeline: string; env?: Record<string, string> } | { transformer: string | object; sinks?: string[] }

export interface Observed {
  /** The default sink's values. */
  results: unknown[]
  /** Every result, to any sink. */
  records: Result[]
  /** `record` counts inputs from 1. */
  rejected: { record: number | undefined; code: string; reason: string; step: string }[]
  dropped: number[]
  tables: Record<string, Record<string, unknown>>
}

function planOf(
  subject: Subject,
  { params, datasets = {}, tables = {}, services = {} }: Supplies,
  base: string,
): Promise<Plan> {
  if ('pipeline' in subject)
    return loadPlan(new YamlFile(subject.pipeline, undefined, { ...process.env, ...subject.env }))
  const { transformer } = subject
  const pipeline = {
    name: 'test',
    source: { topics: ['input'] },
    steps: [{ transformer: typeof transformer === 'string' ? transformer : 'transformer', params }],
    sink: { topic: 'output' },
    sinks: Object.fromEntries((subject.sinks ?? []).map(name => [name, { topic: 'output' }])),
    deadLetter: { topic: 'dead-letters' },
    datasets: mapValues(datasets, () => ({ topic: 'dataset' })),
    tables: mapValues(tables, (_, name) => ({ topic: `${name}.changelog` })),
    services: mapValues(services, () => ({ url: 'http://service.invalid' })),
  }
  class Lent extends Modules {
    override named = async (): Promise<Module> => lend(transformer as object)
  }
  return loadPlan(new SettingsSource(pipeline, base), typeof transformer === 'string' ? Modules : Lent)
}

type Given = NonNullable<Supplies['records']>[number]

const timeOf = (time: number | string): number => (typeof time === 'string' ? Date.parse(time) : time)

function listed(
  plan: Plan,
  stage: Stage,
  { key = null, value = null, raw, topic, headers = {}, timestamp = 0 }: Given,
  offset: number,
): ListedRecord {
  const { topics, keyFormat, reading } = sourceOf(plan, stage)
  const source = topics
    ? { topic: topic ?? topics[0] ?? 'input', partition: 0 }
    : { file: 'input', columns: reading.csv.columns }
  const keyText =
    key === null || (typeof key === 'string' && (keyFormat === 'bytes' || raw !== undefined)) ? key : stringifyJson(key)
  return {
    offset,
    source: { ...source, json: raw === undefined },
    place: topics ? offset : offset + 1,
    key: keyText === null ? null : Buffer.from(keyText),
    value: raw === undefined && value === null ? null : Buffer.from(raw ?? stringifyJson(value)),
    headers: Object.entries(headers).map(([name, text]) => ({
      key: name,
      value: text === null ? null : Buffer.from(text),
    })),
    timestamp: timeOf(timestamp),
  }
}

/** Turns a case's input into moves. Consecutive records of one source make one chunk. */
function movesOf(plan: Plan, { input = [], records = [] }: Supplies): Move[] {
  const moves: Move[] = []
  let offset = 0
  for (const given of [...input.map((value): Given => ({ value })), ...records]) {
    const { wait, watermark, source = SOURCE_STEP } = given
    if (wait !== undefined || watermark !== undefined) {
      if (Object.keys(given).length > 1)
        throw new Invalid('"wait" and "watermark" each stand alone in the list of records')
      moves.push(
        wait === undefined ? { watermark: timeOf(watermark as number | string) } : { waitMs: millisecondsOf(wait) },
      )
      continue
    }
    checkNames(
      'source',
      { [source]: true },
      sourceStagesOf(plan).map(stage => stage.name),
    )
    const stage = sourceStagesOf(plan).find(each => each.name === source) as Stage
    const last = moves.at(-1)
    const chunk =
      last && 'input' in last && last.state?.stage === stage.index
        ? last
        : { ...emptyChunk({ id: source, partition: 0 }, offset), state: { stage: stage.index, partition: 0 } }
    if (chunk !== last) moves.push(chunk)
    if (chunk.framing.kind === 'list') chunk.framing.records.push(listed(plan, stage, given, offset))
    chunk.to = ++offset
  }
  return moves
}

function checkNames(what: string, given: object, known: string[]): void {
  const unknown = Object.keys(given).find(name => !known.includes(name))
  if (unknown !== undefined)
    throw new Invalid(`the pipeline has no ${what} named "${unknown}". ${suggest(unknown, known)}`)
}

/** `base` is the file that a transformer's path is relative to. */
export async function drive(
  subject: Subject,
  supplies: Supplies,
  base = resolve('test'),
  signal: AbortSignal = new AbortController().signal,
): Promise<Observed> {
  const { datasets = {}, tables = {}, services = {} } = suppliesSchema.parse(supplies)
  const imported = 'transformer' in subject && typeof subject.transformer !== 'string' ? subject.transformer : undefined
  const plan = withoutInputSchemas(await planOf(subject, supplies, base))
  for (const [what, given, known] of [
    ['dataset', datasets, plan.settings.datasets],
    ['table', tables, plan.settings.tables],
    ['service', services, plan.settings.services],
  ] as const) {
    checkNames(what, given, Object.keys(known))
  }
  const entriesOf = (fields: Record<string, unknown>): [string, string][] =>
    Object.entries(mapValues(fields, stringifyJson))
  const options = {
    logger: createLogger(undefined, true, 'error'),
    signal,
    offline: true,
    inCaller: imported !== undefined,
    datasets: new Map(Object.entries(mapValues(datasets, entriesOf))),
    tables: Object.entries(tables).flatMap(([table, fields]) =>
      entriesOf(fields).map((entry): TableWrite => [table, ...entry]),
    ),
    services: mapValues(services, replies =>
      mapValues(replies, ({ status, body = '' }) => ({
        status,
        body: typeof body === 'string' ? body : stringifyJson(body),
      })),
    ),
  }
  return DryRun.with(plan, options, async dryRun => {
    const { inputs, results, failures } = await previewOf(dryRun, movesOf(plan, supplies))
    const entries = hasState(plan) ? await dryRun.tableEntries() : []
    const answered = new Set([...results, ...failures].map(each => each.record))
    return {
      results: results.filter(result => result.sink === DEFAULT_SINK).map(result => result.value),
      records: results.map(({ record: _, ...result }) => result),
      rejected: failures.map(({ record, code, reason, step }) => ({ record, code, reason, step })),
      dropped: inputs.map((_, index) => index + 1).filter(number => !answered.has(number)),
      tables: mapValues(plan.settings.tables, (_, name) =>
        Object.fromEntries(
          entries.filter(([table]) => table === name).map(([, key, json]) => [key, parseJson(json as string)]),
        ),
      ),
    }
  })
}
