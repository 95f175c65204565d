/** How open windows are stored. In each key, the group has been shortened. */

import type { Codec } from '../../common/codec.js'
import { sortable } from '../../model/time.js'
import { asJson, collection, KEY, PRESENT } from '../contract/state.js'

export interface StoredWindow {
  start: number
  /** As `Totals.store` gives it. */
  total: unknown
  /** Set only if the key has a digest of the group. */
  group?: string
  /** Set only for a session, whose key changes as the session grows. */
  id?: string
}

const window: Codec<StoredWindow, [start: number, total: unknown, group?: string | null, id?: string]> = {
  encode({ start, total, group, id }) {
    if (id !== undefined) return [start, total, group ?? null, id]
    return group === undefined ? [start, total] : [start, total, group]
  },
  decode: ([start, total, group, id]) => ({ start, total, group: group ?? undefined, id }),
}

/** The sets of `distinct` aggregates lie beside the windows, so that a large set is not written again for each record. */
export const SETS_LAYOUT = {
  /** By the window's id, the aggregate's index, and the member. */
  members: collection('d', [KEY.text, KEY.index, KEY.rest], PRESENT),
  /** The ids of closed windows whose members have yet to be deleted. */
  closedWindows: collection('g', [KEY.rest], PRESENT),
}

export const FIXED_WINDOWS_LAYOUT = {
  ...SETS_LAYOUT,
  /** By end and group. */
  windows: collection('w', [KEY.number, KEY.rest], asJson(window)),
  /** For `emit: updates`: the windows that have changed since they were last given. */
  updated: collection('u', [KEY.number, KEY.rest], PRESENT),
}

export const SESSIONS_LAYOUT = {
  ...SETS_LAYOUT,
  /** By group and end. */
  sessions: collection('s', [KEY.text, KEY.number], asJson(window)),
  /** The same sessions, by the time at which they close, and group. */
  closings: collection('w', [KEY.number, KEY.rest], PRESENT),
}

/** A window's id, from a time that stays the same while the window is open. */
export const windowIdOf = (time: number, group: string): string => sortable(time) + group
