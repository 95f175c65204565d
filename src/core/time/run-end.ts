/**
 * How a task ends a bounded run.
 *
 * 1. The task learns that its input has ended: from a tick if it reads a source, and otherwise from a broadcast. It sets
 *    `endingRun`, and takes no more input.
 * 2. Its ticks give all that the watermark has made due. Under `atEnd: close`, they then close all that is still open.
 * 3. When nothing is due or parked, it sets `endedRun`, and its reports tell the later stages.
 */

import type { Stage } from '../../config/plan/stage.js'
import { readsSource } from '../../config/plan/stage.js'
import type { WakeUp } from '../../model/ticks.js'
import type { Period, TaskRun, TaskTime, Upstream } from '../../model/time.js'
import { sumOf } from '../../model/time.js'
import type { Closing } from '../../steps/contract/schedule.js'
import { gaveInRun } from './watermarks.js'

/** Whether a task is closing all that it has open. A task keeps the `endingRun` of an earlier run only in order to do that. */
export const isClosing = ({ endingRun, run, atEnd }: TaskRun): boolean =>
  endingRun !== undefined && (endingRun < run || atEnd === 'close')

/** For a task that has read its source partitions to their ends. A partition that gave nothing in the run is no longer waited for. */
export function beginEnding(time: TaskTime): void {
  for (const input of Object.values(time.inputs.byName)) if (!gaveInRun(input, time)) input.exhaustedRun = time.run
  time.endingRun ??= time.run
}

/** For a task of a later stage. A later run may have sent records already, which the end of an earlier run must not close. */
export function hearOfEnd(time: TaskTime, run: number): void {
  if (run > time.endedRun && run >= time.run) time.endingRun = run
}

export function closingOf(time: TaskTime, { lastRecordRun }: Upstream): Closing | undefined {
  if (!isClosing(time)) return undefined
  const { endingRun: run = 0, greatestTime, combineAfter } = time
  // If a later stage has gone on without this task, a result at the task's own greatest time would be late there.
  return { run, lastRecordRun: lastRecordRun ?? run, greatestTime, earlyAt: Math.max(greatestTime, combineAfter) }
}

/** The closing has taken something that lay beyond all that was read. */
export function noteClosedBeyond(time: TaskTime, [first, last]: Period): void {
  const known = time.closedBeyond && time.closedBeyond[1] > time.greatestTime ? time.closedBeyond : [first, last]
  time.closedBeyond = [Math.min(first, known[0]), Math.max(last, known[1])]
}

/** Ends the run if the task is ending it, and has nothing left to give. A source's task takes `closedAt` from the later stages. */
export function finishEnding(time: TaskTime, { isDue, hasUpdates }: WakeUp, stage: Stage): void {
  if (time.endingRun === undefined || isDue || hasUpdates || sumOf(time.parked) > 0) return
  if (isClosing(time) && !readsSource(stage)) time.closedAt = Math.max(time.closedAt, time.greatestTime)
  time.endedRun = time.endingRun
  time.endingRun = undefined
}
