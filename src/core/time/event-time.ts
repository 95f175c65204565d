import { Decimal } from '../../api/decimal.js'
import { getField, parsePath } from '../../api/fields.js'
import { BadData } from '../../common/errors.js'
import { DAY_MS, formatDuration } from '../../common/time/duration.js'
import { type LocalTime, timeOf } from '../../common/time/written/fields.js'
import { compilePattern } from '../../common/time/written/pattern.js'
import { fieldsIn } from '../../common/time/written/spellings.js'
import { Zone } from '../../common/time/zone.js'
import type { TimePlan } from '../../config/plan/stage.js'
import { EARLIEST_TIME, isoOf, LATEST_TIME } from '../../model/time.js'
import type { AnyRecord } from '../../steps/contract/row.js'

const NUMBER = /^-?\d{1,30}(\.\d{1,30})?$/
const ANY_NUMBER = /^\s*[+-]?\d{1,30}(\.\d{1,30})?(e[+-]?\d\d?)?\s*$/i
/** The power of ten that makes milliseconds of each unit. */
const EXPONENTS = { s: 3, ms: 0, us: -3, ns: -6 }
/** A number that gives an earlier time than this is probably in another unit, or is the digits of a date. */
const RECENT = Date.UTC(1990, 0)
const YEAR_MS = 365 * DAY_MS
/** Longer text cannot be a time, and is not tried against the patterns. */
const MAX_TEXT_LENGTH = 120
/** A date as .NET's serializers write it, in milliseconds. */
const DOT_NET = /^\/Date\((-?\d{1,15})(?:[+-]\d{4})?\)\/$/
/** How far a record's Kafka timestamp may be before its event, because clocks differ. */
const SKEW_MS = 300_000

type Warn = (message: string) => void

const isEmpty = (given: unknown): boolean => given === undefined || given === null || given === ''
const unreadable = (why: string): BadData => new BadData(`it has no time, since ${why}`, `in some records, ${why}`)

/** Reads each record's event time, as `source.time` says. */
export class EventTime {
  private readonly path: readonly string[] | undefined
  private readonly zone: Zone | undefined
  private readonly patterns: RegExp[] | undefined

  /** `hasTimestamps` is false for a file, whose records have no Kafka timestamps. */
  constructor(
    private readonly settings: TimePlan,
    private readonly hasTimestamps: boolean,
  ) {
    this.path = settings.field === undefined ? undefined : parsePath(settings.field)
    this.zone = settings.zone === 'UTC' ? undefined : new Zone(settings.zone)
    this.patterns = settings.format === undefined ? undefined : [settings.format].flat().map(compilePattern)
  }

  /** Throws BadData unless the record has a plausible time. */
  of({ value, timestamp }: AnyRecord, now: number, warn: Warn): number {
    const { key, field = 'its timestamp', maxAheadMs } = this.settings
    const given = this.path ? getField(value, this.path) : timestamp
    if (isEmpty(given) || (!this.path && timestamp === -1))
      throw new BadData(
        `it has no time, since ${field} is missing or empty. See ${key}.field.`,
        `some records have no time. See ${key}.field.`,
      )
    const parsed = this.path ? this.parse(given) : timestamp
    const time = typeof parsed === 'number' ? parsed : this.fromLocal(parsed, timestamp, warn)
    if (Number.isNaN(time))
      throw unreadable(
        this.patterns
          ? `${field} is not a time as ${key}.format describes it.`
          : `${field} is neither a number since the epoch nor a real date and time that can be read in only one way. Check ${key}.field, or set ${key}.format, such as "dd/MM/yyyy HH:mm".`,
      )
    if ((time < RECENT || time > now + 10 * YEAR_MS) && this.isNumber(given)) this.checkUnit(time, timestamp, now, warn)
    if (time >= EARLIEST_TIME && time <= now + maxAheadMs) return time
    throw this.outOfRange(time, given)
  }

  private outOfRange(time: number, given: unknown): BadData {
    const { key, maxAheadMs } = this.settings
    const fault = time < 0 ? 'before the year 0' : `over ${formatDuration(maxAheadMs)} in the future`
    const shown = time >= EARLIEST_TIME && time <= LATEST_TIME ? `, ${isoOf(time)},` : ''
    const advice = `See ${this.path && this.isNumber(given) ? `${key}.unit, or ` : ''}${key}.maxAhead.`
    return new BadData(`its time${shown} is ${fault}. ${advice}`, `some times are ${fault}. ${advice}`)
  }

