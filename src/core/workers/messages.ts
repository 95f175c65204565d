import type { Summary } from '../../api/types.js'
import type { ErrorData } from '../../common/errors.js'
import type { JsonPath, Plan } from '../../config/plan/plan.js'
import type { Piece } from '../../model/piece.js'
import type { Log } from '../engine/context.js'
import type { EngineOptions, JobEnd } from '../engine/engine.js'
import type { Job } from '../engine/job.js'

export interface WorkerSetup {
  plan: Plan
  options: EngineOptions
  progress: SharedArrayBuffer
  /** In a child process: where messages and progress go, in place of the port and the shared memory. */
  reportFd?: number
}

export type ToWorker =
  { kind: 'jobs'; jobs: Job[] } | { kind: 'cancel' } | { kind: 'stop'; summary: Summary | undefined }

export type FromWorker =
  | { kind: 'ready'; jsonPath: JsonPath }
  | { kind: 'piece'; piece: Piece }
  /** After `isLast`, the worker begins no other job of the same `jobs` message. */
  | { kind: 'end'; end: JobEnd; isLast: boolean }
  | { kind: 'log'; entry: Parameters<Log> }
  | { kind: 'failed'; error: ErrorData }
  /** The thread is about to die of this uncaught outage. */
  | { kind: 'outage'; outage: JobEnd['outage'] }
  | { kind: 'stopped' }
