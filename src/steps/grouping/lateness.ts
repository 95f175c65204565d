import { formatDuration, roundedUp } from '../../common/time/duration.js'
import type { StepCounts } from '../../model/piece.js'
import { isoOf, type Stamp, type TaskTime } from '../../model/time.js'
import type { Pass, Row } from '../contract/row.js'

/** One step's rule. */
export interface LateRule {
  /** How far the watermark has gone past the last at which a record with this time is in time. Above 0 is late. */
  behindMs(time: number, watermark: number): number
  /** Whether it belongs to something that a run closed, which had read up to `closedAt`. */
  wasClosed(time: number, closedAt: number): boolean
}

/** For a session or a join, in which records this far apart belong together. */
export const lateByTime = (apartMs: number): LateRule => ({
  behindMs: (time, watermark) => watermark - time,
  wasClosed: (time, closedAt) => time <= closedAt + apartMs,
})

/** What the source that a step's records come from says about late ones. `key` is the path of its `time`. */
export interface LatePolicy {
  key: string
  graceMs: number
  drops: boolean
}

/** Sets late records aside. */
export class Lateness {
  constructor(
    private readonly step: string,
    readonly rule: LateRule,
    private readonly policy: LatePolicy,
  ) {}

  /** Before the repartition: by the record's own partition. True if it was late. */
  atSource(row: Row, pass: Pass, counts: StepCounts): boolean {
    const { time, watermark } = row.stamp as Stamp
    if (this.rule.wasClosed(time, pass.time.closedAt)) return this.closed(time, row, pass, counts)
    const behindMs = this.rule.behindMs(time, watermark)
    if (behindMs <= 0) return false
    if (pass.time.isReplay) return this.passedBy(behindMs, row, pass, counts)
    const { key, graceMs } = this.policy
    const enough = graceMs + behindMs
    pass.lateness.graces.set(`${key}.grace`, Math.max(enough, pass.lateness.graces.get(`${key}.grace`) ?? 0))
    const advice = `${key}.grace is ${formatDuration(graceMs)}, and ${formatDuration(roundedUp(enough))} would have been enough`
    return this.setAside(
      row,
      pass,
      counts,
      `its time, ${isoOf(time)}, is late by ${formatDuration(behindMs)}. ${advice}.`,
    )
  }

  /** After it, for a record whose partition the task has gone on without. */
  atTask(time: number, watermark: number, row: Row, pass: Pass, counts: StepCounts): boolean {
    if (this.wasClosedHere(time, pass.time)) return this.closed(time, row, pass, counts)
    const behindMs = this.rule.behindMs(time, watermark)
    return behindMs > 0 && this.passedBy(behindMs, row, pass, counts)
  }

  /** For the task that has the step's state. */
  wasClosedHere(time: number, { closedAt, closedBeyond }: TaskTime): boolean {
    const isBeyond = closedBeyond !== undefined && time >= closedBeyond[0] && time <= closedBeyond[1]
    return isBeyond || this.rule.wasClosed(time, closedAt)
  }

  private passedBy(behindMs: number, row: Row, pass: Pass, counts: StepCounts): true {
    const { key } = this.policy
    const cause =
      'the step’s watermark had already passed it, which can happen in a replay, or when a partition was idle or is new'
    return this.setAside(
      row,
      pass,
      counts,
      `it is late by ${formatDuration(behindMs)}: ${cause}. To wait longer for such records, raise ${key}.idleAfter or ${key}.grace.`,
    )
  }

  private closed(time: number, row: Row, pass: Pass, counts: StepCounts): true {
    const { closedAt } = pass.time
    const cause = `an earlier run ended at ${isoOf(closedAt)} and closed all open windows and joins, so a longer grace period will not help`
    return this.setAside(
      row,
      pass,
      counts,
      `its time, ${isoOf(time)}, is late: ${cause}. To carry on from run to run, set source.time.atEnd to keep.`,
    )
  }

  private setAside(row: Row, pass: Pass, counts: StepCounts, reason: string): true {
    const { step, policy } = this
    if (row.input?.failure) return true
    pass.lateness.late.set(step, (pass.lateness.late.get(step) ?? 0) + 1)
    // A replayed record would be lost for good if it were dropped.
    const drops = policy.drops && !pass.time.isReplay && !row.input?.raw.carried?.attempts
    counts[drops ? 'dropped' : 'rejected']++
    if (!drops)
      pass.reject(row, step, reason, { code: 'late', hint: `some records are late. See ${policy.key}.grace.` })
    return true
  }
}
