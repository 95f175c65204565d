import { basename, extname } from 'node:path'
import { parsePath } from '../api/fields.js'
import { oneOf } from '../config/rules.js'
import { STEP_KINDS, type StepSettings } from '../config/schema.js'
import type { KeyPath, YamlFile } from '../config/yaml-file.js'
import { stringifyJson } from '../formats/json/stringify.js'
import { messageOf } from '../model/errors.js'
import { SOURCE_STAGE, sinkStage } from '../model/piece.js'
import { suggest } from '../text/suggest.js'
import { compileExpression } from './expressions.js'
import type { Modules } from './modules.js'
import type { StepPlan } from './plan.js'
import { compileSchema } from './schemas.js'

const namesIn = (steps: StepSettings[]): string[] =>
  steps.flatMap(step => [
    ...(step.name ? [step.name] : []),
    ...(step.route ?? []).flatMap(branch => namesIn(branch.steps)),
  ])

export async function compileSteps(
  file: YamlFile,
  modules: Modules,
  all: StepSettings[],
  sinks: string[],
): Promise<StepPlan[]> {
  const taken = new Set([SOURCE_STAGE, ...sinks.map(sinkStage)])
  const given = new Set(namesIn(all))

  function nameOf(step: StepSettings, at: KeyPath): string {
    const base = step.transformer
      ? basename(step.transformer, extname(step.transformer))
      : (STEP_KINDS.find(kind => kind in step) ?? 'step')
    let name = step.name ?? base
    if (step.name && taken.has(name))
      file.report([...at, 'name'], `"${name}" is taken. Each step needs a name of its own.`)
    for (let count = 2; !step.name && (taken.has(name) || given.has(name)); count++) name = `${base}-${count}`
    taken.add(name)
    return name
  }

  function json(at: KeyPath, value: unknown): string {
    try {
      return stringifyJson(value)
    } catch (error) {
      file.report(at, messageOf(error))
      return 'null'
    }
  }

  async function branchesOf(route: NonNullable<StepSettings['route']>, at: KeyPath) {
    const branches = []
    for (const [index, { when, steps }] of route.entries()) {
      if (when === undefined && index < route.length - 1 && !file.has([...at, index, 'when'])) {
        file.report([...at, index], 'a branch with no "when" takes all that is left, so it must come last')
      }
      const test = when === undefined ? undefined : compileExpression(file, [...at, index, 'when'], when)
      branches.push({ when: test, steps: await list(steps, [...at, index, 'steps']) })
    }
    return branches
  }

  async function one(step: StepSettings, at: KeyPath): Promise<StepPlan | undefined> {
    oneOf(file, at, step, STEP_KINDS)
    const { transformer, code, sql, route, filter, set, compute, remove, to } = step
    const outputSchema = await compileSchema(file, [...at, 'outputSchema'], step.outputSchema)
    const common = { name: nameOf(step, at), where: file.where(at), outputSchema }
    const params = step.params === undefined ? undefined : json([...at, 'params'], step.params)
    const outageWhen =
      step.outageWhen === undefined
        ? undefined
        : compileExpression(file, [...at, 'outageWhen'], step.outageWhen, ['error'])
    if (transformer !== undefined)
      return {
        ...common,
        kind: 'transformer',
        params,
        outageWhen,
        module: await modules.named([...at, 'transformer'], transformer),
      }
    if (code !== undefined)
      return { ...common, kind: 'code', params, outageWhen, module: await modules.code([...at, 'code'], code) }
    for (const key of ['params', 'outageWhen'] as const)
      if (step[key] !== undefined && STEP_KINDS.some(kind => kind in step))
        file.report([...at, key], 'applies only to a transformer or code')
    if (sql !== undefined) return { ...common, kind: 'sql', query: sql, where: file.where([...at, 'sql']) }
    if (route) return { ...common, kind: 'route', branches: await branchesOf(route, [...at, 'route']) }
    if (filter !== undefined)
      return { ...common, kind: 'filter', test: compileExpression(file, [...at, 'filter'], filter) }
    if (set)
      return {
        ...common,
        kind: 'set',
        fields: Object.entries(set).map(([path, value]) => [parsePath(path), json([...at, 'set', path], value)]),
      }
    if (compute) {
      const entries = Object.entries(compute)
      return {
        ...common,
        kind: 'compute',
        fields: entries.map(([path, text]) => [
          parsePath(path),
          compileExpression(file, [...at, 'compute', path], text),
        ]),
      }
    }
    if (remove) return { ...common, kind: 'remove', paths: [remove].flat().map(parsePath) }
    if (to === undefined) return undefined
    if (!sinks.includes(to)) file.report([...at, 'to'], `no sink named "${to}". ${suggest(to, sinks)}`)
    return { ...common, kind: 'to', sink: to }
  }

  async function list(steps: StepSettings[], at: KeyPath): Promise<StepPlan[]> {
    const plans: (StepPlan | undefined)[] = []
    for (const [index, step] of steps.entries()) plans.push(await one(step, [...at, index]))
    return plans.filter(plan => plan !== undefined)
  }

  return list(all, ['steps'])
}
