import type { Failure, Piece } from '../../model/piece.js'
import type { Job } from '../engine/job.js'
import type { Loss } from '../workers/thread.js'
import type { BatchSize } from './batch-size.js'

/** A SIGKILL may come from outside, so one record must meet a SIGKILL this often, alone and in a new process. */
const KILLS_TO_BLAME = 3

/** What is known about the records of one chunk that may cost a worker. */
export class PoisonIsolation implements Pick<Job, 'suspects' | 'poison'> {
  suspects: Job['suspects']
  poison: Map<number, Failure> | undefined
  /** No other worker may run beside the suspects. */
  isExclusive = false
  private kills = 0
  private singleSeconds: number[] = []
  private guilty = false

  /** Returns why the loss is an outage, if the loss is one. */
  learn(loss: Loss): string | undefined {
    const { failure, batch, outage, cause } = loss
    if (outage) return `the step "${failure.step}" met an outage, and did not catch it: ${outage.reason}`
    if (!batch && cause) return failure.reason
    if (!batch)
      return 'a worker died or hung between batches. Look for something that a step left running, such as a timer or a promise that is not awaited'
    this.suspect(batch)
    if (failure.code === 'transform_timeout' && batch.duringServiceCall)
      return `the step "${failure.step}" was waiting for a service when batch.timeoutMs passed`
    // What filled the memory may have been there before the batch began, so the memory must fill again, in a fresh worker.
    const isFirstEviction = cause === 'memory' && !this.isExclusive
    this.isExclusive ||= cause === 'memory' || cause === 'crowding'
    if (cause === 'crowding') return batch.first === batch.last && batch.wasThreadsFirst ? failure.reason : undefined
    if (!isFirstEviction) this.judge(loss, batch)
    return undefined
  }

  private suspect({ first, last }: NonNullable<Loss['batch']>): void {
    if (this.suspects && first >= this.suspects.first && last <= this.suspects.last) return
    this.suspects = { first, last }
    this.singleSeconds = []
    this.guilty = false
  }

  /** A crash may be the doing of an earlier record, by a leak or a stray promise. So a record is blamed for one only in a fresh thread. */
  private judge({ failure, cause }: Loss, { first, last, wasThreadsFirst }: NonNullable<Loss['batch']>): void {
    this.kills = cause === 'killed' && first === last && wasThreadsFirst ? this.kills + 1 : 0
    if (first !== last || (cause === 'killed' && this.kills < KILLS_TO_BLAME)) return
    if (failure.code !== 'transform_timeout' && !wasThreadsFirst) return
    this.poison = (this.poison ?? new Map()).set(first, failure)
    this.guilty = true
  }

  /** Once all suspects have passed alone, it was the batch's size that was at fault. */
  review(piece: Piece, size: BatchSize): void {
    if (!this.suspects) size.observe(piece.tally.batchSeconds)
    if (!this.suspects || piece.next <= this.suspects.first) return
    this.singleSeconds.push(...piece.tally.batchSeconds)
    if (piece.next <= this.suspects.last) return
    if (!this.guilty) size.shrink(this.singleSeconds)
    this.suspects = undefined
    this.isExclusive = false
  }
}
