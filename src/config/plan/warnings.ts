/** What a plan allows, but is probably a mistake. */

import { formatNamed, languageOfText } from '../../formats/kinds.js'
import { DEFAULT_SINK } from '../../model/piece.js'
import { isoOf } from '../../model/time.js'
import type { StepPlan } from '../../steps/contract/kind.js'
import { allSteps } from '../../steps/contract/kind.js'
import { lostSinkWarning } from '../../steps/grouping/sender.js'
import { WindowGrid } from '../../steps/window/grid.js'
import { stepNodesOf, stepsAfter } from './graph.js'
import type { Plan } from './plan.js'
import { isBounded, mainTimeOf, sourceStagesOf, stepsOf } from './plan.js'
import type { SourceHead, Stage } from './stage.js'
import { stepsIn } from './stage.js'
import { waysOf, waysTo } from './ways.js'

/** `to` only names a record's sink. A window or a join takes the record in before it gets there. */
function lostSinkWarnings(plan: Plan): string[] {
  const warnings: string[] = []
  waysOf(plan, ({ name, groups, reads }, ways) => {
    for (const { sink } of ways.filter(way => groups?.makesResults && way.sink !== DEFAULT_SINK))
      warnings.push(lostSinkWarning(reads ? 'join' : 'window', name, sink))
  })
  return warnings
}

export const rekeyWarning = (step: string): string =>
  `the step "${step}" changes keys before a step that can use a table. Each input partition has its own part of a table, so the entries for one new key may be split among several. Put a repartition step between them.`

function cutWarnings(step: StepPlan, { fromMs, toMs }: NonNullable<Plan['range']>): string[] {
  const { makesResults, grid: given } = step.groups ?? {}
  const grid = given && new WindowGrid(...given)
  const cuts = [fromMs, toMs].filter(time => makesResults && Number.isFinite(time) && (grid?.isCutAt(time) ?? true))
  return cuts.map(
    time =>
      `the range ${grid ? 'cuts a window' : 'may cut a session or a pair'} of the step "${step.name}" at ${isoOf(time)}, so results there will lack the records outside it`,
  )
}

/** A range picks records by their Kafka timestamps, which may be on the other side of the range's ends than their event times. */
function fieldWarnings(plan: Plan, { head: { time, node } }: Stage & { head: SourceHead }): string[] {
  const step = stepsAfter(plan.graph, node).find(each => each.groups?.makesResults)
  if (!time?.field || !step) return []
  return [
    `a backfill’s range goes by Kafka timestamps, but the step "${step.name}" goes by ${time.key}.field, so results near the range’s ends may lack records that reached Kafka outside it. Widen the range by the longest delay, and use only the results inside it.`,
  ]
}

function rangeWarnings(plan: Plan): string[] {
  const { range } = plan
  if (!range) return []
  return [
    ...stepsOf(plan).flatMap(step => cutWarnings(step, range)),
    ...sourceStagesOf(plan).flatMap(stage => fieldWarnings(plan, stage)),
  ]
}

/** A group is a new key, which the schema of the source's keys need not fit. */
function keySchemaWarnings(plan: Plan): string[] {
  const needy = plan.sinks.filter(
    ({ directory, keyFormat, keySchema }) => !directory && formatNamed(keyFormat).schemas && !keySchema,
  )
  return needy.flatMap(({ name, keyFormat }) =>
    waysTo(plan, name).flatMap(({ steps }) => {
      const step = steps.findLast(({ groups }) => groups?.makesResults || groups?.setsKey)
      if (step?.groups?.by === undefined) return []
      return `the step "${step.name}" keys its results by their group, which has no schema, but the sink "${name}" writes keys as ${keyFormat}, so each will be a dead letter. Give the sink a keySchema, or set its keyFormat to bytes or json.`
    }),
  )
}

/** The sink has schemas for the main source's records, but another source's format may bring none. */
function missingSchemaWarnings(plan: Plan): string[] {
  return waysOf(plan).flatMap(({ source, sink: name, steps }) => {
    const sink = plan.sinks.find(each => each.name === name)
    if (source.id === 0 || !sink || sink.schema || sink.useLatest || !formatNamed(sink.format).schemas) return []
    const { format, schema } = plan.readings[source.name]
    const mayHaveSchema = schema || formatNamed(format).schemas || formatNamed(format).givesSchemas
    if (mayHaveSchema || steps.some(step => step.outputSchema || step.findsSchemas || step.groups?.makesResults))
      return []
    return `records of the source "${source.name}" are ${format} with no schema, but the sink "${name}" writes ${sink.format}, so each will be a dead letter. Give the sink a schema, or another format.`
  })
}

/** A tombstone that is passed skips `to`, as it skips every step. */
function strayTombstoneWarnings(plan: Plan): string[] {
  const ways = waysOf(plan).filter(way => way.sink === DEFAULT_SINK)
  return Object.entries(plan.settings.sources).flatMap(([name, { tombstones }]) =>
    tombstones === 'pass' && ways.length > 0 && !ways.some(way => way.source.name === name)
      ? `the tombstones of the source "${name}" go to the default sink, though none of its other records do. To have them follow its steps, set sources.${name}.tombstones to transform.`
      : [],
  )
}

/** The end of a run fires no clock timer early, but it does close the windows that the timer's results would belong to. */
function clockTimerWarnings(plan: Plan): string[] {
  if (!isBounded(plan) || mainTimeOf(plan)?.atEnd !== 'close') return []
  return stepNodesOf(plan.graph).flatMap(({ id, step }) => {
    const maker = step.timers === 'clock' && stepsAfter(plan.graph, id).find(each => each.groups?.makesResults)
    if (!maker) return []
    return `a clock timer of the step "${step.name}" that is still set when this run ends will fire in a later run, and its results will be late for the step "${maker.name}", which this run closes. Set source.time.atEnd to keep, or use event timers.`
  })
}

function schemaWarnings(plan: Plan): string[] {
  const ends = [
    plan.reading,
    ...Object.values(plan.readings),
    ...plan.datasets.map(each => each.reading),
    ...plan.sinks,
  ]
  const texts = [...ends.flatMap(end => [end.schema, end.keySchema]), ...stepsOf(plan).map(step => step.outputSchema)]
  return texts.flatMap(text => (text && languageOfText(text).caveatIn?.(text)) || [])
}

function rekeyWarnings(plan: Plan, stage: Stage): string[] {
  if (!plan.settings.source.topics || stage.tables.every(table => table.step)) return []
  const own = allSteps(stepsIn(stage))
  return stage.body.flatMap(({ id, step }) => {
    const line = [...allSteps([step]), ...stepsAfter(plan.graph, id).filter(each => own.includes(each))]
    const lastCode = line.findLastIndex(({ module }) => module && !module.builtIn)
    const setsKey = allSteps([step]).find((each, index) => each.module?.builtIn === 'set-key' && index < lastCode)
    return setsKey ? rekeyWarning(setsKey.name) : []
  })
}

export function warningsOf(plan: Plan): string[] {
  const ofPlan = [
    rangeWarnings,
    lostSinkWarnings,
    keySchemaWarnings,
    missingSchemaWarnings,
    strayTombstoneWarnings,
    clockTimerWarnings,
    schemaWarnings,
  ].flatMap(find => find(plan))
  return [...new Set([...plan.stages.flatMap(stage => rekeyWarnings(plan, stage)), ...ofPlan])]
}
