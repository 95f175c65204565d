/** The graph as its pipeline file has it, for people to read: lines of steps, some of which start branches. */

import { DEFAULT_SINK, sinkStep } from '../../model/piece.js'
import type { StepPlan } from '../../steps/contract/kind.js'
import type { Edge, Graph, GraphNode } from './graph.js'
import { stepNodesOf } from './graph.js'

export interface Line {
  steps: { step: StepPlan; branch: Line | undefined }[]
  /** The merges and joins that read the line's end by its name. */
  readers: string[]
  toSinks: boolean
}

/** The line that starts at a source's node, or in the branch of a `branch` step's node. */
export function lineFrom(graph: Graph, node: GraphNode, entersBranch = false): Line {
  const leaves = (edge: Edge | undefined): boolean => edge?.from === node.id && edge.entersBranch === entersBranch
  const next = stepNodesOf(graph).find(each => leaves(each.inputs[0]))
  if (!next) {
    const readers = stepNodesOf(graph).flatMap(each => (leaves(each.inputs[1]) ? each.step.name : []))
    return { steps: [], readers, toSinks: graph.toSinks.some(leaves) }
  }
  const rest = lineFrom(graph, next)
  const branch = next.step.kind === 'branch' ? lineFrom(graph, next, true) : undefined
  return { ...rest, steps: [{ step: next.step, branch }, ...rest.steps] }
}

export const nameOfNode = (node: GraphNode): string => (node.kind === 'source' ? node.name : node.step.name)

/** Each edge by the names of its ends. The sinks are named as the default sink's step is. */
export function namedEdgesOf({
  nodes,
  toSinks,
}: Graph): (Pick<Edge, 'side' | 'carries'> & { from: string; to: string })[] {
  const named =
    (to: string) =>
    ({ from, side, carries }: Edge) => ({ from: nameOfNode(nodes[from]), to, side, carries })
  return [
    ...nodes.flatMap(node => (node.kind === 'step' ? node.inputs.map(named(node.step.name)) : [])),
    ...toSinks.map(named(sinkStep(DEFAULT_SINK))),
  ]
}

/** A row of text for each source and each branch, such as `source → filter → the sinks`. */
export function describeLines(graph: Graph): string[] {
  const rowsOf = (start: string, { steps, readers, toSinks }: Line): string[] => {
    const names = steps.map(({ step }) => (step.reads ? `${step.name} (with ${step.reads.stream})` : step.name))
    const end = toSinks ? 'the sinks' : readers.join(' and ')
    return [
      [start, ...names, end].join(' → '),
      ...steps.flatMap(({ step, branch }) => (branch ? rowsOf(`a copy at ${step.name}`, branch) : [])),
    ]
  }
  return graph.nodes.flatMap(node => (node.kind === 'source' ? rowsOf(node.name, lineFrom(graph, node)) : []))
}
