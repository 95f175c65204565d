/** Takes a batch through the steps of one stage, which may branch and merge. */

import { countsOf, DEFAULT_SINK, sinkStep } from '../../model/piece.js'
import type { Pass, Row, Step } from '../contract/row.js'
import { StepFailure } from '../contract/row.js'
import { hasFailed, runStep, takeResults } from './run-steps.js'

export interface FlowNode {
  /** Unset for the head of a stage that reads a source, and for the sinks. */
  step: Step | undefined
  /** The nodes that take this node's rows. A node with no readers is an exit: a sender to a later stage, or the sinks. */
  readers: FlowNode[]
}

/** A stage's nodes. The head is first, and each node comes before its readers. */
export interface Flow {
  nodes: FlowNode[]
  /** Whether any node has several readers. */
  forks: boolean
}

/** Where a batch enters a flow. With `areResults`, the rows are what the node's step has given, and the step does not run on them. */
export interface Entrance {
  node: FlowNode
  areResults: boolean
}

interface Delivery {
  from: FlowNode | undefined
  rows: Row[]
}

/** An aggregate stands after all the inputs of its batch. */
export const inputIndexOf = (row: Row | undefined): number => row?.input?.index ?? Number.POSITIVE_INFINITY

/** Puts two branches' rows in the order of their inputs, so that the order is the same for any size of batch. */
function interleaved(first: Row[], second: Row[]): Row[] {
  const rows: Row[] = []
  let next = 0
  for (const row of second) {
    while (next < first.length && inputIndexOf(first[next]) <= inputIndexOf(row)) rows.push(first[next++])
    rows.push(row)
  }
  return rows.concat(first.slice(next))
}

function copiesOf(rows: Row[], reader: FlowNode): Row[] {
  return rows.map(row => {
    try {
      return row.copy()
    } catch (error) {
      throw new StepFailure(reader.step?.name ?? sinkStep(DEFAULT_SINK), 'encode_failed', error, row.input)
    }
  })
}

/**
 * One batch's way through a flow. An input that fails in one branch has no effect in any other, so its rows are withdrawn from
 * wherever they have got to. They are counted at the step that they would have entered next, or else at their last step.
 */
export class FlowRun {
  /** The rows that wait for each node; and, once an exit has run, the rows that leave by that exit. */
  private readonly waiting = new Map<FlowNode, Delivery[]>()

  constructor(
    private readonly flow: Flow,
    private readonly pass: Pass,
  ) {}

  /** Gives the rows that have reached each exit. */
  async run(input: Row[], entrance: Entrance): Promise<Map<FlowNode, Row[]>> {
    const { flow, pass, waiting } = this
    waiting.set(entrance.node, [{ from: undefined, rows: input }])
    for (const node of flow.nodes) {
      if (!node.step && node.readers.length === 0) continue
      let rows = this.rowsFor(node)
      waiting.delete(node)
      if (rows.length === 0) continue
      if (node.step && node === entrance.node && entrance.areResults) rows = takeResults(node.step, rows, pass)
      else if (node.step) rows = await runStep(node.step, rows, pass)
      this.deliver(node, rows)
    }
    return new Map(Array.from(waiting.keys(), exit => [exit, this.rowsFor(exit)]))
  }

  /** For a batch of one input that has failed at a step, or on its way out. */
  withdrawAll(failedStep: string): void {
    for (const node of this.waiting.keys()) if (node.step?.name !== failedStep) this.withdraw(node, () => true)
  }

  private deliver(node: FlowNode, rows: Row[]): void {
    if (node.readers.length === 0) this.waiting.set(node, [{ from: node, rows }])
    for (const [index, reader] of node.readers.entries()) {
      const own = index === node.readers.length - 1 ? rows : copiesOf(rows, reader)
      this.waiting.set(reader, [...(this.waiting.get(reader) ?? []), { from: node, rows: own }])
    }
  }

  private rowsFor(node: FlowNode): Row[] {
    if (this.flow.forks) this.withdraw(node, hasFailed)
    const deliveries = this.waiting.get(node)
    return deliveries ? deliveries.map(delivery => delivery.rows).reduce(interleaved) : []
  }

  private withdraw(node: FlowNode, isWithdrawn: (row: Row) => boolean): void {
    for (const delivery of this.waiting.get(node) ?? []) {
      const withdrawn = delivery.rows.filter(isWithdrawn)
      if (withdrawn.length === 0) continue
      delivery.rows = delivery.rows.filter(row => !isWithdrawn(row))
      for (const row of withdrawn) this.countWithdrawn(row, node, delivery.from)
    }
  }

  private countWithdrawn({ outgoing }: Row, node: FlowNode, from: FlowNode | undefined): void {
    const step = node.step ?? from?.step
    if (!step) return
    const counts = countsOf(this.pass.counts, step.name)
    counts.withdrawn++
    if (!node.step || outgoing?.form === 'tombstone') counts.out--
    else if (outgoing?.form === 'combined') counts.merged--
    else if (from !== node) counts.in++
  }
}
