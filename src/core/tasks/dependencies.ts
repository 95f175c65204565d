import type { Clock } from '../../common/time/clock.js'
import type { Plan } from '../../config/plan/plan.js'
import type { TaskId } from '../../model/origin.js'
import type { Reporter } from '../../model/ports.js'
import type { TaskTime } from '../../model/time.js'
import type { Pool } from '../workers/pool.js'
import type { BatchSize } from './batch-size.js'
import type { CommitSize } from './commit-size.js'
import type { Refusals } from './refusals.js'
import type { Restarts } from './restarts.js'
import type { StatePartitions } from './state-partitions.js'

export interface LoopDependencies {
  plan: Plan
  clock: Clock
  pool: Pool
  state: StatePartitions
  batchSize: BatchSize
  reporter: Reporter & {
    retried(): void
    /** A task's time has committed. Undefined if the task is closed. */
    taskTime(task: TaskId, time: TaskTime | undefined): void
  }
  /** A bounded run ends when a circuit breaker opens; a service goes on with its other tasks. */
  bounded: boolean
}

/** The loop's dependencies, and what each session learns for the next. */
export interface SessionDependencies extends LoopDependencies {
  commitSize: CommitSize
  refusals: Refusals
  restarts: Restarts
}
