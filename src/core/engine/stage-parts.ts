import type { Plan } from '../../config/plan/plan.js'
import type { Stage } from '../../config/plan/stage.js'
import type { RetryQueues } from '../../steps/module/retry-queues.js'
import type { RecordDecoder } from '../decoding/record-decoder.js'
import type { Tables } from '../state/tables.js'
import type { EventTime } from '../time/event-time.js'
import type { Timekeeper } from '../time/timekeeper.js'
import type { Contexts } from './context.js'
import type { Progress } from './job.js'
import type { StageProgram } from './stage-program.js'
import type { StageSources } from './stage-sources.js'

/** All that a worker has made in order to run one stage. */
export interface StageParts {
  plan: Plan
  stage: Stage
  program: StageProgram
  sources: StageSources
  decoder: RecordDecoder
  contexts: Contexts
  tables: Tables
  progress: Progress
  /** Notes which step is running, in case the step never returns. */
  enter(step: string): void
  isPreview: boolean
  /** A module's calls to services can be tied to a record's span only if the module has no other record. */
  tracesAlone: boolean
  /** Set if the plan has ticks. */
  timekeeper: Timekeeper | undefined
  /** Set if the stage reads a source that has event time. */
  eventTime: EventTime | undefined
  retries: RetryQueues | undefined
  now(): number
}
