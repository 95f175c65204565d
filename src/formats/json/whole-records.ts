/**
 * The general path's reader. It builds every field, as `JSON.parse` would, and notes where each value stands, so that a result
 * can be written by copying. It takes well under half of V8's time, which looks up every key and short string in a table.
 */

import { isUtf8 } from 'node:buffer'
import type { Fields } from '../../api/fields.js'
import { viewOf } from '../../common/bytes/byte-writer.js'
import { HEAD, type Key, type Parts, Site, SLOT } from './key-paths.js'
import { skipPlainString } from './outline.js'
import { exactNumber, parseJson } from './parse.js'
import {
  CLOSE_LIST,
  CLOSE_OBJECT,
  COMMA,
  ESCAPE,
  LINE_BREAK,
  OPEN_LIST,
  OPEN_OBJECT,
  QUOTE,
  seen,
  skipColon,
  skipSpace,
  skipString,
  skipValue,
} from './scanner.js'

/** A string that a step keeps holds on to its whole record's text. */
const MAX_RECORD_BYTES = 64 * 1024
const MAX_DEPTH = 24
/** After this many objects whose keys could not be learned, learning starts afresh, in case the stream has changed for good. */
const MISSES_TO_FORGET = 200_000
/** Up to this many digits, a number is an exact integer over an exact power of ten. */
const SURE_DIGITS = 15
const POWERS_OF_TEN = Array.from({ length: SURE_DIGITS + 1 }, (_, exponent) => 10 ** exponent)
const GIVE_UP = -1

/** Each `read` method takes a value's position, puts the value and its start in a slot of `into`, and gives its end. */
export class WholeRecords {
  /** The parts of the record that `read` last accepted. Unset if it has a line break, and so cannot be copied into JSON Lines. */
  original: Parts | undefined
  private root = new Site()
  private misses = 0
  private bytes: Buffer = Buffer.alloc(0)
  private view: DataView = viewOf(this.bytes)
  /** The record as text. Cutting ASCII strings out of it costs far less than a native call for each. */
  private text = ''
  private from = 0
  private end = 0
  private lastWord = 0

  /** Undefined leaves the record to the parser, which says what is wrong with it, if anything is. */
  read(bytes: Buffer, from: number, end: number): Fields | undefined {
    if (end - from > MAX_RECORD_BYTES) return undefined
    if (this.misses > MISSES_TO_FORGET) {
      this.root = new Site()
      this.misses = 0
    }
    seen.end = end
    const start = skipSpace(bytes, from)
    if (bytes[start] !== OPEN_OBJECT) return undefined
    seen.flags = 0
    this.bytes = bytes
    this.view = viewOf(bytes)
    this.text = bytes.toString('latin1', from, end)
    this.from = from
    this.end = end
    this.lastWord = Math.min(end, bytes.length - 4)
    const top: Parts = [undefined, undefined]
    const after = this.readObject(this.root, start, top, 0, 0)
    const breaksLines = (seen.flags & LINE_BREAK) !== 0
    if (after < 0 || skipSpace(bytes, after) !== end) return undefined
    this.original = breaksLines || typeof top[1] === 'number' ? undefined : (top[1] as Parts)
    return top[0] as Fields
  }

  private readValue(site: Site, start: number, into: Parts, slot: number, depth: number): number {
    const { bytes } = this
    const first = bytes[start]
    if (first === QUOTE) {
      const end = skipPlainString(this.view, start + 1, this.lastWord)
      if (end < 0) return this.readOther(start, into, slot, depth)
      into[slot] = this.text.substring(start + 1 - this.from, end - 1 - this.from)
      into[slot + 1] = start
      return end
    }
    if (first <= 0x39 && first >= 0x2d) return this.readNumber(start, into, slot, depth)
    if (first === OPEN_OBJECT && depth < MAX_DEPTH) return this.readObject(site, start, into, slot, depth)
    if (first === OPEN_LIST && depth < MAX_DEPTH) return this.readList(site.items, start, into, slot, depth)
    const next = skipSpace(bytes, start)
    return next > start ? this.readValue(site, next, into, slot, depth) : this.readOther(start, into, slot, depth)
  }

  private readObject(site: Site, start: number, into: Parts, slot: number, depth: number): number {
    const { bytes } = this
    const parts: Parts = new Array(site.size)
    let key = site.start
    let at = start
    let own = HEAD
    while (bytes[at] !== CLOSE_OBJECT) {
      const next = this.keyAt(key, at)
      if (next === undefined) {
        const close = skipSpace(bytes, at === start ? at + 1 : at)
        if (bytes[close] === CLOSE_OBJECT) at = close
        else if (!this.learn(site, key, at, at === start)) return this.readOther(start, into, slot, depth)
        continue
      }
      key = next
      if (key.breaksLines) seen.flags |= LINE_BREAK
      at = this.readValue(key.site, at + key.length, parts, own, depth + 1)
      if (at < 0) return GIVE_UP
      parts[own + 2] = at
      own += SLOT
    }
    if (at >= this.end) return GIVE_UP
    if (own > site.size) site.size = own
    const { layout } = key
    parts[0] = layout
    parts[1] = start
    parts[2] = at + 1
    into[slot] = layout.make(parts)
    into[slot + 1] = parts
    return at + 1
  }

