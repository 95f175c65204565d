import { firstOf } from '../../common/collections.js'
import type { Due } from '../../model/due.js'
import type { TimerContext } from '../contract/schedule.js'
import { beyond, taking } from '../contract/schedule.js'
import type { Entry, StateOf } from '../contract/state.js'
import { shortened } from '../contract/state.js'
import type { SESSIONS_LAYOUT, StoredWindow } from './layout.js'
import { windowIdOf } from './layout.js'
import type { OpenWindows } from './open-windows.js'
import { closableUpTo, ONLY_GROUP, windowResult } from './open-windows.js'
import type { OpenWindow, Totals } from './totals.js'

/** Session windows. A record that falls between two sessions of its group may join them. */
export class Sessions implements OpenWindows {
  constructor(
    private readonly step: string,
    private readonly state: StateOf<typeof SESSIONS_LAYOUT>,
    private readonly totals: Totals,
    private readonly gapMs: number,
  ) {}

  add(given: string | null, first: number, last: number, partial: unknown): void {
    const { state, totals } = this
    const group = given ?? ONLY_GROUP
    const key = shortened(group)
    const near = this.sessionsNear(key, first, last)
    const [session = { start: first, end: last, id: windowIdOf(first, key), total: totals.empty() }, ...later] = near
    const end = Math.max(last, ...near.map(each => each.end))
    for (const each of near) if (each.end !== end) this.remove(key, each.end)
    for (const each of later) totals.absorb(session, each)
    totals.add(session, partial)
    const start = Math.min(session.start, first)
    state.sessions.put([key, end], {
      start,
      total: totals.store(session.total),
      group: key === group ? undefined : group,
      id: session.id,
    })
    if (near.at(-1)?.end !== end) state.closings.put([end + this.gapMs + 1, key], true)
    state.entries.add(1 - near.length)
  }

  earliestResult(): number | undefined {
    const first = firstOf(this.state.closings.queue())
    return first && first.key[0] - this.gapMs - 1
  }

  *due(context: TimerContext): Iterable<Due> {
    const { state, totals, gapMs } = this
    yield* totals.cleanUps?.() ?? []
    for (const {
      key: [closesAt, key],
    } of state.closings.queue([], closableUpTo(context))) {
      const end = closesAt - gapMs - 1
      const { value: stored, bytes } = state.sessions.find([key, end]) as Entry<unknown, StoredWindow>
      const take = taking(() => {
        this.remove(key, end)
        totals.close?.(stored().id as string)
        state.entries.add(-1)
      })
      const closesBeyond = context.closing && beyond(context, end, [stored().start - gapMs, end + gapMs])
      yield {
        kind: 'result',
        take,
        result: windowResult(this.step, totals, { stored, key, end, time: end }),
        closesBeyond,
        bytes,
      }
    }
  }

  /** The group's sessions that are within the gap of some time from `first` to `last`, in order. */
  private sessionsNear(key: string, first: number, last: number): OpenWindow[] {
    const near: OpenWindow[] = []
    for (const entry of this.state.sessions.range([key, first - this.gapMs], [key, Number.POSITIVE_INFINITY])) {
      const { start, total, id } = entry.value()
      if (start > last + this.gapMs) break
      near.push({ start, end: entry.key[1], id: id as string, total: this.totals.load(total) })
    }
    return near
  }

  private remove(key: string, end: number): void {
    this.state.sessions.delete([key, end])
    this.state.closings.delete([end + this.gapMs + 1, key])
  }
}
