/**
 * Tells when one task's inputs have been found empty afresh. A look counts only if it began after the signal of
 * the look before had committed; see core/time/watermarks.ts for why.
 */

import type { Clock } from '../../common/time/clock.js'
import type { Idleness } from '../../model/ticks.js'
import type { TaskTime } from '../../model/time.js'
import type { Task } from './task.js'

/** An idle partition is looked at four times in `idleAfter`, within these bounds. Each look costs a commit. */
const [LEAST_INTERVAL_MS, LONGEST_INTERVAL_MS] = [250, 2000]
/** A source looks much more often than this, so a longer silence was an outage. */
const LONGEST_SILENCE_MS = 5000

/** One moment, by both of a clock's readings. */
export interface Instant {
  now: number
  elapsedMs: number
}

export const instantOf = (clock: Clock): Instant => ({ now: clock.now(), elapsedMs: clock.elapsedMs() })

export interface IdlenessWatch {
  /** What has been found since the last call that gave anything. The signal from that call committed at `since`. */
  take(since: Instant): Idleness | undefined
}

/** A time in which a partition has given no record with an event time. */
interface QuietSpell {
  sinceMs: number
  heardAtMs: number
  /** The last look whose records have all been through the steps, and a later look whose records may not have been. */
  done?: Instant
  pending?: Instant & { end: number }
  /** When the last look that was signalled began. */
  toldAtMs?: number
}

/** For a task that reads a source. Records with no time, such as tombstones, move no watermark, and so do not end a quiet spell. */
export class SourceIdleness implements IdlenessWatch {
  private readonly spells = new Map<string, QuietSpell>()

  constructor(
    private readonly task: Task,
    private readonly idleAfterMs: number,
  ) {}

  /** When the look began, the partition had no record from `end` on. */
  found(input: string, end: number, began: Instant): void {
    const known = this.spells.get(input)
    const isOpen = known && began.elapsedMs - known.heardAtMs < LONGEST_SILENCE_MS
    const spell: QuietSpell = isOpen ? known : { sinceMs: began.elapsedMs, heardAtMs: 0 }
    this.spells.set(input, spell)
    this.settle(input, spell)
    spell.heardAtMs = began.elapsedMs
    spell.pending ??= { ...began, end }
  }

  /** Starts the count towards `idleAfter` again: for one partition, or for all. */
  interrupt(input?: string): void {
    if (input === undefined) this.spells.clear()
    else this.spells.delete(input)
  }

  take(since: Instant): Idleness | undefined {
    const intervalMs = Math.min(LONGEST_INTERVAL_MS, Math.max(LEAST_INTERVAL_MS, this.idleAfterMs / 4))
    const idle: [string, QuietSpell, Instant][] = []
    for (const [input, spell] of this.spells) {
      const { done, sinceMs, toldAtMs = Number.NEGATIVE_INFINITY } = this.settle(input, spell)
      if (!done || done.elapsedMs - sinceMs < this.idleAfterMs) continue
      if (done.elapsedMs <= since.elapsedMs || done.elapsedMs - toldAtMs < intervalMs) return undefined
      idle.push([input, spell, done])
    }
    if (idle.length === 0) return undefined
    const moreMs: Idleness['moreMs'] = {}
    for (const [input, spell, { elapsedMs }] of idle) {
      moreMs[input] = Math.floor(elapsedMs - (spell.toldAtMs ?? elapsedMs))
      spell.toldAtMs = elapsedMs
    }
    return { moreMs, emptyAt: Math.min(...idle.map(([, , done]) => done.now)) }
  }

  private settle(input: string, spell: QuietSpell): QuietSpell {
    const next = this.task.inputs.get(input)?.position.next ?? 0
    if (spell.pending && next >= spell.pending.end) [spell.done, spell.pending] = [spell.pending, undefined]
    return spell
  }
}

/**
 * For a task of a later stage. An empty internal topic proves nothing, since an earlier stage may be in an outage. So the task
 * passes on the sources' looks, which reach it by broadcast, behind every record that was read before those looks.
 */
export class UpstreamIdleness implements IdlenessWatch {
  private toldAt: number | undefined

  constructor(private readonly task: Task) {}

  take(since: Instant): Idleness | undefined {
    const { isIdle, upstream: { emptyAt } = {} } = this.task.time as TaskTime
    if (!isIdle || emptyAt === undefined) return (this.toldAt = undefined)
    // Two replicas' clocks are compared here. However they differ, one look is never passed on twice.
    if (emptyAt <= Math.max(since.now, this.toldAt ?? since.now)) return undefined
    const [input] = this.task.inputs.keys()
    const moreMs = { [input]: emptyAt - (this.toldAt ?? emptyAt) }
    this.toldAt = emptyAt
    return { moreMs, emptyAt }
  }
}
