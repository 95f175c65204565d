/** What follows from a plan for the way that its records are handled. */

import { parsePath } from '../../api/fields.js'
import { isoOf } from '../../common/time.js'
import type { FieldUse } from '../../formats/json/projection.js'
import { allSteps, type StepPlan } from '../../steps/kind.js'
import { Spans } from '../../steps/window/spans.js'
import { type JsonPath, type Plan, type Stage, sourceOf, stepsOf } from './plan.js'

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
  const naming = stage.next ? [] : plan.sinks.flatMap(sink => sink.topicOf ?? [])
  if (naming.some(expression => !expression.fields)) return general('a sink’s topicFrom uses the whole value')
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
        : sinks[0].directory && 'the sink is a directory'
  return why
    ? `a tombstone (a record with a null value) cannot be forwarded unchanged, because ${why}. Set ${stage.index === 0 ? 'source' : `sources.${stage.name}`}.tombstones to pass, drop or transform.`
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

/** What is allowed, but is probably a mistake. */
export function warningsOf({ settings, stages, range }: Plan): string[] {
  return stages.flatMap(({ steps, tables }) => {
    const modules = allSteps(steps).filter(step => step.module)
    const lastOwn = modules.findLastIndex(step => !step.module?.builtIn)
    const setsKey = modules.find((step, index) => step.module?.builtIn === 'set-key' && index < lastOwn)
    const rekeys = setsKey && settings.source.topics && tables.some(table => !table.step)
    return [...(rekeys ? [rekeyWarning(setsKey.name)] : []), ...(range ? cutWarnings(steps[0], range) : [])]
  })
}
