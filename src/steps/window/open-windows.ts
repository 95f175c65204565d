/**
 * A task's open windows, in its state. Keys are a letter and then:
 * `w` the time at which a window closes, and its group; `u` the same, for one that has changed; `s` a session's group and end.
 */

import { firstOf } from '../../common/collections.js'
import type { Due, DueResult } from '../../model/content.js'
import { fromSortable, isoOf, NEVER, SORTABLE_LENGTH, sortable } from '../../model/time.js'
import {
  beyond,
  chore,
  countEntries,
  END,
  keyPart,
  type Moment,
  type Schedule,
  type StepState,
} from '../contract/state.js'
import { valueOfGroup } from '../grouping/key.js'
import type { Spans } from './grid.js'
import type { Open, Totals } from './totals.js'

/** The group is stored only if the key has a digest of it, and the id only if it is a session's. */
type Stored = [start: number, total: unknown, group?: string | null, id?: string]

/** Stands for the one group of a window with no `by`. */
const ALL = 'null'

export interface OpenWindows extends Schedule {
  /** Adds what some records between two times have given. */
  add(group: string | null, first: number, last: number, part: unknown): void
  /** Writes what has been added to the state; or, after a failure, forgets it. */
  settle(keeps: boolean): void
}

abstract class StoredWindows {
  constructor(
    protected readonly step: string,
    protected readonly state: StepState,
    protected readonly totals: Totals,
  ) {}

  protected encode({ start, total }: Open, group: string, id?: string): string {
    const stored: Stored = [start, this.totals.store(total)]
    const isLong = keyPart(group) !== group
    if (isLong || id) stored.push(isLong ? group : null)
    if (id) stored.push(id)
    return JSON.stringify(stored)
  }

  protected decode(json: string, end: number, ownId: string): Open {
    const [start, total, , id = ownId]: Stored = JSON.parse(json)
    return { start, end, id, total: this.totals.load(total) }
  }

  protected resultOf(json: string, part: string, end: number, time: number, more?: { final: boolean }): DueResult {
    const group = part === ALL ? null : part[0] === '#' ? ((JSON.parse(json) as Stored)[2] as string) : part
    const make = (isBare: boolean): unknown => {
      const { start, total } = this.decode(json, end, '')
      return {
        key: valueOfGroup(group),
        start: isoOf(start),
        end: isoOf(end),
        ...this.totals.fields(total, isBare),
        ...more,
      }
    }
    const stamp = { time, watermark: NEVER, order: part }
    const describe = (): string =>
      `the window from ${isoOf((JSON.parse(json) as Stored)[0])} to ${isoOf(end)} of the key ${String(group).slice(0, 200)}`
    return { after: this.step, group, stamp, value: () => make(false), unfinished: () => make(true), describe }
  }

  /** The time at which the first window closes. */
  protected firstClose(): number | undefined {
    const [key] = firstOf(this.state.queue('w', 'x')) ?? []
    return key === undefined ? undefined : fromSortable(key, 1)
  }

  protected closable({ watermark, closing }: Moment): Iterable<[key: string, json: string]> {
    return this.state.queue('w', closing === undefined ? `w${sortable(watermark + 1)}` : 'x')
  }
}

/** Tumbling and hopping windows. */
export class FixedWindows extends StoredWindows implements OpenWindows {
  /** Those that the running batch has changed, by end and group. Each is written once. */
  private readonly changed = new Map<
    number,
    { prefix: string; windows: Map<string, Open & { key: string; exists: boolean }> }
  >()
  private opened = 0

  constructor(
    step: string,
    state: StepState,
    totals: Totals,
    private readonly spans: Spans,
    private readonly emitsUpdates: boolean,
  ) {
    super(step, state, totals)
  }

  add(group: string | null, time: number, _last: number, part: unknown): void {
    this.spans.eachWindow(time, (start, end) => this.totals.add(this.find(group ?? ALL, start, end), part))
  }

  settle(keeps: boolean): void {
    const { state } = this
    const [changed, opened] = [keeps ? [...this.changed.values()] : [], keeps ? this.opened : 0]
    this.changed.clear()
    this.opened = 0
    for (const { windows } of changed) {
      for (const [group, window] of windows) {
        state.put(window.key, this.encode(window, group), window.exists)
        if (this.emitsUpdates) state.put(`u${window.id}`, '1')
      }
    }
    countEntries(state, opened)
  }

  hasUpdates(): boolean {
    // Marks may be left from when the step did emit updates.
    return firstOf(this.state.queue('u', 'v')) !== undefined
  }

  earliestResult(): number | undefined {
    const end = this.firstClose()
    return end === undefined ? undefined : end - 1
  }

