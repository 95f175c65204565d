/** What follows from a plan for the way that its records are handled. */

import { parsePath } from '../../api/fields.js'
import type { FieldUse } from '../../formats/json/projection.js'
import type { StepPlan } from '../../steps/contract/kind.js'
import { stepsAfter } from './graph.js'
import { type JsonPath, type Plan, sourceOf } from './plan.js'
import type { Stage } from './stage.js'
import { readsSource, sourceKeyOf } from './stage.js'

/** Whether records can be read as just the fields in use, and written as changes to their own bytes. */
export function chooseJsonPath(plan: Plan, stage: Stage, used: FieldUse[] | string): JsonPath {
  const general = (why: string): JsonPath => ({ kind: 'general', why })
  if (!readsSource(stage)) return general('the records have been through a repartition')
  const { reading } = sourceOf(plan, stage)
  if (reading.format !== 'json') return general('the source is not JSON')
  if (reading.schema) return general('the source has a schema')
  const sinks = stage.toSinks.length > 0 ? plan.sinks : []
  for (const { name, format, schema } of sinks) {
    if (format !== 'json') return general(`the sink "${name}" is not JSON`)
    if (schema) return general(`the sink "${name}" has a schema`)
  }
  if (typeof used === 'string') return general(used)
  const naming = sinks.flatMap(sink => sink.topicOf ?? sink.partitions.map(each => each.of))
  if (naming.some(expression => !expression.fields))
    return general('a sink’s topicFrom or partitionBy uses the whole value')
  const { field } = stage.head.time ?? {}
  const read = [...naming.flatMap(expression => expression.fields ?? []), ...(field ? [parsePath(field)] : [])]
  const uses = [...used, ...read.map(path => ({ path, read: true }))]
  // Such names would be matched against bytes that cannot spell them.
  if (uses.some(use => use.path.some(name => !name.isWellFormed() || name.includes('\ufffd'))))
    return general('a field’s name is not valid Unicode')
  return { kind: 'fields', uses }
}

function whyTombstonesCannotPass(steps: StepPlan[], { sinks }: Plan): string | undefined {
  const grouping = steps.find(step => step.groups)
  if (grouping) return `the step "${grouping.name}" groups by a key of its own`
  if (steps.some(step => step.module?.builtIn === 'set-key')) return 'set-key changes keys'
  if (sinks.length !== 1) return sinks.length > 1 ? 'there are several sinks' : 'there is no sink'
  return sinks[0].directory && 'the sink is a directory'
}

/** Why a source's tombstones cannot simply go around the steps to the default sink, if they cannot. */
export function tombstoneRefusal(plan: Plan, stage: Stage): string | undefined {
  if (!readsSource(stage) || sourceOf(plan, stage).tombstones !== undefined) return undefined
  const why = whyTombstonesCannotPass(stepsAfter(plan.graph, stage.head.node), plan)
  return (
    why &&
    `a tombstone (a record with a null value) cannot be forwarded unchanged, because ${why}. Set ${sourceKeyOf(stage)}.tombstones to ${plan.sinks.length > 0 ? 'pass, ' : ''}drop or transform.`
  )
}
