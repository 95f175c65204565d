import { formatDuration, roundedUp } from '../../common/time/duration.js'
import type { StepCounts } from '../../model/piece.js'
import { attemptsOf } from '../../model/raw-record.js'
import type { Stamp, TaskTime } from '../../model/time.js'
import { isoOf } from '../../model/time.js'
import type { Pass, Row } from '../contract/row.js'

/** What makes a record late for one step. */
export interface LateRule {
  /** How far the watermark has gone past the last watermark at which a record with this time is in time. Above 0 is late. */
  behindMs(time: number, watermark: number): number
  /** Whether a record with this time belongs to something that was closed by a run that had read up to `closedAt`. */
  wasClosed(time: number, closedAt: number): boolean
}

/** For a session or a join, in which records this far apart belong together. */
export const lateByTime = (apartMs: number): LateRule => ({
  behindMs: (time, watermark) => watermark - time,
  wasClosed: (time, closedAt) => time <= closedAt + apartMs,
})

/** Sets aside the records that are late for one step, or for one side of a join. Each test says whether it has done so. */
export class Lateness {
  constructor(
    private readonly step: string,
    readonly rule: LateRule,
    private readonly side = 0,
  ) {}

  /** In the sender, a record is judged by the watermark of its own source partition. */
  inSender(row: Row, pass: Pass, counts: StepCounts): boolean {
    const { time, watermark } = row.stamp as Stamp
    if (this.rule.wasClosed(time, pass.time.closedAt)) return this.closed(time, row, pass, counts)
    const behindMs = this.rule.behindMs(time, watermark)
    if (behindMs <= 0) return false
    if (pass.time.isReplay) return this.passedBy(behindMs, row, pass, counts)
    const { key, graceMs } = pass.sourceOf(row)
    const [setting, enoughMs] = [`${key}.time.grace`, graceMs + behindMs]
    pass.lateness.graces.set(setting, Math.max(enoughMs, pass.lateness.graces.get(setting) ?? 0))
    const advice = `${setting} is ${formatDuration(graceMs)}, and ${formatDuration(roundedUp(enoughMs))} would have been enough`
    return this.setAside(
      row,
      pass,
      counts,
      `its time, ${isoOf(time)}, is late by ${formatDuration(behindMs)}. ${advice}.`,
    )
  }

  /** In the receiver, a record is judged by the task's watermark, which may have gone on without the record's partition. */
  inReceiver(time: number, watermark: number, row: Row, pass: Pass, counts: StepCounts): boolean {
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
    const key = `${pass.sourceOf(row).key}.time`
    const cause =
      'the step’s watermark had already passed it, which can happen in a replay, or when a partition was idle or is new'
    const advice = `To wait longer for such records, raise ${key}.idleAfter or ${key}.grace.`
    return this.setAside(row, pass, counts, `it is late by ${formatDuration(behindMs)}: ${cause}. ${advice}`)
  }

  private closed(time: number, row: Row, pass: Pass, counts: StepCounts): true {
    const cause = `an earlier run ended at ${isoOf(pass.time.closedAt)} and closed all open windows and joins, so a longer grace period will not help`
    const advice = 'To carry on from run to run, set source.time.atEnd to keep.'
    return this.setAside(row, pass, counts, `its time, ${isoOf(time)}, is late: ${cause}. ${advice}`)
  }

  private setAside(row: Row, pass: Pass, counts: StepCounts, reason: string): true {
    const { step, side } = this
    if (row.input?.failure) return true
    const { key, dropsLate } = pass.sourceOf(row)
    pass.lateness.late.set(step, (pass.lateness.late.get(step) ?? 0) + 1)
    // A replayed record would be lost for good if it were dropped.
    const drops = dropsLate && !(row.input && attemptsOf(row.input.raw))
    counts[drops ? 'dropped' : 'rejected']++
    if (!drops)
      pass.setAside({
        row,
        side,
        failure: { code: 'late', step, reason, hint: `some records are late. See ${key}.time.grace.` },
      })
    return true
  }
}
