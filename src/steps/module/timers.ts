/** A module's timers. */

import type { Context, Timer, Timers, Transformer } from '../../api/types.js'
import type { Codec } from '../../common/codec.js'
import { firstOf, runsOf } from '../../common/collections.js'
import { lenientJson } from '../../formats/json/stringify.js'
import type { Due } from '../../model/due.js'
import type { StepCounts } from '../../model/piece.js'
import { EARLIEST_TIME, fromSortable, LATEST_TIME, NEVER, sortable } from '../../model/time.js'
import type { StepHost } from '../contract/kind.js'
import type { Pass, Row, Step } from '../contract/row.js'
import type { Schedule, TimerContext } from '../contract/schedule.js'
import { cleanUp } from '../contract/schedule.js'
import type { Entry, StateOf } from '../contract/state.js'
import { asJson, collection, KEY, shortened, VERBATIM } from '../contract/state.js'
import { isBinary } from '../grouping/key.js'
import { Call, type Rules } from '../runtime/outcome.js'
import { countsAsInput } from '../runtime/run-steps.js'

const CAREFUL_LISTINGS = 1000
/** Starts a key of bytes. This half of a surrogate pair starts no real text, and an earlier release still takes the key as a string. */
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

type TimerKey = [generation: number, at: number, key: string]

const place: Codec<[generation: number, at: number], string> = {
  encode: ([generation, at]) => `t${generation}${sortable(at)}`,
  decode: text => [Number(text[1]), fromSortable(text, 2)],
}

/** A run that closes fires one generation of timers. The timers that those set go to the other, so that the closing comes to an end. */
export const TIMERS_LAYOUT = {
  /** By generation, time and shortened key. The value is the whole key, as JSON. */
  timers: collection('t', [KEY.digit, KEY.number, KEY.rest], VERBATIM),
  /** The generation and time of each key's timer, by the shortened key. */
  places: collection('k', [KEY.rest], asJson(place)),
  /** The generation that new timers go to, and the last run whose closing changed generations. */
  generation: collection('g', [], asJson<[generation: number, closedRun: number]>()),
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
    private readonly state: StateOf<typeof TIMERS_LAYOUT>,
    private readonly taskTime: StepHost['time'],
  ) {}

  due(context: TimerContext): Iterable<Due> {
    const { watermark, now, closing } = context
    const [generation, closedRun] = this.generation()
    if (this.kind === 'clock') return this.list(generation, now + 1, context)
    if (!closing) return this.list(generation, watermark + 1, context)
    if (closedRun === closing.run) return this.list(1 - generation, Number.POSITIVE_INFINITY, context)
    // If nothing has been read since the last closing, the timers are those which that closing left for a later run.
    const isUnchanged = closing.lastRecordRun <= closedRun && closedRun < closing.run
    if (isUnchanged || this.state.entries.value === 0) return []
    return [cleanUp(() => this.state.generation.put([], [1 - generation, closing.run]))]
  }

  /** Whether an earlier timer of the same batch has done something that would have changed this timer's turn. */
  isDisturbed({ key, at }: Timer): boolean {
    const isDisturbed = this.earliestSet < at || this.touched.has(jsonOf(key))
    if (isDisturbed) this.careful = CAREFUL_LISTINGS
    return isDisturbed
  }

  wakeAt(): number | undefined {
    return this.kind === 'clock' ? this.firstAt() : undefined
  }

  /** A clock timer's results have the watermark as their time, and so may the results of a timer that is being fired early. */
  earliestResult(): number | undefined {
    if (this.state.entries.value === 0) return undefined
    return this.kind === 'event' && this.taskTime().endingRun === undefined ? this.firstAt() : NEVER
  }

  private *list(generation: number, before: number, context: TimerContext): Iterable<Due> {
    // A listing with no wall clock only asks whether any timer is due, and may come in the middle of a batch.
    if (context.now !== NEVER) {
      this.earliestSet = Number.POSITIVE_INFINITY
      this.touched.clear()
      this.careful--
    }
    let first: number | undefined
    for (const timer of this.state.timers.queue([generation], [generation, before])) {
      first ??= timer.key[1]
      if (timer.key[1] > first && this.careful > 0) return
      yield this.firing(timer, first, context)
    }
  }

  /** `first` is the time of the first timer in the listing. A later timer loses its turn if an earlier one has been set since. */
  private firing(timer: Entry<TimerKey, string>, first: number, context: TimerContext): Due {
    const [, at, key] = timer.key
    const take = (): boolean => {
      const isSet = this.state.timers.has(timer.key) && (at === first || at <= this.earliestSet)
      if (isSet) this.remove(key)
      return isSet
    }
    const stamp = { time: this.timeOfResults(at, context), watermark: NEVER, order: key }
    return {
      kind: 'timer',
      take,
      result: { step: this.step, group: null, stamp, value: () => ({ key: keyOf(timer.value()), at }) },
    }
  }

  private timeOfResults(at: number, { now, closing }: TimerContext): number {
    const { outputWatermark } = this.taskTime()
    if (this.kind === 'event') return Math.max(Math.min(at, closing?.earlyAt ?? at), outputWatermark)
    return outputWatermark === NEVER ? now : outputWatermark
  }

  private firstAt(): number | undefined {
    return firstOf(this.state.timers.queue([this.generation()[0]]))?.key[1]
  }

  private generation(): [generation: number, closedRun: number] {
    return this.state.generation.get([]) ?? [0, 0]
  }

  private set(key: string, atMs: number): void {
    if (typeof atMs !== 'number' || !(atMs >= EARLIEST_TIME && atMs <= LATEST_TIME))
      throw new RangeError('a timer’s time must be a number of milliseconds since the epoch, before the year 10000')
    const json = jsonOf(key)
    const [[generation], at, short] = [this.generation(), Math.ceil(atMs), shortened(json)]
    this.clear(key)
    this.earliestSet = Math.min(this.earliestSet, atMs)
    this.state.places.put([short], [generation, at])
    this.state.timers.put([generation, at, short], json)
    this.state.entries.add(1)
  }

  private clear(key: unknown): void {
    const json = jsonOf(key)
    // An earlier release stored a binary key as text.
    if (isBinary(key)) this.clear(String(key))
    this.touched.add(json)
    this.remove(shortened(json))
  }

  private remove(short: string): void {
    const { places, timers, entries } = this.state
    const found = places.get([short])
    if (!found) return
    timers.delete([...found, short])
    places.delete([short])
    entries.add(-1)
  }
}

