/** Finds the paths of `mask` and `remove` steps that a known schema lacks. */

import { formatPath } from '../../api/fields.js'
import { type Plan, stepsOf } from '../../config/plan/plan.js'
import { languageOf, loadSchema, openRegistry, usesRegistry } from '../../formats/kinds.js'
import { mayHave } from '../../formats/types/value-type.js'
import type { StepPlan } from '../../steps/contract/kind.js'

/** What is known of the records at some point of the steps. */
interface Shape {
  name: string
  mayHave(path: readonly string[]): boolean
}

async function shapeOf(name: string, text: string | undefined): Promise<Shape | undefined> {
  const schema = await loadSchema(text)
  return schema && { name, mayHave: path => mayHave(schema.valueType, path) }
}

async function sourceShape({ reading, settings, registry: given }: Plan, offline: boolean): Promise<Shape | undefined> {
  const { columns } = reading.csv
  if (reading.schema) return shapeOf('source.schema', reading.schema)
  if (columns) return { name: 'source.csv.columns', mayHave: ([name]) => columns.includes(name) }
  const registry = offline || !usesRegistry(reading) || !reading.onTopic ? undefined : await openRegistry(given)
  const schemas = await Promise.all(
    (settings.source.topics ?? []).map(topic =>
      registry?.versionOf(`${topic}-value`, 'latest', languageOf(reading.format)),
    ),
  )
  if (!registry || schemas.length === 0 || schemas.includes(undefined)) return undefined
  return {
    name: 'the source’s latest schema',
    mayHave: path => schemas.some(schema => schema && mayHave(schema.valueType, path)),
  }
}

/** The shape after a step that has no `outputSchema`. It is unknown after any step that can make fields as it likes. */
function after(step: StepPlan, shape: Shape | undefined): Shape | undefined {
  const { makes } = step
  if (!shape || !makes) return undefined
  const isMade = (path: readonly string[]): boolean =>
    makes.some(made => made.every((name, depth) => name === (path[depth] ?? name)))
  return { ...shape, mayHave: path => isMade(path) || shape.mayHave(path) }
}

export async function findUnknownPaths(plan: Plan, offline: boolean): Promise<string[]> {
  const warnings: string[] = []
  const walk = async (steps: StepPlan[], start: Shape | undefined): Promise<void> => {
    let shape = start
    for (const step of steps) {
      for (const path of step.hides ?? [])
        if (shape?.mayHave(path) === false)
          warnings.push(
            `${step.where}: ${shape.name} has no field ${formatPath(path)}. If that is misspelt, the field you meant will reach the output unchanged.`,
          )
      for (const branch of step.branches ?? []) await walk(branch.steps, shape)
      shape = (await shapeOf(`the outputSchema of "${step.name}"`, step.outputSchema)) ?? after(step, shape)
    }
  }
  if (stepsOf(plan).some(step => step.hides))
    await walk(
      plan.stages.flatMap(stage => stage.steps),
      await sourceShape(plan, offline),
    )
  return warnings
}
