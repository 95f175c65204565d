import { messageOf } from '../../common/errors.js'
import type { KeyPath, SettingsSource } from '../../common/settings/source.js'
import { stringifyJson } from '../../formats/json/stringify.js'
import { DEFAULT_SINK, SOURCE_STEP, sinkStep } from '../../model/piece.js'
import { allSteps, type Compiler, type StepPlan } from '../../steps/contract/kind.js'
import { keysOf, STEP_KINDS, type StepSettings } from '../../steps/kinds.js'
import type { Settings } from '../schema.js'
import { compileSchema } from './schemas.js'

/** The compiled steps of the main line, and of each of `sources`. A branch still holds its own steps. */
export interface Lines {
  main: StepPlan[]
  sources: Map<string, StepPlan[]>
}

/** Some steps, each followed by the steps that it holds as a route or as a branch. */
const everyStepIn = (steps: StepPlan[]): StepPlan[] =>
  allSteps(steps).flatMap(step => [step, ...everyStepIn(step.branch?.steps ?? [])])

const isInRoute = (at: KeyPath): boolean =>
  at.some((key, depth) => key === 'route' && typeof at[depth - 1] === 'number')

class StepCompiler {
  readonly places = new Map<StepPlan, KeyPath>()

  constructor(
    private readonly file: SettingsSource,
    private readonly modules: Compiler['modules'],
    private readonly sinks: string[],
  ) {}

  readonly list = async (steps: unknown[], at: KeyPath): Promise<StepPlan[]> => {
    const plans: StepPlan[] = []
    for (const [index, step] of steps.entries()) plans.push(...(await this.one(step as StepSettings, [...at, index])))
    return plans
  }

  /** Gives each step that has no name its kind's or its module's, with a number if that is taken. */
  name(steps: StepPlan[]): void {
    const taken = new Set([SOURCE_STEP, ...this.sinks.map(sinkStep)])
    const given = new Set(steps.map(step => step.name))
    for (const step of steps) {
      const base = step.defaultName ?? step.kind
      if (taken.has(step.name))
        this.file.report(
          [...(this.places.get(step) ?? []), 'name'],
          `"${step.name}" is taken. Each step needs a name of its own.`,
        )
      for (let count = 1; !step.name; count++) {
        const name = count === 1 ? base : `${base}-${count}`
        if (!taken.has(name) && !given.has(name)) step.name = name
      }
      taken.add(step.name)
    }
  }

  private readonly json = (at: KeyPath, value: unknown): string => {
    try {
      return stringifyJson(value)
    } catch (error) {
      this.file.report(at, messageOf(error))
      return 'null'
    }
  }

  private async one(step: StepSettings, at: KeyPath): Promise<StepPlan[]> {
    const { file, sinks, modules, json, list } = this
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
    this.check(plan, at)
    this.places.set(plan, at)
    return [plan]
  }

  private check({ name, kind, stateSettings, branch, reads, outputSchema }: StepPlan, at: KeyPath): void {
    const { file } = this
    if (isInRoute(at) && (stateSettings || branch || reads))
      file.report(
        at,
        `${stateSettings ? 'keeps state' : `is a ${kind}`}, so it cannot stand in a route. In place of the route, use a branch that starts with a filter.`,
      )
    if (branch && outputSchema)
      file.report([...at, 'outputSchema'], 'does not apply to a branch. Give it to the branch’s last step.')
    if (!stateSettings) return
    if (!name && !file.has([...at, 'name']))
      file.report(at, 'keeps state, so it needs a "name" for that state to belong to')
    if (name && !/^[\w.-]+$/.test(name))
      file.report([...at, 'name'], 'names internal topics, so use letters, digits, ".", "_" and "-" only')
  }
}

export async function compileSteps(
  file: SettingsSource,
  modules: Compiler['modules'],
  { steps, sources, sinks }: Settings,
): Promise<Lines> {
  const compiler = new StepCompiler(file, modules, [DEFAULT_SINK, ...Object.keys(sinks)])
  const lines: Lines = { main: await compiler.list(steps, ['steps']), sources: new Map() }
  for (const [name, source] of Object.entries(sources))
    lines.sources.set(name, await compiler.list(source.steps, ['sources', name, 'steps']))
  compiler.name(everyStepIn([lines.main, ...lines.sources.values()].flat()))
  return lines
}
