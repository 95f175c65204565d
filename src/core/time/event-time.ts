import { Decimal } from '../../api/decimal.js'
import { getField, parsePath } from '../../api/fields.js'
import { formatDuration } from '../../common/duration.js'
import { BadData } from '../../common/errors.js'
import { EARLIEST_TIME, isoOf, LATEST_TIME } from '../../common/time.js'
import { Zone } from '../../common/zone.js'
import type { TimePlan } from '../../config/compile/plan.js'
import type { AnyRecord } from '../../steps/row.js'

const ISO =
  /^(\d{4})-(\d\d)-(\d\d)(?:[Tt ](\d\d):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? ?(?:([Zz])|([+-])(\d\d)(?::?(\d\d))?)?)?$/
const NUMBER = /^-?\d{1,30}(\.\d{1,30})?$/
/** The power of ten that makes milliseconds of each unit. */
const EXPONENTS = { s: 3, ms: 0, us: -3, ns: -6 }
const FOUR_CENTURIES_MS = 146_097 * 86_400_000

/** Reads each record's event time, as `source.time` says. */
export class EventTime {
  private readonly path: readonly string[] | undefined
  private readonly zone: Zone | undefined

  constructor(private readonly settings: TimePlan) {
    this.path = settings.field === undefined ? undefined : parsePath(settings.field)
    this.zone = settings.zone === 'UTC' ? undefined : new Zone(settings.zone)
  }

  /** Throws BadData unless the record has a time that can be believed. */
  of({ value, timestamp }: AnyRecord, now: number): number {
    const { key, field = 'its timestamp', maxAheadMs } = this.settings
    const given = this.path ? getField(value, this.path) : timestamp === -1 ? undefined : timestamp
    if (given === undefined || given === null || given === '')
      throw new BadData(
        `it has no time, since ${field} is missing or empty. See ${key}.field.`,
        `some records have no time. See ${key}.field.`,
      )
    const time = this.path ? this.parse(given) : timestamp
    if (Number.isNaN(time)) {
      const advice = `${field} is neither ISO 8601 text nor a number since the epoch. See ${key}.field.`
      throw new BadData(`it has no time, since ${advice}`, `in some records, ${advice}`)
    }
    if (time >= EARLIEST_TIME && time <= now + maxAheadMs) return time
    const unit = typeof given === 'string' && !NUMBER.test(given) ? '' : `${key}.unit, or `
    const fault = time < 0 ? 'before the year 0' : `over ${formatDuration(maxAheadMs)} in the future`
    const shown = time >= EARLIEST_TIME && time <= LATEST_TIME ? `, ${isoOf(time)},` : ''
    const advice = `See ${this.path ? unit : ''}${key}.maxAhead.`
    throw new BadData(`its time${shown} is ${fault}. ${advice}`, `some times are ${fault}. ${advice}`)
  }

  private parse(given: unknown): number {
    if (given instanceof Date) return given.getTime()
    const exponent = EXPONENTS[this.settings.unit]
    if (typeof given === 'number' && exponent === 0) return Math.floor(given)
    if (typeof given === 'string' && !NUMBER.test(given)) return this.parseIso(given.trim())
    if (!['number', 'bigint', 'string'].includes(typeof given) && !(given instanceof Decimal)) return Number.NaN
    if (!NUMBER.test(String(given))) return Math.floor(Number(given) * 10 ** exponent)
    // A double would round a time in nanoseconds, perhaps up into the next millisecond.
    const [whole, fraction = ''] = String(given).split('.')
    const [digits, divisor] = [BigInt(whole + fraction.padEnd(30, '0')), 10n ** BigInt(30 - exponent)]
    return Number(digits / divisor - (digits % divisor < 0n ? 1n : 0n))
  }

  private parseIso(text: string): number {
    const [, year, month, day, hour = 0, minute = 0, second = 0, fraction = '', utc, sign, hours, minutes = 0] =
      ISO.exec(text) ?? []
    // The calendar repeats every 400 years, and Date.UTC takes a year below 100 for one of the 1900s.
    const midnight = Date.UTC(Number(year) + 400, Number(month) - 1, Number(day))
    const isDate = Number(month) >= 1 && Number(month) <= 12 && new Date(midnight).getUTCDate() === Number(day)
    if (
      !isDate ||
      Number(hour) > 23 ||
      Number(minute) > 59 ||
      Number(second) > 60 ||
      Number(hours) > 23 ||
      Number(minutes) > 59
    )
      return Number.NaN
    const seconds = 3600 * Number(hour) + 60 * Number(minute) + Math.min(59, Number(second))
    const local = midnight - FOUR_CENTURIES_MS + 1000 * seconds + Number(fraction.slice(0, 3).padEnd(3, '0'))
    if (sign) return local - (sign === '-' ? -60_000 : 60_000) * (60 * Number(hours) + Number(minutes))
    return utc || !this.zone ? local : this.zone.toUtc(local)
  }
}
