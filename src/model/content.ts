/** Records that do not come straight from a source: those that cross a repartition, and those that come due in state. */

import type { Header } from '../api/types.js'
import type { ListedRecord, RecordSource } from './chunk.js'
import type { Period, Stamp } from './time.js'

export const CARRIED_HEADER = 'millrace.carried'
export const CARRIED_VERSION = 1

/** Where in a value JSON has lost a type, the type, and the number's text if it is one. */
export type Patch = [path: string[], type: 'bigint' | 'decimal' | 'number' | 'bytes' | 'date', text?: string]

/**
 * What Millrace keeps beside a record whose value is stored as JSON. It is a header in an internal topic, and a part of the
 * dead letter if the record fails.
 */
export interface Carried {
  version: number
  /** Unset for one record. A `block` has many records' totals, and the others have a watermark. */
  kind?: 'block' | 'report' | 'broadcast'
  /** Its grouping key, as `groupOf` gives it. */
  group?: string | null
  /** It is a tombstone that passes every step. Its group is its key. */
  goesAround?: boolean
  /** 1 for the right of a join. */
  side?: number
  /** What the sending half of its step has worked out for the receiving half; or the watermark and its news. */
  part?: unknown
  stamp?: Stamp
  origin?: [source: RecordSource, place: number]
  timestamp?: number
  patches?: Patch[]
  /** Set if its key is JSON, and not bytes. */
  keyPatches?: Patch[]
  schema?: string
  keySchema?: string
  isDeclared?: boolean
  /** The built-in steps that have changed its fields since it had that schema. */
  edits?: string[]
  sink?: string
  /** The step whose result it is, or whose timer. Otherwise it enters its stage at the top. */
  after?: string
  timer?: string
  /** In a dead letter: the stage and partition of the task in which it failed. */
  task?: [stage: string, partition: number]
  attempts?: number
  /** It holds less than the result that failed. */
  isIncomplete?: boolean
  /** In a preview: the offset of the input that it came from. */
  previewed?: number
}

/** A window, a pair of a join, or a timer. */
export interface DueResult extends Pick<Carried, 'after' | 'timer' | 'origin' | 'timestamp' | 'sink'> {
  group: string | null
  stamp: Stamp
  headers?: Header[]
  /** Makes it afresh, since the steps of a failed attempt may have changed it. */
  value(): unknown
  /** What its dead letter holds if `value` itself has failed. */
  unfinished?(): unknown
  /** Names it, for a dead letter that has no room for its value. */
  describe?(): string
}

/** Something in a step's state whose time has come. With nothing but `take`, it only tidies up. */
export interface Due {
  /** Takes it out of the state, as part of the running attempt. False if it has gone since it was listed. */
  take(): boolean
  result?: DueResult
  /** For a parked record: the step in whose state it waits, its queue there, and the record as it was read. */
  parked?: { step: string; queue: string; stamp?: Stamp; record: ListedRecord }
  /** Set if the end of a run closes it though it lies beyond all that was read: the times of records that would belong to it. */
  closesBeyond?: Period
  /** About how much memory it takes. */
  bytes?: number
}