  private isNumber(given: unknown): boolean {
    return !this.patterns && (typeof given === 'string' ? ANY_NUMBER.test(given) : !(given instanceof Date))
  }

  /** Warns of a number that gives a time far from the present, unless the record's Kafka timestamp is near that time. */
  private checkUnit(time: number, timestamp: number, now: number, warn: Warn): void {
    const { key, field, unit } = this.settings
    if (field && this.hasTimestamps && Math.abs(time - timestamp) < YEAR_MS && timestamp !== -1) return
    const [fitting] =
      Object.entries(EXPONENTS).find(([, exponent]) => {
        const other = time * 10 ** (exponent - (field ? EXPONENTS[unit] : 0))
        return other >= RECENT && other <= now + DAY_MS
      }) ?? []
    const news = `some times in ${field} fall ${time < RECENT ? 'before 1990' : 'far in the future'} when they are read in ${unit}`
    if (field && fitting)
      warn(`${news}, and would be recent in ${fitting}. If that is their unit, set ${key}.unit to ${fitting}.`)
    else if (field)
      warn(
        `${news} since the epoch. Check ${key}.unit. If they are the digits of a date, set ${key}.format, such as "yyyyMMdd".`,
      )
    else if (fitting)
      warn(
        `some records have timestamps that would be recent if their unit were ${fitting}. Kafka’s are in milliseconds, so fix their producer, or set ${key}.field.`,
      )
  }

  /** When clocks go back, an hour comes twice. A record belongs to the second hour if that had begun by its Kafka timestamp. */
  private fromLocal({ local, zone: named }: LocalTime, timestamp: number, warn: Warn): number {
    const zone = named instanceof Zone ? named : this.zone
    if (!zone && named) {
      const advice = `${this.settings.field} has a zone’s abbreviation with no single meaning. Set ${this.settings.key}.zone to the zone that it stands for.`
      throw unreadable(advice)
    }
    if (!zone) return local
    const [first, second] = [zone.toUtc(local), zone.repeatOf(local)]
    if (second === undefined) return first
    const sinceFirstMs = timestamp + SKEW_MS - first
    if (this.hasTimestamps && sinceFirstMs >= 0 && sinceFirstMs < 2 * (second - first))
      return sinceFirstMs < second - first ? first : second
    warn(
      `some times in ${this.settings.field} come twice in ${zone === this.zone ? zone.name : 'their zone'}, when the clocks go back, and nothing tells which is meant. They are taken as the first. To be exact, write times with their offset.`,
    )
    return first
  }

  private parse(given: unknown): number | LocalTime {
    if (given instanceof Date) return given.getTime()
    if (this.patterns)
      return typeof given === 'object' && !(given instanceof Decimal) ? Number.NaN : this.parseText(String(given))
    const exponent = EXPONENTS[this.settings.unit]
    if (typeof given === 'number' && exponent === 0) return Math.floor(given)
    if (typeof given === 'string' && !ANY_NUMBER.test(given)) return this.parseText(given)
    if (!['number', 'bigint', 'string'].includes(typeof given) && !(given instanceof Decimal)) return Number.NaN
    if (!NUMBER.test(String(given))) return Math.floor(Number(given) * 10 ** exponent)
    // A double would round a time in nanoseconds, perhaps up into the next millisecond.
    const [whole, fraction = ''] = String(given).split('.')
    const [digits, divisor] = [BigInt(whole + fraction.padEnd(30, '0')), 10n ** BigInt(30 - exponent)]
    return Number(digits / divisor - (digits % divisor < 0n ? 1n : 0n))
  }

  private parseText(given: string): number | LocalTime {
    const text = given.trim()
    if (text.length > MAX_TEXT_LENGTH) return Number.NaN
    if (!this.patterns) {
      const fields = fieldsIn(text)
      return fields ? timeOf(fields) : Number(DOT_NET.exec(text)?.[1])
    }
    for (const pattern of this.patterns) {
      const fields = pattern.exec(text)?.groups
      const time = fields ? timeOf(fields) : Number.NaN
      if (!Number.isNaN(time)) return time
    }
    return Number.NaN
  }
}