const timerOf = (row: Row): Timer => row.record.value as Timer

/** Sends timers to `onTimer`. Each call has the timers of one time, which is then the time of the call's results. */
export function withTimers(
  step: Step,
  timers: StoredTimers,
  transformer: Transformer,
  context: Context,
  given: Rules,
): Step {
  const rules = { ...given, hasState: false, watchKeys: false, needsOrigins: false }

  async function fire(rows: Row[], pass: Pass, counts: StepCounts): Promise<Row[]> {
    const call = new Call(rows, rules, pass)
    // A timer is no input, so of its fates only a rejection is counted.
    const own = { ...counts, rejected: 0 }
    const results = call.settle(
      await transformer.onTimer?.(
        rows.map(row => ({ ...timerOf(row) })),
        context,
      ),
      own,
    )
    counts.rejected += own.rejected
    // Which timers share a call depends on the batch, so their results are ordered by what the results hold.
    for (const row of results)
      if (row.stamp) row.stamp = { ...row.stamp, order: shortened(lenientJson([row.record.key, row.record.value])) }
    return results
  }

  return {
    ...step,
    schedule: timers,
    async run(rows, pass, counts) {
      if (countsAsInput(step, rows[0].input?.raw.content)) return step.run(rows, pass, counts)
      const results: Row[][] = []
      for (const due of runsOf(rows, row => timerOf(row).at)) {
        // Throwing halves the batch, and the timers that are out of turn are listed again.
        if (results.length > 0 && due.some(row => timers.isDisturbed(timerOf(row))))
          throw new Error('a timer has moved another')
        results.push(await fire(due, pass, counts))
      }
      return results.flat()
    },
  }
}
