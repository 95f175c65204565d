/** What follows from a plan for the way that its records are handled. */

import type { FieldUse } from '../../formats/json/projection.js'
import { allSteps } from '../../steps/kind.js'
import { type JsonPath, type Plan, stepsOf } from './plan.js'

/** Whether records can be read as just the fields in use, and written as changes to their own bytes. */
export function chooseJsonPath({ reading, sinks }: Plan, uses: FieldUse[] | string): JsonPath {
  const general = (why: string): JsonPath => ({ kind: 'general', why })
  if (reading.format !== 'json') return general('the source is not JSON')
  if (reading.schema) return general('the source has a schema')
  for (const { name, format, schema } of sinks) {
    if (format !== 'json') return general(`the sink "${name}" is not JSON`)
    if (schema) return general(`the sink "${name}" has a schema`)
  }
  if (typeof uses === 'string') return general(uses)
  // Such names would be matched against bytes that cannot spell them.
  if (uses.some(use => use.path.some(name => !name.isWellFormed() || name.includes('\ufffd'))))
    return general('a field’s name is not valid Unicode')
  return { kind: 'fields', uses }
}

/** Why a tombstone cannot simply go around the steps to the default sink, if it cannot. */
export function tombstoneRefusal(plan: Plan): string | undefined {
  const { settings, sinks } = plan
  if (settings.source.tombstones !== undefined) return undefined
  const setsKey = stepsOf(plan).some(step => step.module?.builtIn === 'set-key')
  const why = setsKey
    ? 'set-key changes keys'
    : sinks.length > 1
      ? 'there are several sinks'
      : sinks[0].directory && 'the sink is a directory'
  return why
    ? `a tombstone cannot pass as it is, because ${why}. Set source.tombstones to pass, drop or transform.`
    : undefined
}

export const rekeyWarning = (step: string): string =>
  `the step "${step}" changes keys before a step that can use a table. Each input partition has its own part of a table, so the entries for one new key may be split among several. Write the records to a topic first, and use the table in a second pipeline.`

/** What is allowed, but is probably a mistake. */
export function warningsOf({ settings, stages }: Plan): string[] {
  return stages.flatMap(({ steps, tables }) => {
    const modules = allSteps(steps).filter(step => step.module)
    const lastOwn = modules.findLastIndex(step => !step.module?.builtIn)
    const setsKey = modules.find((step, index) => step.module?.builtIn === 'set-key' && index < lastOwn)
    return setsKey && settings.source.topics && tables.length > 0 ? [rekeyWarning(setsKey.name)] : []
  })
}
