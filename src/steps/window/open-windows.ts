/** What tumbling, hopping and session windows have in common. */

import type { DueResult } from '../../model/due.js'
import { isoOf, NEVER } from '../../model/time.js'
import type { Schedule, TimerContext } from '../contract/schedule.js'
import { valueOfGroup } from '../grouping/key.js'
import type { StoredWindow } from './layout.js'
import type { Totals } from './totals.js'

/** Stands in keys for the one group of a window with no `by`. */
export const ONLY_GROUP = 'null'

/** A task's open windows. */
export interface OpenWindows extends Schedule {
  /** Adds what a group's records between two times have given. */
  add(group: string | null, first: number, last: number, partial: unknown): void
  /** Forgets what a failed batch has added. */
  beginBatch?(): void
  /** Writes what the batch has added to the state. */
  endBatch?(): void
}

/** `key` is the group as the entry's key has it. `time` is the event time of the result. */
export interface ClosingWindow {
  stored(): StoredWindow
  key: string
  end: number
  time: number
  more?: { final: boolean }
}

export function windowResult(step: string, totals: Totals, { stored, key, end, time, more }: ClosingWindow): DueResult {
  const whole = key[0] === '#' ? (stored().group as string) : key
  const group = whole === ONLY_GROUP ? null : whole
  const make = (isBare: boolean): unknown => {
    const { start, total } = stored()
    return {
      key: valueOfGroup(group),
      start: isoOf(start),
      end: isoOf(end),
      ...totals.fields(totals.load(total), isBare),
      ...more,
    }
  }
  return {
    step,
    group,
    stamp: { time, watermark: NEVER, order: key },
    value: () => make(false),
    unfinished: () => make(true),
    describe: () =>
      `the window from ${isoOf(stored().start)} to ${isoOf(end)} of the key ${String(group).slice(0, 200)}`,
  }
}

/** The end of the range of windows that a tick closes, by the time at which they close. */
export const closableUpTo = ({ watermark, closing }: TimerContext): [number] | undefined =>
  closing ? undefined : [watermark + 1]
