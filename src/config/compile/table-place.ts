/** Finds the stage that a table of the user's belongs to. */

import type { SettingsSource } from '../../common/settings/source.js'
import { suggest } from '../../common/text/suggest.js'
import type { StepPlan } from '../../steps/contract/kind.js'
import { allSteps } from '../../steps/contract/kind.js'
import type { Graph, StepNode } from '../plan/graph.js'
import { followsMerge, stepNodesOf } from '../plan/graph.js'
import type { Stage } from '../plan/stage.js'
import { NO_STATE_AFTER_MERGE } from './graph.js'

const holds = ({ step }: StepNode, test: (step: StepPlan) => unknown): boolean => allSteps([step]).some(test)

/** A guess from the text of the code, for a table that does not name its `step`. `before` is a pattern for what comes before the name. */
function naming(nodes: StepNode[], table: string, before: string): StepNode[] {
  const pattern = new RegExp(`${before}["'\`]${table.replaceAll('.', '\\.')}["'\`]`)
  return nodes.filter(node =>
    holds(node, step => step.module && pattern.test(`${step.module.code}${(step as { params?: string }).params}`)),
  )
}

/** The steps with the user's code; or, if those do not all have one place for a table, the steps whose code names the table. */
function likelyUsers(graph: Graph, table: string, stageOf: (node: StepNode) => Stage): StepNode[] {
  const coded = stepNodesOf(graph).filter(node => holds(node, step => step.module && !step.module.builtIn))
  const unmerged = coded.filter(node => !followsMerge(graph, node))
  if (new Set(coded.map(stageOf)).size <= 1 && unmerged.length === coded.length) return coded
  const guesses = [
    naming(coded, table, 'table\\(\\s*'),
    naming(unmerged, table, ''),
    naming(coded, table, ''),
    unmerged,
  ]
  return guesses.find(found => found.length > 0) ?? coded
}

/** Undefined if no step can use the table. */
export function stageOfTable(
  file: SettingsSource,
  graph: Graph,
  { name, step }: { name: string; step: string | undefined },
  stageOf: (node: StepNode) => Stage,
): Stage | undefined {
  const at = ['tables', name]
  const nodes = stepNodesOf(graph)
  const users =
    step === undefined
      ? likelyUsers(graph, name, stageOf)
      : nodes.filter(node => holds(node, each => each.name === step))
  const merged = users.find(node => followsMerge(graph, node))
  if (step !== undefined && users.length === 0) {
    const names = allSteps(nodes.map(node => node.step)).map(each => each.name)
    file.report([...at, 'step'], `no step named "${step}". ${suggest(step, names)}`)
  } else if (merged) file.report(at, `the step "${merged.step.name}" cannot use a table, since ${NO_STATE_AFTER_MERGE}`)
  else if (new Set(users.map(stageOf)).size > 1)
    file.report(
      at,
      'a table belongs to one stage, but steps on both sides of a repartition, or of different sources, may use this one. Give each side its own table, or name the step that uses it with "step".',
    )
  return users[0] && stageOf(users[0])
}
