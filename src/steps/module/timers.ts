/**
 * A module's timers. `k` and a key gives that key's place in the index, which is `t`, a generation, the time and the key.
 * A run that closes fires one generation, while the timers that this sets go to the other, so that it comes to an end.
 */

import type { Context, Timer, Timers, Transformer } from '../../api/types.js'
import { firstOf } from '../../common/collections.js'
import { lenientJson } from '../../formats/json/stringify.js'
import type { Due } from '../../model/content.js'
import { EARLIEST_TIME, fromSortable, LATEST_TIME, NEVER, sortable } from '../../model/time.js'
import type { StepHost } from '../contract/kind.js'
import type { Row, Step } from '../contract/row.js'
import {
  chore,
  countEntries,
  entriesIn,
  keyPart,
  type Moment,
  type Schedule,
  type StepState,
} from '../contract/state.js'
import { isBinary } from '../grouping/key.js'
import { Call, type Rules } from '../runtime/outcome.js'

const CAREFUL_LISTINGS = 1000
/** Starts a key of bytes. It is half of a surrogate pair, with which no real text starts, and any release takes it as a string. */
const BINARY = '\udc00'

function jsonOf(key: unknown): string {
  if (isBinary(key)) return JSON.stringify(BINARY + key.toString('base64'))
  if (['string', 'number', 'bigint'].includes(typeof key) || Buffer.isBuffer(key)) return JSON.stringify(String(key))
  throw new TypeError(
    `a timer’s key must be a string, not ${key === null ? 'null' : typeof key}. For a key with fields, give its JSON.`,
  )
}

function keyOf(json: string): string | Buffer {
  const key: string = JSON.parse(json)
  return key.startsWith(BINARY) ? Buffer.from(key.slice(BINARY.length), 'base64') : key
}

export class StoredTimers implements Schedule {
  readonly api: Timers = { set: (key, atMs) => this.set(key, atMs), clear: key => this.clear(key) }
  /** Since the timers were last listed: the earliest time that has been set, and the keys that were set or cleared. */
  private earliestSet = Number.POSITIVE_INFINITY
  private readonly touched = new Set<string>()
  /** For this many more listings, only the timers of one time are listed. */
  private careful = 0

  constructor(
    private readonly step: string,
    private readonly kind: 'event' | 'clock',
    private readonly state: StepState,
    private readonly taskTime: StepHost['time'],
  ) {}

  *due({ watermark, now, closing }: Moment): Iterable<Due> {
    const { state, kind } = this
    const [generation, closedRun] = this.generation()
    const closes = kind === 'event' && closing !== undefined
    if (closes && closedRun !== closing.run) {
      // If nothing has been read since the last closing, the timers are those that it left for a later run.
      const isUnchanged = closing.lastReadIn <= closedRun && closedRun < closing.run
      if (entriesIn(state) > 0 && !isUnchanged)
        yield chore(() => state.put('g', JSON.stringify([1 - generation, closing.run])))
      return
    }
    let first: number | undefined
    // A listing with no time only asks whether any is due, and may come in the middle of a batch.
    if (now !== NEVER) {
      this.earliestSet = Number.POSITIVE_INFINITY
      this.touched.clear()
      this.careful--
    }
    const prefix = `t${closes ? 1 - generation : generation}`
    for (const [place, json] of state.queue(
      prefix,
      prefix + (closes ? '~' : sortable((kind === 'event' ? watermark : now) + 1)),
    )) {
      const at = fromSortable(place, prefix.length)
      first ??= at
      if (at > first && this.careful > 0) return
      const { passed } = this.taskTime()
      const eventTime = Math.max(Math.min(at, closing?.earlyAt ?? at), passed)
      const time = kind === 'event' ? eventTime : passed === NEVER ? now : passed
      const take = (): boolean => {
        const isSet = state.get(place) !== undefined && (at === first || at <= this.earliestSet)
        if (isSet) this.remove(keyPart(json))
        return isSet
      }
      const stamp = { time, watermark: NEVER, order: keyPart(json) }
      yield { take, result: { timer: this.step, group: null, stamp, value: () => ({ key: keyOf(json), at }) } }
    }
  }

