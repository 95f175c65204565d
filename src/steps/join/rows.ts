/**
 * The rows of a join, in its state. Each has a number, in the order of arrival. Keys are a letter and then:
 * `r` its side, group, time and number; `x` its time, number, side and group, which says whether it needs a match;
 * `p` the number of one whose pairs with earlier rows have yet to be given, with how far they have been.
 */

import { firstOf } from '../../common/collections.js'
import { packValue, unpackValue } from '../../formats/json/exact.js'
import type { Carried, Due, DueResult } from '../../model/content.js'
import { fromSortable, NEVER, SORTABLE_LENGTH, type Stamp, sortable } from '../../model/time.js'
import { orderOf, type Row } from '../contract/row.js'
import {
  beyond,
  chore,
  countEntries,
  entriesIn,
  keyPart,
  type Moment,
  type Schedule,
  type StepState,
} from '../contract/state.js'

interface Stored extends Pick<Carried, 'origin' | 'sink'> {
  value: string
  group: string | null
  order: string
  timestamp: number
  headers: [key: string, base64: string | null][]
}

/** `at` is its time and its number. */
interface Place {
  side: number
  part: string
  at: string
}

const [UNMATCHED, SETTLED] = ['0', '1']

/** The search for the earliest unmatched row stops here, and takes the row that it has reached for one. */
const MOST_SEARCHED = 1000

const rowKey = ({ side, part, at }: Place): string => `r${side}${part}\0${at}`
const expiryKey = ({ side, part, at }: Place): string => `x${at}${side}${part}`
const numberIn = (at: string): string => at.slice(SORTABLE_LENGTH)

export class JoinRows implements Schedule {
  /** `keepsUnmatched` is by side. */
  constructor(
    private readonly step: string,
    private readonly state: StepState,
    private readonly withinMs: number,
    private readonly keepsUnmatched: boolean[],
  ) {}

  add(row: Row, side: number, group: string | null): void {
    const { state } = this
    const { record, input, sink } = row
    const number = Number(state.get('n') ?? 0) + 1
    const place = { side, part: keyPart(group ?? 'null'), at: sortable((row.stamp as Stamp).time) + sortable(number) }
    const stored: Stored = {
      value: packValue(record.value),
      group,
      order: orderOf(row),
      origin: input?.raw.carried?.origin,
      timestamp: record.timestamp,
      headers: record.headers.map(({ key, value }) => [key, value?.toString('base64') ?? null]),
      sink,
    }
    state.put('n', String(number))
    state.put(rowKey(place), JSON.stringify(stored))
    state.put(expiryKey(place), this.keepsUnmatched[side] ? UNMATCHED : SETTLED)
    if (group !== null && firstOf(this.matchesOf(place))) state.put(`p${sortable(number)}`, JSON.stringify([place]))
    countEntries(state, 1)
  }

  /** No row expires while any pair waits, so none is ever both matched and unmatched. */
  due(moment: Moment): Iterable<Due> {
    return firstOf(this.state.queue('p', 'q')) ? this.pairs() : this.expiries(moment)
  }

  /** A waiting pair is no earlier than the rows that it is made of. An inner join's rows give nothing by themselves. */
  earliestResult(): number | undefined {
    const { state } = this
    const hasPairs = firstOf(state.queue('p', 'q')) !== undefined
    if (!hasPairs && !this.keepsUnmatched[0]) return undefined
    let searched = 0
    for (const [key, status] of state.queue('x', 'y'))
      if (hasPairs || status === UNMATCHED || ++searched === MOST_SEARCHED) return fromSortable(key, 1)
    return undefined
  }

  private *pairs(): Iterable<Due> {
    const { state } = this
    for (const [key, json] of state.queue('p', 'q')) {
      const [place, done]: [Place, string?] = JSON.parse(json)
      const own = state.get(rowKey(place)) as string
      for (const [other, theirs] of this.matchesOf(place, done)) {
        const given = chore(() => {
          state.put(key, JSON.stringify([place, other.at]))
          for (const each of [place, other])
            if (this.keepsUnmatched[each.side] && state.get(expiryKey(each)) === UNMATCHED)
              state.put(expiryKey(each), SETTLED)
        })
        const time = Math.max(fromSortable(place.at, 0), fromSortable(other.at, 0))
        yield {
          ...given,
          result: this.resultOf(time, place.side === 0 ? [own, theirs] : [theirs, own]),
          bytes: own.length + theirs.length,
        }
      }
      yield chore(() => state.delete(key))
    }
  }

  private *expiries(moment: Moment): Iterable<Due> {
    const { state, withinMs } = this
    const { watermark, closing } = moment
    const sideAt = 1 + 2 * SORTABLE_LENGTH
    for (const [key, status] of state.queue('x', closing === undefined ? `x${sortable(watermark - withinMs)}` : 'y')) {
      const place = { side: Number(key[sideAt]), part: key.slice(sideAt + 1), at: key.slice(1, sideAt) }
      const time = fromSortable(key, 1)
      const forgotten = chore(() => {
        state.delete(key)
        state.delete(rowKey(place))
        countEntries(state, -1)
        if (entriesIn(state) === 0) state.delete('n')
      })
      if (closing) forgotten.closesBeyond = beyond(moment, time, [time - withinMs, time + withinMs])
      const json = status === UNMATCHED ? state.get(rowKey(place)) : undefined
      const sides = place.side === 0 ? [json, undefined] : [undefined, json]
      yield json ? { ...forgotten, result: this.resultOf(time, sides), bytes: json.length } : forgotten
    }
  }

  /** The other side's rows that are near enough and came earlier. A pair is given by whichever of its rows came later. */
  private *matchesOf({ side, part, at }: Place, after?: string): Iterable<[Place, string]> {
    const time = fromSortable(at, 0)
    const prefix = rowKey({ side: 1 - side, part, at: '' })
    const from = prefix + (after === undefined ? sortable(time - this.withinMs) : `${after} `)
    for (const [key, json] of this.state.range(from, prefix + sortable(time + this.withinMs + 1))) {
      const other = { side: 1 - side, part, at: key.slice(prefix.length) }
      if (numberIn(other.at) < numberIn(at)) yield [other, json]
    }
  }

  /** It has the headers and the origin of its left, or else of its right. */
  private resultOf(time: number, sides: (string | undefined)[]): DueResult {
    const [left, right] = sides.map((json): Stored | undefined => (json === undefined ? undefined : JSON.parse(json)))
    const { group, origin, sink, headers, timestamp } = (left ?? right) as Stored
    const unpacked = (row: Stored | undefined): unknown => (row ? unpackValue(row.value) : null)
    return {
      after: this.step,
      group,
      origin,
      sink,
      timestamp: Math.max(timestamp, right?.timestamp ?? timestamp),
      headers: headers.map(([key, value]) => ({ key, value: value === null ? null : Buffer.from(value, 'base64') })),
      stamp: { time, watermark: NEVER, order: `${left?.order ?? ''}\t${right?.order ?? ''}` },
      value: () => ({ left: unpacked(left), right: unpacked(right) }),
    }
  }
}
