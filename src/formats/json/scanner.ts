import { isUtf8 } from 'node:buffer'
import { MAX_CONTAINERS, MAX_DEPTH, TOO_MANY_CONTAINERS } from '../../common/limits.js'

/**
 * Checks JSON as bytes, building nothing. It accepts what `JSON.parse` accepts, up to the nesting limit. Each `skip`
 * function takes the position of a token, and gives the position after it, or a fault: -1 minus where the fault is.
 * They may look past the end of the text, so the caller checks the position that it finally gets.
 */

export const QUOTE = 0x22
export const COMMA = 0x2c
const COLON = 0x3a
export const OPEN_LIST = 0x5b
export const BACKSLASH = 0x5c
export const CLOSE_LIST = 0x5d
export const OPEN_OBJECT = 0x7b
export const CLOSE_OBJECT = 0x7d

/** Bits of `seen.flags`. */
export const ESCAPE = 1
export const NON_ASCII = 2
export const LINE_BREAK = 4
const TOO_DEEP = 8

/** What the scan has met since the caller last cleared it, and where the text ends. */
export const seen = { flags: 0, containers: 0, end: 0 }

const PLAIN = new Uint8Array(256).fill(1, 0x20, 0x80)
PLAIN[QUOTE] = PLAIN[BACKSLASH] = 0
const ESCAPED = new Set(Buffer.from('"\\/bfnrt'))

export const isSpace = (byte: number): boolean => byte === 0x20 || byte === 0x0a || byte === 0x0d || byte === 0x09
const isDigit = (byte: number): boolean => byte >= 0x30 && byte <= 0x39
const isHex = (byte: number): boolean => isDigit(byte) || ((byte | 0x20) >= 0x61 && (byte | 0x20) <= 0x66)

export function skipSpace(bytes: Buffer, start: number): number {
  let at = start
  for (let byte = bytes[at]; byte <= 0x20 && isSpace(byte) && at < seen.end; byte = bytes[++at]) {
    if (byte === 0x0a || byte === 0x0d) seen.flags |= LINE_BREAK
  }
  return at
}

export function skipString(bytes: Buffer, start: number): number {
  for (let at = start + 1; ; ) {
    while (PLAIN[bytes[at]] === 1) at++
    const byte = bytes[at++]
    if (byte === QUOTE) return at
    if (at > seen.end || byte < 0x20) return -at
    if (byte !== BACKSLASH) {
      seen.flags |= NON_ASCII
      continue
    }
    seen.flags |= ESCAPE
    if (bytes[at] === 0x75) {
      if (!(isHex(bytes[at + 1]) && isHex(bytes[at + 2]) && isHex(bytes[at + 3]) && isHex(bytes[at + 4]))) return -at
      at += 5
    } else if (!ESCAPED.has(bytes[at++])) return -at
  }
}

function skipDigits(bytes: Buffer, start: number): number {
  let at = start
  while (at < seen.end && isDigit(bytes[at])) at++
  return at > start ? at : -1 - at
}

function skipNumber(bytes: Buffer, start: number): number {
  let at = bytes[start] === 0x2d ? start + 1 : start
  at = bytes[at] === 0x30 ? at + 1 : skipDigits(bytes, at)
  if (at > 0 && at < seen.end && bytes[at] === 0x2e) {
    at = skipDigits(bytes, at + 1)
  }
  if (at > 0 && at < seen.end && (bytes[at] | 0x20) === 0x65) {
    at = skipDigits(bytes, bytes[at + 1] === 0x2b || bytes[at + 1] === 0x2d ? at + 2 : at + 1)
  }
  return at
}

function skipWord(bytes: Buffer, start: number, word: string): number {
  for (let i = 1; i < word.length; i++) if (bytes[start + i] !== word.charCodeAt(i)) return -1 - start
  return start + word.length
}

/** From the end of a member's key to the start of its value. */
export function skipColon(bytes: Buffer, start: number): number {
  const at = skipSpace(bytes, start)
  return bytes[at] === COLON ? skipSpace(bytes, at + 1) : -1 - at
}

function skipContainer(bytes: Buffer, start: number, depth: number, close: number): number {
  if (depth >= MAX_DEPTH) {
    seen.flags |= TOO_DEEP
    return -1 - start
  }
  seen.containers = (seen.containers + 1) | 0
  let at = skipSpace(bytes, start + 1)
  if (bytes[at] === close) return at + 1
  while (at < seen.end) {
    if (close === CLOSE_OBJECT) {
      at = bytes[at] === QUOTE ? skipString(bytes, at) : -1 - at
      if (at > 0) at = skipColon(bytes, at)
    }
    if (at > 0) at = skipValue(bytes, at, depth + 1)
    if (at < 0) return at
    at = skipSpace(bytes, at)
    if (bytes[at] === close) return at + 1
    if (bytes[at] !== COMMA) break
    at = skipSpace(bytes, at + 1)
  }
  return -1 - at
}

/** `depth` counts the containers around the value. */
export function skipValue(bytes: Buffer, start: number, depth: number): number {
  switch (bytes[start]) {
    case QUOTE:
      return skipString(bytes, start)
    case OPEN_OBJECT:
      return skipContainer(bytes, start, depth, CLOSE_OBJECT)
    case OPEN_LIST:
      return skipContainer(bytes, start, depth, CLOSE_LIST)
    case 0x74:
      return skipWord(bytes, start, 'true')
    case 0x66:
      return skipWord(bytes, start, 'false')
    case 0x6e:
      return skipWord(bytes, start, 'null')
    default:
      return skipNumber(bytes, start)
  }
}

/**
 * Why some bytes are not one JSON value within the limits, or undefined if they are. The answer never quotes them.
 * `depth` counts the containers that will be around the value.
 */
export function findFault(bytes: Buffer, start = 0, end = bytes.length, depth = 0): string | undefined {
  seen.flags = 0
  seen.containers = 0
  seen.end = end
  const first = skipSpace(bytes, start)
  if (first === end) return 'it is empty'
  const after = skipValue(bytes, first, depth)
  if (seen.flags & TOO_DEEP) return `it nests deeper than the limit of ${MAX_DEPTH} levels`
  const at = after < 0 ? -1 - after : skipSpace(bytes, after)
  if (after >= 0 && at === end) {
    if (seen.containers > MAX_CONTAINERS) return TOO_MANY_CONTAINERS
    return seen.flags & NON_ASCII && !isUtf8(bytes.subarray(start, end)) ? 'it is not valid UTF-8' : undefined
  }
  return at >= end ? 'it ends too soon' : `unexpected character at byte ${at - start + 1}`
}
