import { messageOf } from '../../common/errors.js'
import type { KeyPath, SettingsSource } from '../../common/settings/source.js'
import { stringifyJson } from '../../formats/json/stringify.js'
import { SOURCE_STEP, sinkStep } from '../../model/piece.js'
import { allSteps, type Compiler, type StepPlan } from '../../steps/contract/kind.js'
import { keysOf, STEP_KINDS, type StepSettings } from '../../steps/kinds.js'
import { compileSchema } from './schemas.js'

export async function compileSteps(
  file: SettingsSource,
  modules: Compiler['modules'],
  all: StepSettings[],
  sinks: string[],
): Promise<StepPlan[]> {
  const places = new Map<StepPlan, KeyPath>()

  function json(at: KeyPath, value: unknown): string {
    try {
      return stringifyJson(value)
    } catch (error) {
      file.report(at, messageOf(error))
      return 'null'
    }
  }

  async function one(step: StepSettings, at: KeyPath): Promise<StepPlan[]> {
    file.requireOneOf(
      at,
      step,
      STEP_KINDS.map(kind => kind.name),
    )
    const outputSchema = await compileSchema(file, [...at, 'outputSchema'], step.outputSchema)
    const kind = STEP_KINDS.find(each => each.name in step)
    if (!kind) return []
    for (const key of Object.keys(step)) {
      const owners = STEP_KINDS.filter(each => each.name !== key && keysOf(each).includes(key))
      if (owners.length > 0 && !owners.includes(kind))
        file.report([...at, key], `applies only to a ${owners.map(each => each.name).join(' or ')}`)
    }
    const own = await kind.compile(step, { file, at, sinks, modules, json, steps: list })
    const plan: StepPlan = { kind: kind.name, name: step.name ?? '', where: file.where(at), outputSchema, ...own }
    if (plan.stateShape && at.length > 2)
      file.report(at, 'keeps state, so it must stand at the top level, and not in a route')
    if (plan.stateShape && !step.name && !file.has([...at, 'name']))
      file.report(at, 'keeps state, so it needs a "name" for that state to belong to')
    if (plan.stateShape && step.name && !/^[\w.-]+$/.test(step.name))
      file.report([...at, 'name'], 'names internal topics, so use letters, digits, ".", "_" and "-" only')
    places.set(plan, at)
    return [plan]
  }

  async function list(steps: unknown[], at: KeyPath): Promise<StepPlan[]> {
    const plans: StepPlan[] = []
    for (const [index, step] of steps.entries()) plans.push(...(await one(step as StepSettings, [...at, index])))
    return plans
  }

  const plans = await list(all, ['steps'])
  const taken = new Set([SOURCE_STEP, ...sinks.map(sinkStep)])
  const given = new Set(allSteps(plans).map(step => step.name))
  for (const step of allSteps(plans)) {
    const base = step.defaultName ?? step.kind
    if (taken.has(step.name))
      file.report([...(places.get(step) ?? []), 'name'], `"${step.name}" is taken. Each step needs a name of its own.`)
    for (let count = 1; !step.name; count++) {
      const name = count === 1 ? base : `${base}-${count}`
      if (!taken.has(name) && !given.has(name)) step.name = name
    }
    taken.add(step.name)
  }
  return plans
}
