/** A pipeline as a graph of sources and steps, before it is cut into stages. */

import type { StepPlan } from '../../steps/contract/kind.js'
import { allSteps } from '../../steps/contract/kind.js'

/** The records that flow from one node to another, or to the sinks. */
export interface Edge {
  /** The id of the node that gives the records. */
  from: number
  /** 1 for the right of a join, and otherwise 0. */
  side: number
  /** Events each stand alone. The changes of a table each replace a key's row, or delete the row. No step makes changes yet. */
  carries: 'events' | 'changes'
  /** The edge leads from a `branch` step into the branch, and not along the line that the step stands in. */
  entersBranch: boolean
}

export interface SourceNode {
  kind: 'source'
  id: number
  name: string
}

export interface StepNode {
  kind: 'step'
  id: number
  step: StepPlan
  /** The first edge comes from the line that the step stands in. A merge and a join have a second. */
  inputs: Edge[]
}

export type GraphNode = SourceNode | StepNode

export interface Graph {
  /** By id. Each node comes before the nodes that read it, and the main source is first. */
  nodes: GraphNode[]
  /** The ends of the main line, and of each stream that nothing reads. */
  toSinks: Edge[]
}

export const stepNodesOf = ({ nodes }: Graph): StepNode[] => nodes.filter(node => node.kind === 'step')

/** Every node whose records can reach the node with this id, and that node itself, in the graph's order. */
export function upstreamOf({ nodes }: Graph, id: number): GraphNode[] {
  const ids = new Set([id])
  for (const node of nodes.toReversed())
    if (node.kind === 'step' && ids.has(node.id)) for (const { from } of node.inputs) ids.add(from)
  return nodes.filter(node => ids.has(node.id))
}

/** Every step that a node's records can reach, with the steps in the arms of routes. */
export function stepsAfter(graph: Graph, id: number): StepPlan[] {
  const ids = new Set([id])
  const after = stepNodesOf(graph).filter(node => node.inputs.some(edge => ids.has(edge.from)) && ids.add(node.id))
  return allSteps(after.map(node => node.step))
}

/** The steps whose results a node's step takes, however many steps lie between. */
export const stepsBefore = (graph: Graph, node: StepNode): StepPlan[] =>
  upstreamOf(graph, node.id).flatMap(each => (each.kind === 'step' && each !== node ? each.step : []))

/** Whether a step stands between a merge and the next step that groups. Such a step runs in the stage of each of its inputs. */
export function followsMerge(graph: Graph, node: GraphNode): boolean {
  if (node.kind === 'source' || node.step.groups) return false
  return node.inputs.length > 1 || followsMerge(graph, graph.nodes[node.inputs[0].from])
}

/**
 * Works out something that holds for the records on each edge, such as their schemas. `after` is given what holds for each of a
 * node's inputs. Gives what holds for each edge to the sinks.
 */
export function follow<Fact>(graph: Graph, after: (node: GraphNode, inputs: Fact[]) => Fact): Fact[] {
  const facts: Fact[] = []
  for (const node of graph.nodes)
    facts.push(after(node, node.kind === 'step' ? node.inputs.map(edge => facts[edge.from]) : []))
  return graph.toSinks.map(edge => facts[edge.from])
}

/** For each edge to the sinks: the user's own code in the last step, which may write the results itself in place of a sink. */
export const lastCodeOf = ({ nodes, toSinks }: Graph): StepPlan[][] =>
  toSinks.map(({ from }) => {
    const node = nodes[from]
    return allSteps(node.kind === 'step' ? [node.step] : []).filter(({ module }) => module && !module.builtIn)
  })
