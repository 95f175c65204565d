import { firstOf } from '../../common/collections.js'
import type { Due, DueResult } from '../../model/due.js'
import { NEVER } from '../../model/time.js'
import type { TimerContext } from '../contract/schedule.js'
import { beyond, cleanUp, taking } from '../contract/schedule.js'
import type { Entry, StateOf } from '../contract/state.js'
import { shortened } from '../contract/state.js'
import type { WindowGrid } from './grid.js'
import type { FIXED_WINDOWS_LAYOUT, StoredWindow } from './layout.js'
import { windowIdOf } from './layout.js'
import type { OpenWindows } from './open-windows.js'
import { closableUpTo, ONLY_GROUP, windowResult } from './open-windows.js'
import type { OpenWindow, Totals } from './totals.js'

type WindowKey = [end: number, group: string]

/** A window that the running batch has changed. */
interface Changed extends OpenWindow {
  key: WindowKey
  exists: boolean
}

/** Tumbling and hopping windows. */
export class FixedWindows implements OpenWindows {
  /** By end and group. Each window is written once, at the end of the batch. */
  private readonly changed = new Map<number, Map<string, Changed>>()

  constructor(
    private readonly step: string,
    private readonly state: StateOf<typeof FIXED_WINDOWS_LAYOUT>,
    private readonly totals: Totals,
    private readonly grid: WindowGrid,
    private readonly emitsUpdates: boolean,
  ) {}

  beginBatch(): void {
    this.changed.clear()
  }

  add(group: string | null, time: number, _last: number, partial: unknown): void {
    this.grid.eachWindow(time, (start, end) => this.totals.add(this.find(group ?? ONLY_GROUP, start, end), partial))
  }

  endBatch(): void {
    const { windows, updated, entries } = this.state
    let opened = 0
    for (const byGroup of this.changed.values()) {
      for (const [group, { key, start, total, exists }] of byGroup) {
        windows.put(
          key,
          { start, total: this.totals.store(total), group: key[1] === group ? undefined : group },
          exists,
        )
        if (this.emitsUpdates) updated.put(key, true)
        opened += Number(!exists)
      }
    }
    entries.add(opened)
    this.changed.clear()
  }

  /** Some windows may still be listed as updated from when the step did emit updates. */
  hasUpdates(): boolean {
    return firstOf(this.state.updated.queue()) !== undefined
  }

  earliestResult(): number | undefined {
    const first = firstOf(this.state.windows.queue())
    return first && first.key[0] - 1
  }

  *due(context: TimerContext): Iterable<Due> {
    yield* this.totals.cleanUps?.() ?? []
    let hasClosed = false
    for (const window of this.state.windows.queue([], closableUpTo(context))) {
      hasClosed = true
      yield this.closing(window, context)
    }
    // A window that has just been listed as closed must not be listed as updated too.
    if (context.updates && !hasClosed) yield* this.updates()
  }

  private closing(window: Entry<WindowKey, StoredWindow>, context: TimerContext): Due {
    const { updated, entries } = this.state
    const { key, bytes } = window
    const take = taking(() => {
      window.delete()
      if (this.emitsUpdates && updated.has(key)) updated.delete(key)
      this.totals.close?.(windowIdOf(...key))
      entries.add(-1)
    })
    const start = context.closing ? window.value().start : NEVER
    return {
      kind: 'result',
      take,
      result: this.resultOf(window, true),
      closesBeyond: beyond(context, start, [start, key[0] - 1]),
      bytes,
    }
  }

  private *updates(): Iterable<Due> {
    for (const update of this.state.updated.queue()) {
      const window = this.emitsUpdates && this.state.windows.find(update.key)
      yield window
        ? { kind: 'result', take: taking(update.delete), result: this.resultOf(window, false) }
        : cleanUp(update.delete)
    }
  }

  private resultOf({ key: [end, key], value: stored }: Entry<WindowKey, StoredWindow>, final: boolean): DueResult {
    return windowResult(this.step, this.totals, {
      stored,
      key,
      end,
      time: end - 1,
      more: this.emitsUpdates ? { final } : undefined,
    })
  }

  private find(group: string, start: number, end: number): OpenWindow {
    let byGroup = this.changed.get(end)
    if (!byGroup) this.changed.set(end, (byGroup = new Map()))
    let window = byGroup.get(group)
    if (window) return window
    const key: WindowKey = [end, shortened(group)]
    const stored = this.state.windows.get(key)
    const total = stored ? this.totals.load(stored.total) : this.totals.empty()
    window = { start, end, id: windowIdOf(end, key[1]), total, key, exists: stored !== undefined }
    byGroup.set(group, window)
    return window
  }
}
