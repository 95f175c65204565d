import { z } from 'zod'
import { DAY_MS } from './duration.js'

const REMEMBERED_DAYS = 10_000

/** A time zone, from the runtime's own rules. A local time is written as the UTC time that has the same digits. */
export class Zone {
  private readonly format: Intl.DateTimeFormat
  private readonly offsetsByDay = new Map<number, number>()

  /** Throws if there is no such zone. */
  constructor(readonly name: string) {
    this.format = new Intl.DateTimeFormat('en-US', { timeZone: name, timeZoneName: 'longOffset' })
  }

  static named(name: string): Zone | undefined {
    try {
      return new Zone(name)
    } catch {
      return undefined
    }
  }

  toLocal(time: number): number {
    return time + this.offsetAt(time)
  }

  /** A local time that comes twice gives the first instant. A time that the clocks skip moves forward by the length of the gap. */
  toUtc(local: number): number {
    const [before, after] = [this.offsetAt(local - DAY_MS), this.offsetAt(local + DAY_MS)]
    const fits = (offset: number): boolean => this.offsetAt(local - offset) === offset
    return local - (before === after || fits(before) || !fits(after) ? before : after)
  }

  /** The second time at which the clocks show a local time, if they go back over it. */
  repeatOf(local: number): number | undefined {
    const after = this.offsetAt(local + DAY_MS)
    if (after >= this.offsetAt(local - DAY_MS)) return undefined
    const second = local - after
    return second > this.toUtc(local) && this.toLocal(second) === local ? second : undefined
  }

  private offsetAt(time: number): number {
    const day = Math.floor(time / DAY_MS)
    const offset = this.offsetOfDay(day)
    return offset === this.offsetOfDay(day + 1) ? offset : this.lookUp(time)
  }

  private offsetOfDay(day: number): number {
    if (this.offsetsByDay.size > REMEMBERED_DAYS) this.offsetsByDay.clear()
    if (!this.offsetsByDay.has(day)) this.offsetsByDay.set(day, this.lookUp(day * DAY_MS))
    return this.offsetsByDay.get(day) as number
  }

  private lookUp(time: number): number {
    const [, sign, hours = 0, minutes = 0, seconds = 0] =
      /GMT([+-])(\d+):(\d+)(?::(\d+))?/.exec(this.format.format(time)) ?? []
    return (sign === '-' ? -1000 : 1000) * (3600 * Number(hours) + 60 * Number(minutes) + Number(seconds))
  }
}

export const zoneName = z
  .string()
  .refine(
    name => name === 'UTC' || Zone.named(name) !== undefined,
    'expected the name of a time zone, such as America/New_York',
  )
