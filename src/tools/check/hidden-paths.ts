/** Finds the paths of `mask` and `remove` steps that a known schema lacks. */

import { formatPath } from '../../api/fields.js'
import { follow } from '../../config/plan/graph.js'
import { type Plan, sourceOf, stepsOf } from '../../config/plan/plan.js'
import type { Stage } from '../../config/plan/stage.js'
import { sourceKeyOf } from '../../config/plan/stage.js'
import { languageOf, loadSchema, openRegistry, usesRegistry } from '../../formats/kinds.js'
import { mayHave } from '../../formats/types/value-type.js'
import type { StepPlan } from '../../steps/contract/kind.js'

/** What is known of the records at some point of the steps. */
interface KnownFields {
  name: string
  mayHave(path: readonly string[]): boolean
}

async function fieldsOf(name: string, text: string | undefined): Promise<KnownFields | undefined> {
  const schema = await loadSchema(text)
  return schema && { name, mayHave: path => mayHave(schema.valueType, path) }
}

async function sourceFields(plan: Plan, stage: Stage, offline: boolean): Promise<KnownFields | undefined> {
  const { reading, topics = [] } = sourceOf(plan, stage)
  const [key, { columns }] = [sourceKeyOf(stage), reading.csv]
  if (reading.schema) return fieldsOf(`${key}.schema`, reading.schema)
  if (columns) return { name: `${key}.csv.columns`, mayHave: ([name]) => columns.includes(name) }
  const registry = offline || !usesRegistry(reading) || !reading.onTopic ? undefined : await openRegistry(plan.registry)
  const schemas = await Promise.all(
    topics.map(topic => registry?.versionOf(`${topic}-value`, 'latest', languageOf(reading.format))),
  )
  if (!registry || schemas.length === 0 || schemas.includes(undefined)) return undefined
  return {
    name: 'the source’s latest schema',
    mayHave: path => schemas.some(schema => schema && mayHave(schema.valueType, path)),
  }
}

/** After a merge, a record may have the fields of either input. */
function either([first, second]: (KnownFields | undefined)[]): KnownFields | undefined {
  return (
    first &&
    second && {
      name: `${first.name}, like ${second.name},`,
      mayHave: path => first.mayHave(path) || second.mayHave(path),
    }
  )
}

/** The fields after a step that has no `outputSchema`. They are unknown after any step that can make fields as it likes. */
function after(step: StepPlan, fields: KnownFields | undefined): KnownFields | undefined {
  const { makes } = step
  if (!fields || !makes) return undefined
  const isMade = (path: readonly string[]): boolean =>
    makes.some(made => made.every((name, depth) => name === (path[depth] ?? name)))
  return { ...fields, mayHave: path => isMade(path) || fields.mayHave(path) }
}

export async function findUnknownPaths(plan: Plan, offline: boolean): Promise<string[]> {
  if (!stepsOf(plan).some(step => step.hides)) return []
  const warnings: string[] = []
  const walk = async (steps: StepPlan[], start: KnownFields | undefined): Promise<KnownFields | undefined> => {
    let fields = start
    for (const step of steps) {
      for (const path of step.hides ?? [])
        if (fields?.mayHave(path) === false)
          warnings.push(
            `${step.where}: ${fields.name} has no field ${formatPath(path)}. If that is misspelt, the field you meant will reach the output unchanged.`,
          )
      for (const arm of step.arms ?? []) await walk(arm.steps, fields)
      fields = (await fieldsOf(`the outputSchema of "${step.name}"`, step.outputSchema)) ?? after(step, fields)
    }
    return fields
  }
  const ends = follow<Promise<KnownFields | undefined>>(plan.graph, async (node, inputs) => {
    if (node.kind === 'source')
      return sourceFields(plan, plan.stages.find(stage => stage.head.node === node.id) as Stage, offline)
    const known = await Promise.all(inputs)
    return walk([node.step], known.length > 1 ? either(known) : known[0])
  })
  await Promise.all(ends)
  return warnings
}
