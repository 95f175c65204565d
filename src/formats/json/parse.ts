import { Decimal } from '../../api/decimal.js'
import { type Fields, setOwn } from '../../api/fields.js'
import { BadData } from '../../common/errors.js'
import { MAX_DEPTH, TOO_MANY_CONTAINERS } from '../../common/limits.js'
import { readUtf8, skipByteOrderMark } from '../reading/utf8.js'
import { canonical } from '../types/digits.js'
import { findFault } from './scanner.js'

/** Finds every number that a double might not hold: one with 16 digits, or a 3-digit exponent. It may find others. */
const SUSPECT_NUMBER = /(?:^|[:,[\s])(-?\d(?:[\d.]{15}[\d.]*(?:[eE][+-]?\d+)?|[\d.]*[eE][+-]?\d{3,}))/g
/** Turning more digits than this into a bigint takes long enough to matter. */
const MAX_BIGINT_DIGITS = 5000

/** A JSON number as a double where that loses no digit, and otherwise as a bigint or a Decimal. */
export function exactNumber(text: string): number | bigint | Decimal {
  const nearest = Number(text)
  if (/^-?\d+$/.test(text)) {
    if (Number.isSafeInteger(nearest)) return nearest
    return text.length > MAX_BIGINT_DIGITS ? new Decimal(text) : BigInt(text)
  }
  const shown = String(nearest)
  return shown === text || (Number.isFinite(nearest) && canonical(shown) === canonical(text))
    ? nearest
    : new Decimal(text)
}

/** False if `JSON.parse` would round no number in the text. */
export function needsExactParse(text: string): boolean {
  SUSPECT_NUMBER.lastIndex = 0
  for (let found = SUSPECT_NUMBER.exec(text); found; found = SUSPECT_NUMBER.exec(text)) {
    if (!Number.isNaN(Number(found[1])) && typeof exactNumber(found[1]) !== 'number') return true
  }
  return false
}

/** Node 20's `JSON.parse` does not show a reviver a number's digits. The text is already known to be valid. */
function parseExactly(text: string): unknown {
  const token = /[\s,:]*([[\]{}"]|[^\s,\]}]+)/y
  const next = (): string => (token.exec(text) as RegExpExecArray)[1]
  const string = (): string => {
    const start = token.lastIndex - 1
    let at = start + 1
    while (text[at] !== '"') at += text[at] === '\\' ? 2 : 1
    token.lastIndex = at + 1
    return JSON.parse(text.slice(start, at + 1))
  }
  const value = (first: string): unknown => {
    if (first === '"') return string()
    if (first === '[') {
      const list: unknown[] = []
      for (let item = next(); item !== ']'; item = next()) list.push(value(item))
      return list
    }
    if (first !== '{') return /^[tfn]/.test(first) ? JSON.parse(first) : exactNumber(first)
    const fields: Fields = {}
    while (next() !== '}') setOwn(fields, string(), value(next()))
    return fields
  }
  return value(next())
}

/** As `JSON.parse`, but no number is rounded: an integer beyond 2^53 is a bigint, and a long decimal a Decimal. */
export function parseJson(text: string): unknown {
  const value: unknown = JSON.parse(text)
  return needsExactParse(text) ? parseExactly(text) : value
}

export function decodeJson(bytes: Buffer, from: number, end: number): unknown {
  const start = skipByteOrderMark(bytes, from, end)
  const text = readUtf8(bytes, start, end)
  // Only a long text can nest too deep or hold too much, and parsing such a text could take all of the heap.
  let fault = end - start > 2 * MAX_DEPTH ? findFault(bytes, start, end) : undefined
  if (fault === undefined) {
    try {
      return parseJson(text)
    } catch (error) {
      fault = findFault(bytes, start, end)
      if (fault === undefined) throw error
    }
  }
  if (fault === TOO_MANY_CONTAINERS) throw new BadData(fault, fault)
  throw new BadData(
    `not JSON: ${fault}`,
    'some records are not JSON. If this affects every record, check source.format.',
  )
}