  /** Whether what an earlier timer of its batch has done would have changed a timer's turn, had they been listed one by one. */
  isDisturbed({ key, at }: Timer): boolean {
    const isDisturbed = this.earliestSet < at || this.touched.has(jsonOf(key))
    if (isDisturbed) this.careful = CAREFUL_LISTINGS
    return isDisturbed
  }

  wakeAt(): number | undefined {
    return this.kind === 'clock' ? this.firstAt() : undefined
  }

  /** A clock timer's results have the watermark as their time, and so may those of a timer that is being fired early. */
  earliestResult(): number | undefined {
    if (entriesIn(this.state) === 0) return undefined
    return this.kind === 'event' && this.taskTime().ending === undefined ? this.firstAt() : NEVER
  }

  private firstAt(): number | undefined {
    const prefix = `t${this.generation()[0]}`
    const [place] = firstOf(this.state.queue(prefix, `${prefix}~`)) ?? []
    return place === undefined ? undefined : fromSortable(place, prefix.length)
  }

  private generation(): [generation: number, closedRun: number] {
    return JSON.parse(this.state.get('g') ?? '[0,0]')
  }

  private set(key: string, atMs: number): void {
    if (typeof atMs !== 'number' || !(atMs >= EARLIEST_TIME && atMs <= LATEST_TIME))
      throw new RangeError('a timer’s time must be a number of milliseconds since the epoch, before the year 10000')
    const json = jsonOf(key)
    const part = keyPart(json)
    const place = `t${this.generation()[0]}${sortable(Math.ceil(atMs))}`
    this.clear(key)
    this.earliestSet = Math.min(this.earliestSet, atMs)
    this.state.put(`k${part}`, `"${place}"`)
    this.state.put(place + part, json)
    countEntries(this.state, 1)
  }

  private clear(key: unknown): void {
    const json = jsonOf(key)
    // An earlier release stored such a key as text.
    if (isBinary(key)) this.clear(String(key))
    this.touched.add(json)
    this.remove(keyPart(json))
  }

  private remove(part: string): void {
    const place = this.state.get(`k${part}`)
    if (place === undefined) return
    this.state.delete(JSON.parse(place) + part)
    this.state.delete(`k${part}`)
    countEntries(this.state, -1)
  }
}

/** Sends timers to `onTimer`. Each call has those of one time, which is then the time of its results. */
export function withTimers(
  step: Step,
  timers: StoredTimers,
  transformer: Transformer,
  context: Context,
  given: Rules,
): Step {
  const rules = { ...given, hasState: false, watchKeys: false, needsOrigins: false }
  const timerOf = (row: Row): Timer => row.record.value as Timer
  return {
    ...step,
    schedule: timers,
    async run(rows, pass, counts) {
      if (!rows[0].input?.raw.carried?.timer) return step.run(rows, pass, counts)
      const results: Row[][] = []
      for (let start = 0, end = 0; start < rows.length; start = end) {
        while (end < rows.length && timerOf(rows[end]).at === timerOf(rows[start]).at) end++
        const due = rows.slice(start, end)
        // The batch is then halved, and the timers that are out of turn are listed again.
        if (start > 0 && due.some(row => timers.isDisturbed(timerOf(row)))) throw new Error('a timer has moved another')
        const call = new Call(due, rules, pass)
        const own = { ...counts, rejected: 0 }
        results.push(
          call.settle(
            await transformer.onTimer?.(
              due.map(row => ({ ...timerOf(row) })),
              context,
            ),
            own,
          ),
        )
        counts.rejected += own.rejected
      }
      // Which timers share a call depends on the batch, so their results are ordered by what they hold.
      for (const row of results.flat())
        if (row.stamp) row.stamp = { ...row.stamp, order: keyPart(lenientJson([row.record.key, row.record.value])) }
      return results.flat()
    },
  }
}
