import { leastOf } from '../../common/collections.js'
import type { Stage } from '../../config/plan/stage.js'
import { groupingOf } from '../../config/plan/stage.js'
import type { Due } from '../../model/due.js'
import { NEVER } from '../../model/time.js'
import type { Schedule, TimerContext } from '../../steps/contract/schedule.js'
import type { RetryQueues } from '../../steps/module/retry-queues.js'

export interface AgendaParts {
  /** The schedule of each step that has one, by the step's name, in the graph's order. */
  schedules: Map<string, Schedule>
  retries: RetryQueues | undefined
  expiries: Schedule[]
}

/** All that waits for a time in one stage's state: parked records, windows, rows, timers and expiring entries. Call it within `Tables.peek`. */
export class Agenda {
  /** In the order in which they take their turns. */
  private readonly all: Schedule[]
  /** The schedule of a window or a join, which goes by the task's own watermark. */
  private readonly head: Schedule | undefined
  private readonly lagMs: number

  constructor(
    stage: Stage,
    private readonly parts: AgendaParts,
  ) {
    const { makesResults, lagMs = 0 } = groupingOf(stage) ?? {}
    this.all = [...(parts.retries ? [parts.retries] : []), ...parts.schedules.values(), ...parts.expiries]
    this.head = makesResults ? parts.schedules.get(stage.name) : undefined
    this.lagMs = lagMs
  }

  /** The watermark that the steps after the head see. It waits for the head's results, and for any parked record. */
  bodyWatermark(watermark: number): number {
    return Math.max(NEVER, Math.min(watermark - this.lagMs, this.parts.retries?.hold() ?? Number.POSITIVE_INFINITY))
  }

  /**
   * What is due next. The items are all of one step, so that a step has given everything before a later step's timers fire. The
   * end of a run closes nothing until all that the watermark has made due has been given.
   */
  *due({ watermark, now, updates, closing }: TimerContext): Iterable<Due> {
    // An open window that is about to be closed need not be given as an update first.
    const hasAny = yield* this.firstDue({ watermark, now, updates: updates && !closing, closing: undefined })
    if (!hasAny && closing) yield* this.firstDue({ watermark, now, updates, closing })
  }

  wakeAt(): number | undefined {
    return leastOf(this.all.map(schedule => schedule.wakeAt?.()))
  }

  hasUpdates(): boolean {
    return this.all.some(schedule => schedule.hasUpdates?.())
  }

  /** The earliest event time of a result that some steps may give with no new record. */
  earliestResult(steps: string[]): number | undefined {
    return leastOf(steps.map(step => this.parts.schedules.get(step)?.earliestResult?.()))
  }

  /** Returns whether anything was due. */
  private *firstDue(context: TimerContext): Generator<Due, boolean> {
    const isHeld = this.parts.retries?.hold() !== undefined
    const ofBody = {
      ...context,
      watermark: this.bodyWatermark(context.watermark),
      closing: isHeld ? undefined : context.closing,
    }
    for (const schedule of this.all) {
      let hasAny = false
      for (const due of schedule.due(schedule === this.head ? context : ofBody)) {
        hasAny = true
        yield due
      }
      if (hasAny) return true
    }
    return false
  }
}
