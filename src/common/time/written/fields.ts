/** A time as the pieces of text that spell it, and the instant that they stand for. */

import { DAY_MS } from '../duration.js'
import { Zone } from '../zone.js'

export interface TimeFields {
  year?: string
  /** Two digits, for a year from 1969 to 2068. */
  shortYear?: string
  /** A number, or an English name. */
  month?: string
  day?: string
  dayOfYear?: string
  /** An ISO 8601 week number. Its days count from 1 for Monday. */
  week?: string
  weekday?: string
  hour?: string
  minute?: string
  second?: string
  fraction?: string
  /** AM or PM. */
  half?: string
  /** Such as `+01:00`. An offset takes precedence over a zone. */
  offset?: string
  /** A zone's name, or an abbreviation. */
  zone?: string
}

/** A time with no offset, as the UTC time that has the same digits. `zone` is the one that its text names, if any. */
export interface LocalTime {
  local: number
  /** `unknown` stands for an abbreviation with no single meaning. */
  zone?: Zone | 'unknown'
}

const MONTHS = 'january february march april may june july august september october november december'.split(' ')
const FOUR_CENTURIES_MS = 146_097 * DAY_MS
const HOUR_MS = 3_600_000
const MAX_ZONES = 1000

/** The pieces of patterns, which are matched without regard to case. */
export const MONTH_NAME = `(?:sept|${MONTHS.map(name => `${name}|${name.slice(0, 3)}`).join('|')})`
export const DAY_NAME = '(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}'
export const OFFSET = String.raw`[+\-−]\d\d(?::?\d\d){0,2}|[+\-−]\d(?::\d\d)?`
export const REGION = String.raw`[a-z]+(?:/[\w+-]+){1,2}`

/** The offsets, in hours, of the abbreviations that have only one meaning. CST, IST, BST and PST have several. */
// biome-ignore format: a table
export const ABBREVIATIONS: Record<string, number> = {
  Z: 0, UT: 0, UTC: 0, GMT: 0, WET: 0, WEST: 1, CET: 1, CEST: 2, EET: 2, EEST: 3, SAST: 2, SGT: 8, HKT: 8, JST: 9, KST: 9,
  AWST: 8, ACST: 9.5, ACDT: 10.5, AEST: 10, AEDT: 11, NZST: 12, NZDT: 13, EST: -5, EDT: -4, MDT: -6, PDT: -7, HST: -10, AKST: -9, AKDT: -8,
}

const zones = new Map<string, Zone | undefined>()

function zoneNamed(name: string): Zone | undefined {
  if (zones.size > MAX_ZONES) zones.clear()
  if (!zones.has(name)) zones.set(name, Zone.named(name))
  return zones.get(name)
}

function midnightOf({ year: long, shortYear, month = '', day, dayOfYear, week, weekday }: TimeFields): number {
  // The calendar repeats every 400 years, and Date.UTC takes a year below 100 for one of the 1900s.
  const year = 400 + (long === undefined ? 1969 + ((Number(shortYear) + 31) % 100) : Number(long))
  const within = (time: number, test: number): number => (new Date(test).getUTCFullYear() === year ? time : Number.NaN)
  if (dayOfYear) return within(Date.UTC(year, 0, Number(dayOfYear)), Date.UTC(year, 0, Number(dayOfYear)))
  if (week) {
    // The first week is the one with January's 4th, and a week belongs to the year of its Thursday.
    const monday = 4 - ((new Date(Date.UTC(year, 0, 4)).getUTCDay() + 6) % 7) + 7 * (Number(week) - 1)
    return within(Date.UTC(year, 0, monday + Number(weekday) - 1), Date.UTC(year, 0, monday + 3))
  }
  const index = month < 'A' ? Number(month) - 1 : MONTHS.findIndex(name => name.startsWith(month.toLowerCase()))
  const midnight = Date.UTC(year, index, Number(day))
  return index >= 0 && index < 12 && new Date(midnight).getUTCDate() === Number(day) ? midnight : Number.NaN
}

function sinceMidnightMs({ hour = '0', minute = '0', second = '0', fraction, half }: TimeFields): number {
  const hours = half ? (Number(hour) % 12) + (/^p/i.test(half) ? 12 : 0) : Number(hour)
  const rest =
    1000 * (60 * Number(minute) + Math.min(59, Number(second))) +
    (fraction ? Number(fraction.slice(0, 3).padEnd(3, '0')) : 0)
  const lastHourOfDay = rest === 0 ? 24 : 23
  const isValid = Number(hour) <= (half ? 12 : lastHourOfDay) && Number(minute) < 60 && Number(second) <= 60
  return isValid ? hours * HOUR_MS + rest : Number.NaN
}

function offsetMs(text: string): number {
  const digits = text
    .slice(1)
    .replace(/^\d(?!\d)/, '0$&')
    .replaceAll(':', '')
  const [hours, minutes, seconds] = [0, 2, 4].map(at => Number(digits.slice(at, at + 2)))
  if (hours > 23 || minutes > 59 || seconds > 59) return Number.NaN
  return (text[0] === '+' ? 1000 : -1000) * (3600 * hours + 60 * minutes + seconds)
}

/** NaN if there is no such time or zone. */
export function timeOf(fields: TimeFields): number | LocalTime {
  const { offset, zone: name } = fields
  const local = midnightOf(fields) - FOUR_CENTURIES_MS + sinceMidnightMs(fields)
  if (offset) return local - offsetMs(offset)
  if (Number.isNaN(local)) return local
  if (!name) return { local }
  const hours = ABBREVIATIONS[name.toUpperCase()]
  if (hours !== undefined) return local - hours * HOUR_MS
  if (!name.includes('/')) return { local, zone: 'unknown' }
  const zone = zoneNamed(name)
  return zone ? { local, zone } : Number.NaN
}
