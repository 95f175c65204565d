import { z } from 'zod'

export const DAY_MS = 86_400_000
const UNITS: Record<string, number> = { d: DAY_MS, h: 3_600_000, m: 60_000, s: 1000, ms: 1 }
const LONGEST_MS = 36_600 * DAY_MS
const EXPECTED = 'expected a duration: a number and ms, s, m, h or d, such as 10s'

/** NaN unless the text is a duration. */
export function millisecondsOf(text: string): number {
  const [, amount, unit] = /^(\d+(?:\.\d+)?) ?(ms|s|m|h|d)$/.exec(text) ?? []
  return Number((Number(amount) * UNITS[unit]).toFixed(6))
}

/** Uses the largest unit that gives a whole number, so that the text can be pasted into a pipeline file. */
export function formatDuration(ms: number): string {
  const [unit, size] = Object.entries(UNITS).find(([, each]) => ms >= each && ms % each === 0) ?? ['s', 1000]
  return unit === 'ms' && ms > 1000 ? `${ms / 1000}s` : `${ms / size}${unit}`
}

/** Rounds up to two digits of a fitting unit. */
export function roundedUp(ms: number): number {
  const size = Object.values(UNITS).find(each => ms >= 10 * each) ?? 1
  return Math.ceil(ms / size) * size
}

function faultIn(ms: number, leastMs: number): string | undefined {
  if (Number.isNaN(ms)) return EXPECTED
  if (!Number.isInteger(ms)) return 'must be whole milliseconds'
  if (ms < leastMs) return 'must be longer than 0'
  return ms > LONGEST_MS ? 'must be at most 100 years' : undefined
}

/** A setting that is a duration of at least `leastMs`. Its value stays text. */
export const duration = (leastMs: 0 | 1) =>
  z.string(EXPECTED).superRefine((text, context) => {
    const fault = faultIn(millisecondsOf(text), leastMs)
    if (fault) context.addIssue({ code: 'custom', message: fault })
  })
