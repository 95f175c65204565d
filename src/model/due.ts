/** The things in a step's state whose time has come. A tick lists them, and they then take the same path as records. */

import type { Header } from '../api/types.js'
import type { Envelope } from './content.js'
import type { ListedRecord } from './listed-record.js'
import type { Period, Stamp } from './time.js'

/** A window, a pair of a join, or a timer. */
export interface DueResult extends Pick<Envelope, 'origin' | 'timestamp' | 'sink'> {
  step: string
  group: string | null
  stamp: Stamp
  headers?: Header[]
  /** Makes the value afresh, since the steps of a failed attempt may have changed the last one. */
  value(): unknown
  /** What the dead letter holds if `value` itself has failed. */
  unfinished?(): unknown
  /** Names the result, for a dead letter that has no room for the value. */
  describe?(): string
}

export type Due = {
  /** Takes the item out of the state, as part of the running attempt. False if the item has gone since it was listed. */
  take(): boolean
  /** Set if the end of a run closes an item that lies beyond all that was read: the times of records that would belong to it. */
  closesBeyond?: Period
  /** About how much memory the item takes. */
  bytes?: number
} & (
  | { kind: 'clean-up' }
  | { kind: 'result' | 'timer'; result: DueResult }
  /** A parked record, as it was read. It waits in one `queue` of the state of `step`. */
  | { kind: 'retry'; step: string; queue: string; stamp?: Stamp; record: ListedRecord }
)
