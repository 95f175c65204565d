/** Ticks: the work that a task does with no input, such as closing windows and firing timers. */

import type { CollectedReports } from './reports.js'

/** Some of a task's inputs have been found empty again, since the last such signal committed. */
export interface Idleness {
  /** By input: how much longer the input has been idle since that signal. */
  moreMs: Record<string, number>
  /** By the wall clock, when the first of these inputs was looked at. */
  emptyAt: number
}

/** What the main thread has to tell a task. The signals take effect once, however many jobs their tick takes. */
export interface TickSignals {
  idleness?: Idleness
  /** The task has read all of its input for a bounded run. */
  endsRun?: boolean
  /** A test case moves the watermark by hand. */
  watermark?: number
}

export interface Tick {
  now: number
  /** Give the open windows that have changed, for `emit: updates`. */
  updates?: boolean
  /** A task's first tick only finds out what is due, and tells later stages where the task stands. */
  isFirst?: boolean
  signals?: TickSignals
}

/** What a worker tells the main thread with each piece, so that the main thread knows when the task next needs a tick. */
export interface WakeUp {
  /** Something has come due in event time. */
  isDue: boolean
  /** When something comes due by the wall clock. */
  at?: number
  /** Open windows have changed, and `emit: updates` asks for them. */
  hasUpdates: boolean
  /** The task can take no input until some of its parked records have gone. */
  isFull: boolean
  /** The reports that the task has collected, for a relay. Only partition 0 of an internal topic has any. */
  reports: CollectedReports | undefined
}

/** Whether a task has something to do with no new input, by its watermark or by the wall clock. */
export const isDueAt = (wakeUp: WakeUp | undefined, now: number): boolean =>
  wakeUp !== undefined && (wakeUp.isDue || (wakeUp.at !== undefined && wakeUp.at <= now))
