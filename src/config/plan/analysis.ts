/** What follows from a plan for the way that its records are handled. */

import { parsePath } from '../../api/fields.js'
import type { FieldUse } from '../../formats/json/projection.js'
import { formatNamed, languageOfText } from '../../formats/kinds.js'
import { isoOf } from '../../model/time.js'
import { allSteps, type StepPlan } from '../../steps/contract/kind.js'
import { Spans } from '../../steps/window/grid.js'
import { isBounded, type JsonPath, type Plan, type Stage, sourceKeyOf, sourceOf, stepsOf } from './plan.js'

/** Whether records can be read as just the fields in use, and written as changes to their own bytes. */
export function chooseJsonPath(plan: Plan, stage: Stage, used: FieldUse[] | string): JsonPath {
  const general = (why: string): JsonPath => ({ kind: 'general', why })
  if (stage.repartition) return general('the records have been through a repartition')
  const { reading } = sourceOf(plan, stage)
  if (reading.format !== 'json') return general('the source is not JSON')
  if (reading.schema) return general('the source has a schema')
  for (const { name, format, schema } of stage.next ? [] : plan.sinks) {
    if (format !== 'json') return general(`the sink "${name}" is not JSON`)
    if (schema) return general(`the sink "${name}" has a schema`)
  }
  if (typeof used === 'string') return general(used)
  const naming = stage.next ? [] : plan.sinks.flatMap(sink => sink.topicOf ?? sink.partitions.map(each => each.of))
  if (naming.some(expression => !expression.fields))
    return general('a sink’s topicFrom or partitionBy uses the whole value')
  const read = [
    ...naming.flatMap(expression => expression.fields ?? []),
    ...(stage.time?.field ? [parsePath(stage.time.field)] : []),
  ]
  const uses = [...used, ...read.map(path => ({ path, read: true }))]
  // Such names would be matched against bytes that cannot spell them.
  if (uses.some(use => use.path.some(name => !name.isWellFormed() || name.includes('\ufffd'))))
    return general('a field’s name is not valid Unicode')
  return { kind: 'fields', uses }
}

/** Why a tombstone cannot simply go around the steps to the default sink, if it cannot. */
export function tombstoneRefusal(plan: Plan, stage = plan.stages[0]): string | undefined {
  const { sinks } = plan
  if (stage.repartition || sourceOf(plan, stage).tombstones !== undefined) return undefined
  const grouping = stepsOf(plan).find(step => step.groups)
  const setsKey = stepsOf(plan).some(step => step.module?.builtIn === 'set-key')
  const why =
    setsKey || grouping
      ? grouping
        ? `the step "${grouping.name}" groups by a key of its own`
        : 'set-key changes keys'
      : sinks.length > 1
        ? 'there are several sinks'
        : sinks.length === 0
          ? 'there is no sink'
          : sinks[0].directory && 'the sink is a directory'
  return why
    ? `a tombstone (a record with a null value) cannot be forwarded unchanged, because ${why}. Set ${sourceKeyOf(stage)}.tombstones to ${sinks.length > 0 ? 'pass, ' : ''}drop or transform.`
    : undefined
}

export const rekeyWarning = (step: string): string =>
  `the step "${step}" changes keys before a step that can use a table. Each input partition has its own part of a table, so the entries for one new key may be split among several. Put a repartition step between them.`

function cutWarnings(step: StepPlan | undefined, { fromMs, toMs }: NonNullable<Plan['range']>): string[] {
  const { makesResults, span } = step?.groups ?? {}
  const spans = span && new Spans(...span)
  const cuts = [fromMs, toMs].filter(time => makesResults && Number.isFinite(time) && (spans?.isCutAt(time) ?? true))
  return cuts.map(
    time =>
      `the range ${spans ? 'cuts a window' : 'may cut a session or a pair'} of the step "${step?.name}" at ${isoOf(time)}, so results there will lack the records outside it`,
  )
}

/** A range picks records by their Kafka timestamps, which may be on the other side of its ends than their event times. */
function fieldWarnings({ time }: Stage, step: StepPlan): string[] {
  if (!time?.field) return []
  return [
    `a backfill’s range goes by Kafka timestamps, but the step "${step.name}" goes by ${time.key}.field, so results near the range’s ends may lack records that reached Kafka outside it. Widen the range by the longest delay, and use only the results inside it.`,
  ]
}

/** A group is a new key, which the schema of the source's keys need not fit. */
function keySchemaWarnings(plan: Plan): string[] {
  const step = stepsOf(plan).findLast(({ groups }) => groups?.makesResults || groups?.setsKey)
  if (step?.groups?.by === undefined) return []
  return plan.sinks
    .filter(({ directory, keyFormat, keySchema }) => !directory && formatNamed(keyFormat).schemas && !keySchema)
    .map(
      ({ name, keyFormat }) =>
        `the step "${step.name}" keys its results by their group, which has no schema, but the sink "${name}" writes keys as ${keyFormat}, so each will be a dead letter. Give the sink a keySchema, or set its keyFormat to bytes or json.`,
    )
}

/** The end of a run fires no clock timer early, but it does close the windows that its results would belong to. */
function clockTimerWarnings(plan: Plan): string[] {
  const steps = stepsOf(plan)
  const index = steps.findIndex(step => step.timers === 'clock')
  const maker = index >= 0 && steps.slice(index).find(step => step.groups?.makesResults)
  if (!maker || !isBounded(plan) || plan.stages[0].time?.atEnd !== 'close') return []
  return [
    `a clock timer of the step "${steps[index].name}" that is still set when this run ends will fire in a later run, and its results will be late for the step "${maker.name}", which this run closes. Set source.time.atEnd to keep, or use event timers.`,
  ]
}

function schemaWarnings(plan: Plan): string[] {
  const ends = [
    plan.reading,
    ...Object.values(plan.readings),
    ...plan.datasets.map(each => each.reading),
    ...plan.sinks,
  ]
  const texts = [...ends.flatMap(end => [end.schema, end.keySchema]), ...stepsOf(plan).map(step => step.outputSchema)]
  return [...new Set(texts.flatMap(text => (text && languageOfText(text).caveatIn?.(text)) || []))]
}

/** What is allowed, but is probably a mistake. */
export function warningsOf(plan: Plan): string[] {
  const { settings, stages, range } = plan
  const maker = range && stepsOf(plan).find(step => step.groups?.makesResults)
  const ofSources = maker ? stages.flatMap(stage => fieldWarnings(stage, maker)) : []
  const ofStages = stages.flatMap(({ steps, tables }) => {
    const modules = allSteps(steps).filter(step => step.module)
    const lastOwn = modules.findLastIndex(step => !step.module?.builtIn)
    const setsKey = modules.find((step, index) => step.module?.builtIn === 'set-key' && index < lastOwn)
    const rekeys = setsKey && settings.source.topics && tables.some(table => !table.step)
    return [...(rekeys ? [rekeyWarning(setsKey.name)] : []), ...(range ? cutWarnings(steps[0], range) : [])]
  })
  return [...ofStages, ...ofSources, ...keySchemaWarnings(plan), ...clockTimerWarnings(plan), ...schemaWarnings(plan)]
}
