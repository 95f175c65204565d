import { isUtf8 } from 'node:buffer'
import { viewOf } from '../../common/bytes/byte-writer.js'
import { skipByteOrderMark } from '../reading/utf8.js'
import {
  COMMA,
  findFault,
  LINE_BREAK,
  NON_ASCII,
  OPEN_OBJECT,
  QUOTE,
  seen,
  skipColon,
  skipSpace,
  skipString,
  skipValue,
} from './scanner.js'

const MAX_MEMBERS = 512
const MAX_LEAD_BYTES = 256
const KEPT_OUTLINES = 8
/** Learning an outline costs as much as many matches, so a stream with no steady outline learns only once per this many. */
const MATCHES_PER_LESSON = 512

/** After a match: where each member's value starts and ends, and whether it is a string of plain ASCII. */
export const starts = new Int32Array(MAX_MEMBERS)
export const ends = new Int32Array(MAX_MEMBERS)
export const plain = new Uint8Array(MAX_MEMBERS)

/**
 * All of one JSON object but its values: the braces, keys and spaces. The records of a stream mostly share a few
 * outlines. Comparing an outline eight bytes at a time checks a record several times faster than scanning the record.
 */
export class Outline {
  readonly names: string[] = []
  /** How far before each member's value its key starts. */
  readonly keyDistances: number[] = []
  /** The distance from the record's start to its opening brace, and from its closing brace to its end. */
  readonly head: number
  readonly tail: number
  readonly hasLineBreak: boolean
  /** The text before each value, one after another, and after the last; and the length of each. */
  private readonly leads: DataView
  private readonly lengths: Int32Array

  /** The sample must be a valid object with members. */
  private constructor(bytes: Buffer, from: number, open: number, end: number) {
    const leads: Buffer[] = []
    let previous = from
    let lineBreaks = 0
    for (let at = open; leads.length === 0 || bytes[at] === COMMA; at = skipSpace(bytes, previous)) {
      const keyStart = skipSpace(bytes, at + 1)
      const keyEnd = skipString(bytes, keyStart)
      const valueStart = skipColon(bytes, keyEnd)
      this.names.push(JSON.parse(bytes.toString('utf8', keyStart, keyEnd)))
      this.keyDistances.push(valueStart - keyStart)
      leads.push(bytes.subarray(previous, valueStart))
      previous = skipValue(bytes, valueStart, 1)
    }
    leads.push(bytes.subarray(previous, end))
    this.head = open - from
    this.tail = end - skipSpace(bytes, previous)
    const all = Buffer.concat(leads)
    for (const byte of all.subarray(this.head, all.length - this.tail)) if (byte === 0x0a || byte === 0x0d) lineBreaks++
    this.hasLineBreak = lineBreaks > 0
    this.leads = new DataView(new Uint8Array(all).buffer)
    this.lengths = Int32Array.from(leads, lead => lead.length)
  }

  /** Undefined unless the record is a valid object of a usual size whose keys all differ. */
  static of(bytes: Buffer, from: number, end: number): Outline | undefined {
    const start = skipByteOrderMark(bytes, from, end)
    if (findFault(bytes, start, end) !== undefined) return undefined
    const open = skipSpace(bytes, start)
    if (bytes[open] !== OPEN_OBJECT || bytes[skipSpace(bytes, open + 1)] !== QUOTE) return undefined
    const outline = new Outline(bytes, from, open, end)
    const { names, lengths } = outline
    return names.length <= MAX_MEMBERS &&
      new Set(names).size === names.length &&
      lengths.every(length => length <= MAX_LEAD_BYTES)
      ? outline
      : undefined
  }

  /** Whether a record is valid JSON with this outline. It leaves `seen.flags` as the values alone would. */
  matches(bytes: Buffer, from: number, end: number): boolean {
    const view = viewOf(bytes)
    const { leads, lengths } = this
    const members = lengths.length - 1
    seen.flags = 0
    seen.end = end
    let at = from
    let lead = 0
    const lastWord = Math.min(end, bytes.length - 4)
    for (let member = 0; member < members; member++) {
      const length = lengths[member]
      if (at + length >= end) return false
      // No JSON text reads as a zero, so equal doubles are equal bytes. A lead has at least four bytes: {"":
      if (length >= 8) {
        for (let i = 0; i < length - 8; i += 8)
          if (view.getFloat64(at + i, true) !== leads.getFloat64(lead + i, true)) return false
        if (view.getFloat64(at + length - 8, true) !== leads.getFloat64(lead + length - 8, true)) return false
      } else if (
        view.getInt32(at, true) !== leads.getInt32(lead, true) ||
        view.getInt32(at + length - 4, true) !== leads.getInt32(lead + length - 4, true)
      )
        return false
      lead += length
      const start = at + length
      at = bytes[start] === QUOTE ? skipPlainString(view, start + 1, lastWord) : -1
      plain[member] = at < 0 ? 0 : 1
      if (at < 0) at = skipValue(bytes, start, 1)
      if (at < 0) return false
      starts[member] = start
      ends[member] = at
    }
    if (end - at !== lengths[members]) return false
    for (; at < end; at++) if (bytes[at] !== leads.getUint8(lead++)) return false
    return !(seen.flags & NON_ASCII) || isUtf8(bytes.subarray(from, end))
  }

  /** After a match: whether there is a line break between the braces. */
  get breaksLines(): boolean {
    return this.hasLineBreak || (seen.flags & LINE_BREAK) !== 0
  }
}

/** The position after a string's closing quote, four bytes at a time; or -1 if the string is anything but plain ASCII. */
export function skipPlainString(view: DataView, first: number, lastWord: number): number {
  for (let at = first; at <= lastWord; at += 4) {
    const word = view.getInt32(at, true)
    // Sets the top bit of the first byte that is a quote, a backslash, a control character or not ASCII.
    const found =
      (((word ^ 0x22222222) - 0x01010101) | ((word ^ 0x5c5c5c5c) - 0x01010101) | (word - 0x20202020) | word) &
      0x80808080
    if (found === 0) continue
    const bits = 24 - Math.clz32(found & -found)
    return ((word >> bits) & 0xff) === QUOTE ? at + (bits >> 3) + 1 : -1
  }
  return -1
}

/** The outlines seen lately in a stream, each with the data that the caller has derived from it. */
export class Outlines<Use extends { outline: Outline }> {
  private readonly known: Use[] = []
  private credit = KEPT_OUTLINES * MATCHES_PER_LESSON

  /** `adopt` gives undefined for an outline that is of no use. */
  constructor(private readonly adopt: (outline: Outline) => Use | undefined) {}

  match(bytes: Buffer, from: number, end: number): Use | undefined {
    const { known } = this
    for (let index = 0; index < known.length; index++) {
      const use = known[index]
      if (!use.outline.matches(bytes, from, end)) continue
      if (index > 0) [known[index - 1], known[index]] = [use, known[index - 1]]
      return use
    }
    if (++this.credit < MATCHES_PER_LESSON) return undefined
    this.credit -= MATCHES_PER_LESSON
    const outline = Outline.of(bytes, from, end)
    const use = outline && this.adopt(outline)
    if (!use?.outline.matches(bytes, from, end)) return undefined
    known[Math.min(known.length, KEPT_OUTLINES - 1)] = use
    return use
  }
}
