/** How a join's rows are stored. */

import type { Header } from '../../api/types.js'
import type { Codec } from '../../common/codec.js'
import { objectCodec } from '../../common/codec.js'
import type { FirstOrigin } from '../../model/origin.js'
import { originCodec } from '../../model/stored/content.js'
import { fromSortable, SORTABLE_LENGTH, sortable } from '../../model/time.js'
import { asJson, collection, counter, KEY } from '../contract/state.js'

export interface JoinRow {
  /** As `packValue` gives it. */
  value: string
  group: string | null
  order: string
  origin: FirstOrigin | undefined
  timestamp: number
  headers: Header[]
  sink: string | undefined
}

/** Rows are numbered as they arrive, from either side. `group` has been shortened. */
export type RowKey = [side: number, group: string, time: number, number: number]

/** A row whose pairs with earlier rows have yet to be given, and the time and number of the last match that has been. */
export interface PendingPairs {
  row: RowKey
  lastMatch?: [time: number, number: number]
}

const headers: Codec<Header[], [string, string | null][]> = {
  encode: all => all.map(({ key, value }) => [key, value?.toString('base64') ?? null]),
  decode: all => all.map(([key, base64]) => ({ key, value: base64 === null ? null : Buffer.from(base64, 'base64') })),
}

const row = objectCodec<JoinRow>({
  value: 'value',
  group: 'group',
  order: 'order',
  origin: ['origin', originCodec],
  timestamp: 'timestamp',
  headers: ['headers', headers],
  sink: 'sink',
})

const textOf = (time: number, number: number): string => sortable(time) + sortable(number)
const numbersOf = (text: string): [number, number] => [fromSortable(text, 0), fromSortable(text, SORTABLE_LENGTH)]

const pending: Codec<PendingPairs, [{ side: number; part: string; at: string }, string?]> = {
  encode({ row: [side, part, time, number], lastMatch }) {
    const place = { side, part, at: textOf(time, number) }
    return lastMatch ? [place, textOf(...lastMatch)] : [place]
  },
  decode: ([{ side, part, at }, last]) => ({
    row: [side, part, ...numbersOf(at)],
    lastMatch: last ? numbersOf(last) : undefined,
  }),
}

/** Whether a row is owed a result of its own, since it is on an outer side and has had no match. */
const isUnmatched: Codec<boolean, string> = { encode: yes => (yes ? '0' : '1'), decode: json => json === '0' }

export const JOIN_LAYOUT = {
  rows: collection('r', [KEY.digit, KEY.text, KEY.number, KEY.number], asJson(row)),
  /** The same rows in the order in which they expire: by a time, and then by number, side and group. */
  expiries: collection('x', [KEY.number, KEY.number, KEY.digit, KEY.rest], isUnmatched),
  /** By the row's number. */
  pending: collection('p', [KEY.number], asJson(pending)),
  /** The number of the last row. It starts again when no row is left. */
  arrivals: counter('n'),
}
