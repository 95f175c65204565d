/** The records by which watermarks cross a repartition. core/time/collector.ts tells how they travel. */

import type { InputWatermarks, Upstream } from './time.js'

/** Where some tasks stand in time: one task in a report, and all the tasks that feed a stage in a broadcast. */
interface Standing extends Omit<Upstream, 'offset'> {
  run: number
  watermark: number
  greatestTime: number
  slowestPartition?: string
  isIdle?: boolean
  /** All of the run's input has been sent. */
  hasEnded?: boolean
}

/** From a task to partition 0 of a stage that the task feeds. */
export interface Report extends Standing {
  /** The sender's stage, the side of a join that it feeds, and which of how many tasks it is. */
  from: { stage: string; side: number; partition: number; tasks: number }
  /** Set if the task's sources have been found empty since its last such report committed: how long after that commit. */
  quietMs?: number
  /** The receiving stage need not wait for the task during the rest of the run. */
  isExhausted?: boolean
}

/** From partition 0 of a stage to the stage's other partitions. */
export interface Broadcast extends Standing, Upstream {}

/** What partition 0 of a stage keeps of the reports that it has read. Each sender is an input, named by the number of its edge and by its partition. */
export interface CollectedReports extends InputWatermarks {
  /** For each edge into the stage, once a task on that edge has reported: the sending stage, and how many tasks it has. */
  edges: ([stage: string, tasks: number] | null)[]
  lastBroadcast: Broadcast
}