  /** No JSON text reads as a zero, so equal doubles are equal bytes. A lead has at least four bytes: {"": */
  private keyAt({ next }: Key, at: number): Key | undefined {
    const { view } = this
    for (let index = 0; index < next.length; index++) {
      const { lead, length } = next[index]
      if (at + length >= this.end) continue
      let same = 0
      if (length >= 8) {
        while (same < length - 8 && view.getFloat64(at + same, true) === lead.getFloat64(same, true)) same += 8
        if (same >= length - 8 && view.getFloat64(at + length - 8, true) === lead.getFloat64(length - 8, true))
          return next[index]
      } else if (
        view.getInt32(at, true) === lead.getInt32(0, true) &&
        view.getInt32(at + length - 4, true) === lead.getInt32(length - 4, true)
      )
        return next[index]
    }
    return undefined
  }

  private learn(site: Site, key: Key, at: number, isFirst: boolean): boolean {
    const { bytes } = this
    const mark = isFirst ? at : skipSpace(bytes, at)
    const start = skipSpace(bytes, mark + 1)
    this.misses++
    if (!key.mayBranch(site) || (!isFirst && bytes[mark] !== COMMA) || bytes[start] !== QUOTE) return false
    const keyEnd = skipString(bytes, start)
    const end = keyEnd < 0 ? keyEnd : skipColon(bytes, keyEnd)
    if (end < 0 || end >= this.end || !isUtf8(bytes.subarray(start, keyEnd))) return false
    return key.add(JSON.parse(bytes.toString('utf8', start, keyEnd)), bytes.subarray(at, end), site) !== undefined
  }

  private readList(site: Site, start: number, into: Parts, slot: number, depth: number): number {
    const { bytes } = this
    const parts: Parts = [null, start, 0]
    const items: unknown[] = []
    let at = skipSpace(bytes, start + 1)
    if (bytes[at] !== CLOSE_LIST) {
      for (let own = HEAD; ; own += SLOT, at++) {
        at = at < this.end ? this.readValue(site, at, parts, own, depth + 1) : GIVE_UP
        if (at < 0) return GIVE_UP
        parts[own + 2] = at
        items.push(parts[own])
        if (bytes[at] !== COMMA) at = skipSpace(bytes, at)
        if (bytes[at] !== COMMA) break
      }
    }
    if (bytes[at] !== CLOSE_LIST || at >= this.end) return GIVE_UP
    parts[2] = at + 1
    into[slot] = items
    into[slot + 1] = parts
    return at + 1
  }

  private readNumber(start: number, into: Parts, slot: number, depth: number): number {
    const { bytes } = this
    const first = bytes[start] === 0x2d ? start + 1 : start
    let at = first
    let point = -1
    let digits = 0
    for (; ; at++) {
      const digit = bytes[at] - 0x30
      if (digit >= 0 && digit <= 9) digits = digits * 10 + digit
      else if (digit === -2 && point < 0) point = at
      else break
    }
    const whole = (point < 0 ? at : point) - first
    const scale = point < 0 ? 0 : at - point - 1
    const isPlain =
      whole > 0 && (whole === 1 || bytes[first] !== 0x30) && (point < 0 || scale > 0) && (bytes[at] | 0x20) !== 0x65
    if (!isPlain || at >= this.end) return this.readOther(start, into, slot, depth)
    const size = scale === 0 ? digits : digits / POWERS_OF_TEN[Math.min(scale, SURE_DIGITS)]
    if (whole + scale > SURE_DIGITS) into[slot] = exactNumber(this.text.substring(start - this.from, at - this.from))
    else into[slot] = first > start ? -size : size
    into[slot + 1] = start
    return at
  }

  /** Reads any kind of value, by way of the scanner and V8's parser. */
  private readOther(start: number, into: Parts, slot: number, depth: number): number {
    const { bytes } = this
    seen.flags &= ~ESCAPE
    const end = skipValue(bytes, start, depth)
    if (end < 0 || end > this.end) return GIVE_UP
    const first = bytes[start]
    if (first === 0x74 || first === 0x66 || first === 0x6e) into[slot] = first === 0x6e ? null : first === 0x74
    else {
      const text = bytes.toString('utf8', start, end)
      if (text.includes('\ufffd')) return GIVE_UP
      if (first !== QUOTE) into[slot] = parseJson(text)
      else into[slot] = seen.flags & ESCAPE ? JSON.parse(text) : text.slice(1, -1)
    }
    into[slot + 1] = start
    return end
  }
}
