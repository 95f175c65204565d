import { DAY_MS } from '../../common/time/duration.js'
import { Zone } from '../../common/time/zone.js'
import type { LateRule } from '../grouping/lateness.js'

const greatestDivisor = (a: number, b: number): number => (b === 0 ? a : greatestDivisor(b, a % b))

/** Where tumbling and hopping windows lie. Windows are counted in milliseconds, or in a zone's days. */
export class WindowGrid implements LateRule {
  private readonly zone: Zone | undefined
  private readonly size: number
  private readonly every: number
  private readonly pane: number

  constructor(sizeMs: number, everyMs: number, zone: string | undefined) {
    this.zone = zone === undefined ? undefined : new Zone(zone)
    this.size = sizeMs / (this.zone ? DAY_MS : 1)
    this.every = everyMs / (this.zone ? DAY_MS : 1)
    this.pane = greatestDivisor(this.size, this.every)
  }

  /** The start of the stretch around a time whose records all belong to the same windows. */
  paneOf(time: number): number {
    return this.timeAt(Math.floor(this.unitAt(time) / this.pane) * this.pane)
  }

  /** Calls `visit` for each window that a time belongs to. */
  eachWindow(time: number, visit: (start: number, end: number) => void): void {
    const unit = this.unitAt(time)
    for (let start = this.firstStart(time); start <= unit; start += this.every)
      visit(this.timeAt(start), this.timeAt(start + this.size))
  }

  behindMs(time: number, watermark: number): number {
    return watermark - this.timeAt(this.firstStart(time) + this.size) + 1
  }

  wasClosed(time: number, closedAt: number): boolean {
    return this.timeAt(this.firstStart(time)) <= closedAt
  }

  /** Whether some window has records on both sides of this time. */
  isCutAt(time: number): boolean {
    return this.timeAt(this.firstStart(time)) < time
  }

  private firstStart(time: number): number {
    return (Math.floor((this.unitAt(time) - this.size) / this.every) + 1) * this.every
  }

  private unitAt(time: number): number {
    if (!this.zone) return time
    const day = Math.floor(this.zone.toLocal(time) / DAY_MS)
    // Clocks that go back just after midnight show the day before once more.
    return time >= this.timeAt(day + 1) ? day + 1 : day
  }

  private timeAt(unit: number): number {
    return this.zone ? this.zone.toUtc(unit * DAY_MS) : unit
  }
}
