import type { Edge } from '../../config/plan/graph.js'
import type { Plan } from '../../config/plan/plan.js'
import type { RepartitionHead, Stage, StageEdge } from '../../config/plan/stage.js'
import { exitOfTombstones } from '../../config/plan/stage.js'
import type { Content } from '../../model/content.js'
import type { Step } from '../../steps/contract/row.js'
import { kindNamed } from '../../steps/kinds.js'
import type { Entrance, Flow, FlowNode } from '../../steps/runtime/flow.js'

/** The steps of one stage, as a worker runs them. */
export class StageProgram implements Flow {
  readonly nodes: FlowNode[]
  readonly forks: boolean
  /** The exits: a sender for each edge to a later stage, and the sinks. */
  readonly senders: Map<StageEdge, FlowNode>
  readonly sinks: FlowNode = { step: undefined, readers: [] }
  /** The exit of the tombstones that go around the steps. */
  readonly tombstoneExit: FlowNode
  readonly steps: Step[]

  /** `built` has each step of the graph, by its node's id. */
  constructor(plan: Plan, stage: Stage, built: Map<number, Step>) {
    const { head, body, outputs, toSinks } = stage
    const own = new Map(
      [head.node, ...body.map(node => node.id)].map((id): [number, FlowNode] => [
        id,
        { step: built.get(id), readers: [] },
      ]),
    )
    const connect = (edges: Edge[], reader: FlowNode): FlowNode => {
      for (const { from } of edges) own.get(from)?.readers.push(reader)
      return reader
    }
    const senderOf = (edge: StageEdge): FlowNode => {
      const { step } = plan.stages[edge.receiver].head as RepartitionHead
      return connect([edge], { step: kindNamed(step.kind).sender?.(step, edge.side), readers: [] })
    }
    for (const { id, inputs } of body) connect(inputs, own.get(id) as FlowNode)
    this.senders = new Map(outputs.map(edge => [edge, senderOf(edge)]))
    this.nodes = [...own.values(), ...this.senders.values(), connect(toSinks, this.sinks)]
    this.forks = this.nodes.some(node => node.readers.length > 1)
    this.steps = this.nodes.flatMap(node => node.step ?? [])
    const exit = exitOfTombstones(stage)
    this.tombstoneExit = exit === 'sinks' ? this.sinks : (this.senders.get(exit) as FlowNode)
  }

  /** Where a record enters the stage. Undefined if the record names a step that the stage no longer has. */
  entranceOf(content: Content): Entrance | undefined {
    if (!('step' in content)) return { node: this.nodes[0], areResults: false }
    const isNamed = ({ step }: FlowNode): boolean => step?.name === content.step
    const node =
      content.kind === 'set-aside'
        ? [...this.senders].find(([edge, sender]) => isNamed(sender) && edge.side === content.side)?.[1]
        : this.nodes.find(each => isNamed(each) && each.step?.schedule)
    return node && { node, areResults: content.kind === 'result' }
  }
}

/** Whether two records enter their stage at the same place. */
export function entersAlike(a: Content, b: Content): boolean {
  if (!('step' in a && 'step' in b)) return !('step' in a || 'step' in b)
  return a.kind === b.kind && a.step === b.step && ('side' in a && a.side) === ('side' in b && b.side)
}
