import type { Failure, Piece } from '../../model/piece.js'
import type { Job } from '../engine/job.js'
import type { Loss } from '../workers/thread.js'
import type { BatchSize } from './batch-size.js'

/** A SIGKILL may come from outside, so one record must meet it this often, alone and in a new process. */
const KILLS_TO_BLAME = 3

/** What is known about the records of one chunk that may cost a worker. */
export class PoisonIsolation implements Pick<Job, 'suspects' | 'poison'> {
  suspects: Job['suspects']
  poison: Map<number, Failure> | undefined
  /** No other worker may run beside its suspects. */
  needsSolitude = false
  private kills = 0
  private singleSeconds: number[] = []
  private guilty = false

  /** Returns why the loss is an outage, if it is one. */
  learn({ failure, batch, outage, cause }: Loss): string | undefined {
    if (outage) return `the step "${failure.step}" met an outage, and did not catch it: ${outage.reason}`
    if (!batch && cause) return failure.reason
    if (!batch)
      return 'a worker died or hung between batches. Look for something that a step left running, such as a timer or a promise that is not awaited'
    const { first, last, duringServiceCall, wasThreadsFirst } = batch
    const timedOut = failure.code === 'transform_timeout'
    if (!this.suspects || first < this.suspects.first || last > this.suspects.last) {
      this.suspects = { first, last }
      this.singleSeconds = []
      this.guilty = false
    }
    if (timedOut && duringServiceCall)
      return `the step "${failure.step}" was waiting for a service when batch.timeoutMs passed`
    // What filled the memory may have been there before the batch began, so it must happen again, in a fresh worker.
    const isFirstEviction = cause === 'memory' && !this.needsSolitude
    this.needsSolitude ||= cause === 'memory' || cause === 'crowding'
    if (isFirstEviction) return undefined
    const isAlone = first === last && wasThreadsFirst
    if (cause === 'crowding') return isAlone ? failure.reason : undefined
    this.kills = cause === 'killed' && isAlone ? this.kills + 1 : 0
    if (cause === 'killed' && this.kills < KILLS_TO_BLAME) return undefined
    // A crash may be the doing of an earlier record, by a leak or a stray promise. So it must happen in a fresh thread.
    if (first === last && (timedOut || wasThreadsFirst)) {
      this.poison = (this.poison ?? new Map()).set(first, failure)
      this.guilty = true
    }
    return undefined
  }

  /** Once all suspects have passed alone, it was the batch's size that was at fault. */
  review(piece: Piece, size: BatchSize): void {
    if (!this.suspects) size.observe(piece.tally.batchSeconds)
    if (!this.suspects || piece.next <= this.suspects.first) return
    this.singleSeconds.push(...piece.tally.batchSeconds)
    if (piece.next <= this.suspects.last) return
    if (!this.guilty) size.shrink(this.singleSeconds)
    this.suspects = undefined
    this.needsSolitude = false
  }
}
