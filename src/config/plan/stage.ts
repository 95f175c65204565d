/** A stage is a part of the graph that runs with no repartition. Each of a stage's partitions is a task. */

import type { Grouping, StepPlan } from '../../steps/contract/kind.js'
import type { TimeSettings } from '../schema.js'
import type { Edge, StepNode } from './graph.js'

/** A table of the user's, or other state that is stored as a table. */
export interface TablePlan {
  name: string
  /** The table's changelog. With a directory source there is none. */
  topic?: string
  /** Set if the table is this step's own state. */
  step?: string
  ttlMs?: number
  /** Set if the table holds the times of the writes to the table with this name. */
  timesOf?: string
}

/** A source's `time`, with its durations in milliseconds. `key` is its path in the pipeline file. */
export type TimePlan = TimeSettings & { key: string; graceMs: number; maxAheadMs: number; idleAfterMs: number }

export interface SourceHead {
  kind: 'source'
  node: number
  /** Set if the pipeline has event time. */
  time?: TimePlan
  /** Where the source's `directory` and `topicPattern` are in the file. */
  directoryWhere: string
  patternWhere: string
}

export interface RepartitionHead {
  kind: 'repartition'
  node: number
  /** The step that groups. Its receiver runs here, and its sender runs in each stage that feeds this one. */
  step: StepPlan & { groups: Grouping }
  /** The internal topic. From directories there is no topic, and this is only a name for the records on their way. */
  topic: string
}

/** An edge of the graph that crosses a repartition. After a merge, one edge of the graph leaves several stages. */
export interface StageEdge extends Edge {
  /** The indexes of the two stages. */
  sender: number
  receiver: number
}

export interface Stage {
  index: number
  /** The name of the head: a source's, or a grouping step's. */
  name: string
  /** Where the stage's records come from. */
  head: SourceHead | RepartitionHead
  /** The steps after the head, in the graph's order. */
  body: StepNode[]
  /** The edges from earlier stages. A stage that reads a source has none. */
  inputs: StageEdge[]
  /** The edges to later stages, and to the sinks. */
  outputs: StageEdge[]
  toSinks: Edge[]
  /** The state of each of the stage's tasks. A stateless stage has none. */
  tables: TablePlan[]
  /** Any worker may take a task's batches, since their order does not matter until they are written. */
  spread: boolean
}

export const readsSource = (stage: Stage): stage is Stage & { head: SourceHead } => stage.head.kind === 'source'

/** A stage that feeds no other. A bounded run is over when every such stage has ended it. */
export const isLastStage = ({ outputs }: Stage): boolean => outputs.length === 0

export const repartitionTopicOf = ({ head }: Stage): string | undefined =>
  head.kind === 'repartition' ? head.topic : undefined

export const groupingOf = ({ head }: Stage): Grouping | undefined =>
  head.kind === 'repartition' ? head.step.groups : undefined

export const sourceTimeOf = ({ head }: Stage): TimePlan | undefined => (head.kind === 'source' ? head.time : undefined)

/** The step at the head, if there is one, and the steps after it. The steps in the arms of routes are left out. */
export const stepsIn = ({ head, body }: Stage): StepPlan[] => [
  ...(head.kind === 'repartition' ? [head.step] : []),
  ...body.map(node => node.step),
]

/** Whether a stage's input may gain partitions. Only a `repartition` step by itself keeps nothing by a key that Millrace has hashed. */
export const mayGrow = (stage: Stage): boolean =>
  readsSource(stage) || (groupingOf(stage)?.setsKey === true && stage.tables.length === 1)

/** The path of a source's settings in the pipeline file. */
export const sourceKeyOf = ({ index, name }: Stage): string => (index === 0 ? 'source' : `sources.${name}`)

/** The way out that a tombstone takes as it goes around a stage's steps. It follows its own line, and enters no branch. */
export function exitOfTombstones({ head, body, outputs, toSinks }: Stage): StageEdge | 'sinks' {
  for (let at = head.node; ; ) {
    const goesOn = ({ from, entersBranch }: Edge): boolean => from === at && !entersBranch
    const next = body.find(node => node.inputs.some(goesOn))
    if (toSinks.some(goesOn) || !next) return outputs.find(goesOn) ?? 'sinks'
    at = next.id
  }
}