  *due(moment: Moment): Iterable<Due> {
    const { state, totals, emitsUpdates } = this
    const resultOf = (id: string, json: string, final: boolean): DueResult => {
      const end = fromSortable(id, 0)
      return this.resultOf(json, id.slice(SORTABLE_LENGTH), end, end - 1, emitsUpdates ? { final } : undefined)
    }
    yield* totals.litter?.() ?? []
    let hasClosed = false
    for (const [key, json] of this.closable(moment)) {
      const id = key.slice(1)
      const take = (): boolean => {
        state.delete(key)
        if (emitsUpdates && state.get(`u${id}`)) state.delete(`u${id}`)
        totals.close?.(id)
        countEntries(state, -1)
        return true
      }
      hasClosed = true
      const start = moment.closing ? (JSON.parse(json) as Stored)[0] : NEVER
      const closesBeyond = beyond(moment, start, [start, fromSortable(id, 0) - 1])
      yield { take, result: resultOf(id, json, true), closesBeyond, bytes: json.length }
    }
    // A window that has just been listed as closed must not be listed as changed too.
    for (const [key] of moment.updates && !hasClosed ? state.queue('u', 'v') : []) {
      const json = state.get(`w${key.slice(1)}`)
      yield {
        ...chore(() => state.delete(key)),
        result: json && emitsUpdates ? resultOf(key.slice(1), json, false) : undefined,
      }
    }
  }

  private find(group: string, start: number, end: number): Open {
    let ending = this.changed.get(end)
    if (!ending) this.changed.set(end, (ending = { prefix: sortable(end), windows: new Map() }))
    let window = ending.windows.get(group)
    if (window) return window
    const id = ending.prefix + keyPart(group)
    const key = `w${id}`
    const json = this.state.get(key)
    const total = json === undefined ? this.totals.empty() : this.decode(json, end, id).total
    window = { start, end, id, total, key, exists: json !== undefined }
    if (json === undefined) this.opened++
    ending.windows.set(group, window)
    return window
  }
}

export class Sessions extends StoredWindows implements OpenWindows {
  constructor(
    step: string,
    state: StepState,
    totals: Totals,
    private readonly gapMs: number,
  ) {
    super(step, state, totals)
  }

  add(given: string | null, first: number, last: number, part: unknown): void {
    const { state, totals, gapMs } = this
    const group = given ?? ALL
    const own = keyPart(group)
    const prefix = `s${own}\0`
    const near: Open[] = []
    for (const [key, json] of state.range(prefix + sortable(first - gapMs), prefix + END)) {
      const session = this.decode(json, fromSortable(key, prefix.length), '')
      if (session.start > last + gapMs) break
      near.push(session)
    }
    const [session = { start: first, end: last, id: sortable(first) + own, total: totals.empty() }, ...later] = near
    const end = Math.max(last, ...near.map(each => each.end))
    const isMoved = near.at(-1)?.end !== end
    for (const each of near) if (each.end !== end) this.remove(own, each.end)
    for (const each of later) totals.absorb(session, each)
    totals.add(session, part)
    session.start = Math.min(session.start, first)
    state.put(prefix + sortable(end), this.encode(session, group, session.id))
    if (isMoved) state.put(`w${sortable(end + gapMs + 1)}${own}`, '1')
    countEntries(state, 1 - near.length)
  }

  settle(): void {}

  earliestResult(): number | undefined {
    const closesAt = this.firstClose()
    return closesAt === undefined ? undefined : closesAt - this.gapMs - 1
  }

  *due(moment: Moment): Iterable<Due> {
    const { state, totals } = this
    yield* totals.litter?.() ?? []
    for (const [key] of this.closable(moment)) {
      const [own, end] = [key.slice(1 + SORTABLE_LENGTH), fromSortable(key, 1) - this.gapMs - 1]
      const json = state.get(`s${own}\0${sortable(end)}`) as string
      const take = (): boolean => {
        this.remove(own, end)
        totals.close?.((JSON.parse(json) as Stored)[3] as string)
        countEntries(state, -1)
        return true
      }
      const start = moment.closing ? (JSON.parse(json) as Stored)[0] : NEVER
      const closesBeyond = beyond(moment, end, [start - this.gapMs, end + this.gapMs])
      yield { take, result: this.resultOf(json, own, end, end), closesBeyond, bytes: json.length }
    }
  }

  private remove(own: string, end: number): void {
    this.state.delete(`s${own}\0${sortable(end)}`)
    this.state.delete(`w${sortable(end + this.gapMs + 1)}${own}`)
  }
}
