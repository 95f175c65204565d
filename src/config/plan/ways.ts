import { DEFAULT_SINK } from '../../model/piece.js'
import type { StepPlan } from '../../steps/contract/kind.js'
import type { SourceNode } from './graph.js'
import { follow } from './graph.js'
import type { Plan } from './plan.js'

/** One way that records can take to a sink, as far as the file shows. */
export interface Way {
  sink: string
  source: SourceNode
  /** The steps on the way, with only one arm of each route. */
  steps: StepPlan[]
}

/** A pipeline with many routes has too many ways to list, so the ways that differ only in stateless steps with no schema count as one. */
const traitsOf = ({ sink, source, steps }: Way): string =>
  JSON.stringify([
    sink,
    source.id,
    steps
      .filter(step => step.groups || step.outputSchema || step.findsSchemas || step.module?.builtIn === 'set-key')
      .map(step => step.name),
  ])

function waysThrough(step: StepPlan, before: Way[]): Way[] {
  const inArms = step.arms?.flatMap(arm => arm.steps.reduce((ways, each) => waysThrough(each, ways), before))
  const ways = inArms ? [...inArms, ...(step.arms?.at(-1)?.when ? before : [])] : before
  const after = ways.map(way => {
    // A window's results are new records, for which no sink has been named.
    const sink = step.groups?.makesResults && !step.reads ? DEFAULT_SINK : (step.sink ?? way.sink)
    return { ...way, sink, steps: [...way.steps, step] }
  })
  return [...new Map(after.map(way => [traitsOf(way), way])).values()]
}

/** `visit` is given each step of the graph, with the ways that lead to it. */
export const waysOf = ({ graph }: Pick<Plan, 'graph'>, visit?: (step: StepPlan, ways: Way[]) => void): Way[] =>
  follow<Way[]>(graph, (node, inputs) => {
    if (node.kind === 'source') return [{ sink: DEFAULT_SINK, source: node, steps: [] }]
    visit?.(node.step, inputs.flat())
    return waysThrough(node.step, inputs.flat())
  }).flat()

/** The ways that may end in a sink. The user's code may name any sink, so a sink that no step names may be at the end of any way. */
export function waysTo(plan: Plan, sink: string): Way[] {
  const ways = waysOf(plan)
  const own = ways.filter(way => way.sink === sink)
  return own.length > 0 || sink === DEFAULT_SINK ? own : ways
}
