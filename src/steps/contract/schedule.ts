/** How a step gives results when their time has come. */

import type { Due } from '../../model/due.js'
import type { Period } from '../../model/time.js'

/** The end of a bounded run under `atEnd: close`, which closes every window and join. That does not close the task. */
export interface Closing {
  run: number
  /** The last run in which a record was read, and the greatest event time that any run has read. */
  lastRecordRun: number
  greatestTime: number
  /** The event time that a timer's results get if the closing fires the timer early. */
  earlyAt: number
}

/** The time that a tick has brought a step to. */
export interface TimerContext {
  watermark: number
  /** The wall clock. It is NEVER when the caller only asks whether anything is due in event time. */
  now: number
  closing: Closing | undefined
  updates: boolean
}

/** The things in a step's state that wait for a time. */
export interface Schedule {
  /** Lists what is due, in order. Listing only reads the state, and the caller may stop at any item. */
  due(context: TimerContext): Iterable<Due>
  /** When the next item is due by the wall clock. */
  wakeAt?(): number | undefined
  hasUpdates?(): boolean
  /** No result of the present entries will have an earlier event time. Undefined if the entries give no results. */
  earliestResult?(): number | undefined
}

/** Gives `period` if the tick is closing an item whose own `time` is beyond all that was read. */
export const beyond = ({ closing }: TimerContext, time: number, period: Period): Period | undefined =>
  closing && time > closing.greatestTime ? period : undefined

/** Makes a Due's `take` of a change that always succeeds. */
export const taking = (change: () => void) => (): boolean => {
  change()
  return true
}

export const cleanUp = (change: () => void): Due => ({ kind: 'clean-up', take: taking(change) })
