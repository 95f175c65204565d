import { firstOf } from '../../common/collections.js'
import { packValue, unpackValue } from '../../formats/json/exact.js'
import type { Due, DueResult } from '../../model/due.js'
import type { Stamp } from '../../model/time.js'
import { NEVER } from '../../model/time.js'
import type { Row } from '../contract/row.js'
import { orderOf, repartitionedOf } from '../contract/row.js'
import type { Schedule, TimerContext } from '../contract/schedule.js'
import { beyond, cleanUp, taking } from '../contract/schedule.js'
import type { Entry, StateOf } from '../contract/state.js'
import { shortened } from '../contract/state.js'
import type { JOIN_LAYOUT, JoinRow, PendingPairs, RowKey } from './layout.js'

/** The search for the earliest unmatched row stops after this many rows, and takes the row that it has reached as unmatched. */
const MOST_SEARCHED = 1000

type StoredRow = Entry<RowKey, JoinRow>

/** How long before and after a row its matches may be. */
export interface Reach {
  beforeMs: number
  afterMs: number
}

/** Gives one side's reach, from the left's. */
export const reachOf = ({ beforeMs, afterMs }: Reach, side: number): Reach =>
  side === 0 ? { beforeMs, afterMs } : { beforeMs: afterMs, afterMs: beforeMs }

/** The rows of one task of a join. A row is stored when it arrives, and the next tick gives its pairs. */
export class JoinRows implements Schedule {
  /** By side. */
  private readonly reaches: Reach[]
  private readonly longestMs: number

  /** `reach` is the left's, and `keepsUnmatched` is by side. */
  constructor(
    private readonly step: string,
    private readonly state: StateOf<typeof JOIN_LAYOUT>,
    reach: Reach,
    private readonly keepsUnmatched: boolean[],
  ) {
    this.reaches = [0, 1].map(side => reachOf(reach, side))
    this.longestMs = Math.max(reach.beforeMs, reach.afterMs)
  }

  add(row: Row): void {
    const { rows, expiries, pending, arrivals, entries } = this.state
    const { side, group, envelope } = repartitionedOf(row)
    const { value, timestamp, headers } = row.record
    const number = arrivals.add(1)
    const key: RowKey = [side, shortened(group ?? 'null'), (row.stamp as Stamp).time, number]
    rows.put(key, {
      value: packValue(value),
      group,
      order: orderOf(row),
      origin: envelope.origin,
      timestamp,
      headers,
      sink: row.sink,
    })
    expiries.put(this.expiryKeyOf(key), this.keepsUnmatched[side])
    if (group !== null && firstOf(this.matchesOf({ row: key }))) pending.put([number], { row: key })
    entries.add(1)
  }

  /** No row expires while any pair waits, so no row is ever both matched and unmatched. */
  due(context: TimerContext): Iterable<Due> {
    return firstOf(this.state.pending.queue()) ? this.pairs() : this.expiredRows(context)
  }

  /** A waiting pair is no earlier than the rows that it is made of. An inner join's rows give nothing by themselves. */
  earliestResult(): number | undefined {
    const { pending, expiries } = this.state
    const hasPairs = firstOf(pending.queue()) !== undefined
    if (!hasPairs && !this.keepsUnmatched[0]) return undefined
    let searched = 0
    for (const {
      key: [time],
      value: isUnmatched,
    } of expiries.queue())
      if (hasPairs || isUnmatched() || ++searched === MOST_SEARCHED) return time
    return undefined
  }

  private *pairs(): Iterable<Due> {
    const { rows, pending } = this.state
    for (const entry of pending.queue()) {
      const waiting = entry.value()
      const own = rows.find(waiting.row) as StoredRow
      const [side, , time] = own.key
      for (const match of this.matchesOf(waiting)) {
        const [, , matchTime, matchNumber] = match.key
        const take = taking(() => {
          pending.put(entry.key, { row: own.key, lastMatch: [matchTime, matchNumber] })
          this.noteMatched(own.key)
          this.noteMatched(match.key)
        })
        const result = this.resultOf(Math.max(time, matchTime), side === 0 ? [own, match] : [match, own])
        yield { kind: 'result', take, result, bytes: own.bytes + match.bytes }
      }
      yield cleanUp(entry.delete)
    }
  }

  /**
   * A row expires once the watermark has passed the row's time plus its side's `afterMs`. The time in this key is shifted so that
   * both sides can share one queue, in which every row expires `longestMs` after its key.
   */
  private expiryKeyOf([side, group, time, number]: RowKey): [number, number, number, string] {
    return [time - this.earlierMs(side), number, side, group]
  }

  private earlierMs(side: number): number {
    return this.longestMs - this.reaches[side].afterMs
  }

  private noteMatched(key: RowKey): void {
    const { expiries } = this.state
    if (this.keepsUnmatched[key[0]] && expiries.get(this.expiryKeyOf(key))) expiries.put(this.expiryKeyOf(key), false)
  }

  private *expiredRows(context: TimerContext): Iterable<Due> {
    const { longestMs } = this
    const { rows, expiries, arrivals, entries } = this.state
    for (const expiry of expiries.queue([], context.closing ? undefined : [context.watermark - longestMs])) {
      const [listedAt, number, side, group] = expiry.key
      const time = listedAt + this.earlierMs(side)
      const take = taking(() => {
        expiry.delete()
        rows.delete([side, group, time, number])
        if (entries.add(-1) === 0) arrivals.add(-arrivals.value)
      })
      const closesBeyond = beyond(context, time, [time - longestMs, time + longestMs])
      const unmatched = expiry.value() ? rows.find([side, group, time, number]) : undefined
      if (!unmatched) yield { kind: 'clean-up', take, closesBeyond }
      else {
        const result = this.resultOf(time, side === 0 ? [unmatched, undefined] : [undefined, unmatched])
        yield { kind: 'result', take, closesBeyond, result, bytes: unmatched.bytes }
      }
    }
  }

  /** The other side's rows that are near enough in time, and arrived earlier. A pair is given by the row that arrived later. */
  private *matchesOf({ row: [side, group, time, number], lastMatch }: PendingPairs): Iterable<StoredRow> {
    const [other, { beforeMs, afterMs }] = [1 - side, this.reaches[side]]
    const from: Partial<RowKey> = lastMatch
      ? [other, group, lastMatch[0], lastMatch[1] + 1]
      : [other, group, time - beforeMs]
    for (const match of this.state.rows.range(from, [other, group, time + afterMs + 1]))
      if (match.key[3] < number) yield match
  }

  /** A result has the headers and the origin of its left row, or of its right row if it has no left. */
  private resultOf(time: number, sides: (StoredRow | undefined)[]): DueResult {
    const [left, right] = sides.map(entry => entry?.value())
    const { group, origin, sink, headers, timestamp } = (left ?? right) as JoinRow
    const unpacked = (row: JoinRow | undefined): unknown => (row ? unpackValue(row.value) : null)
    return {
      step: this.step,
      group,
      origin,
      sink,
      headers,
      timestamp: Math.max(timestamp, right?.timestamp ?? timestamp),
      stamp: { time, watermark: NEVER, order: `${left?.order ?? ''}\t${right?.order ?? ''}` },
      value: () => ({ left: unpacked(left), right: unpacked(right) }),
    }
  }
}
