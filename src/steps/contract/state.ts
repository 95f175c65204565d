/** What a step that keeps state is given, and what it gives back. */

import { createHash } from 'node:crypto'
import type { Due } from '../../model/content.js'
import type { Period } from '../../model/time.js'

/** The running task's part of one step's state. Values are JSON. Writes commit with the batch, or leave no trace. */
export interface StepState {
  get(key: string): string | undefined
  /** It is quicker when told that the key `exists` already. */
  put(key: string, json: string, exists?: boolean): void
  delete(key: string): void
  /** From one key up to another, in order. */
  range(from: string, to: string): Iterable<[key: string, json: string]>
  /** The same, for keys that are deleted from the front. It passes over those that have gone at no cost. */
  queue(from: string, to: string): Iterable<[key: string, json: string]>
}

/** The end of a run that closes everything. */
export interface Closing {
  run: number
  /** The last run in which a record was read, and the greatest time that has been. */
  lastReadIn: number
  latest: number
  /** The event time of a timer that it fires early. */
  earlyAt: number
}

/** The time that a step has been brought to. */
export interface Moment {
  watermark: number
  now: number
  closing: Closing | undefined
  updates: boolean
}

/** What a step has waiting for a time. */
export interface Schedule {
  /** In order. It only reads, and the caller may stop at any item. */
  due(moment: Moment): Iterable<Due>
  /** When the next item is due by the wall clock. */
  wakeAt?(): number | undefined
  hasUpdates?(): boolean
  /** No result of what it holds now will have an earlier event time. Undefined if what it holds gives no results. */
  earliestResult?(): number | undefined
}

/** Sorts after every key that a step makes with the same start. */
export const END = '\u{10ffff}\u{10ffff}'
const COUNT = '#'
const LONGEST_KEY_PART = 200

export const entriesIn = (state: StepState): number => Number(state.get(COUNT) ?? 0)

export function countEntries(state: StepState, more: number): void {
  if (more === 0) return
  const count = entriesIn(state) + more
  if (count === 0) state.delete(COUNT)
  else state.put(COUNT, String(count))
}

/** JSON text of any length, as a part of a key. It holds no NUL, and starts with "#" if it is a digest. */
export const keyPart = (json: string): string =>
  json.length <= LONGEST_KEY_PART ? json : `#${createHash('sha256').update(json).digest('base64url')}`

/** Gives the period if the moment closes something whose own time is beyond all that was read. */
export const beyond = ({ closing }: Moment, time: number, period: Period): Period | undefined =>
  closing && time > closing.latest ? period : undefined

/** A Due that only changes the state. */
export const chore = (work: () => void): Due => ({
  take() {
    work()
    return true
  },
})
