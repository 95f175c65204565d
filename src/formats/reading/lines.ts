import { MAX_RECORD_BYTES, RECORD_TOO_LARGE } from '../../common/limits.js'
import type { FileLayout } from '../../model/origin.js'
import type { Rows, Splitter } from './splitter.js'

export const LF = 0x0a
export const CR = 0x0d
/** Old DOS programs end a file with this byte. */
const END_OF_FILE = 0x1a

export const NEED_MORE = -1

export function countLines(bytes: Buffer, start: number, end: number): number {
  let lines = 0
  for (let at = start; at < end; at++) if (bytes[at] === LF || (bytes[at] === CR && bytes[at + 1] !== LF)) lines++
  return lines
}

export function isBlank(bytes: Buffer, start: number, end: number, tabsAreSpaces = true): boolean {
  for (let at = start; at < end; at++) {
    const byte = bytes[at]
    if (byte !== 0x20 && !(byte === 0x09 && tabsAreSpaces) && byte !== END_OF_FILE) return false
  }
  return true
}

/** Finds the next occurrence of one byte, searching each stretch of a buffer only once. */
export class Finder {
  private found = -1

  constructor(
    private readonly bytes: Buffer,
    private readonly byte: number,
  ) {}

  /** The buffer's length if there is none. `from` must never go back. */
  next(from: number): number {
    if (this.found < from) {
      const at = this.bytes.indexOf(this.byte, from)
      this.found = at < 0 ? this.bytes.length : at
    }
    return this.found
  }
}

/** One record a line, whether lines end in LF, CRLF or CR. */
export class LineSplitter implements Splitter {
  layout: FileLayout = {}
  protected line = 1
  private discarding = false

  constructor(private readonly keepsBlanks = false) {}

  split(bytes: Buffer, final: boolean, rows: Rows): number {
    const [feeds, returns] = [new Finder(bytes, LF), new Finder(bytes, CR)]
    let start = 0
    while (start < bytes.length) {
      const lineEnd = Math.min(feeds.next(start), returns.next(start))
      const end = this.discarding ? lineEnd : this.rowEnd(bytes, start, lineEnd, final)
      // A CR at the very end may be half of a CRLF.
      const isWhole = end !== NEED_MORE && (final || end < bytes.length - (bytes[end] === CR ? 1 : 0))
      if (!isWhole && !this.discarding && lineEnd - start <= MAX_RECORD_BYTES) return start
      if (!this.discarding) this.addRow(bytes, start, isWhole ? end : lineEnd, rows)
      this.discarding = !isWhole
      if (!isWhole) return lineEnd
      this.line += 1 + (end > lineEnd ? countLines(bytes, lineEnd, end) : 0)
      start = end + (bytes[end] === CR && bytes[end + 1] === LF ? 2 : 1)
    }
    return bytes.length
  }

  /** Where the row that starts on this line ends. */
  protected rowEnd(_bytes: Buffer, _start: number, lineEnd: number, _final: boolean): number {
    return lineEnd
  }

  protected isRecord(bytes: Buffer, start: number, end: number): boolean {
    return this.keepsBlanks || !isBlank(bytes, start, end)
  }

  protected faultOf(_bytes: Buffer, _start: number, _end: number): string | undefined {
    return undefined
  }

  private addRow(bytes: Buffer, start: number, end: number, rows: Rows): void {
    if (end - start > MAX_RECORD_BYTES) rows.add(-1, -1, this.line, RECORD_TOO_LARGE)
    else if (this.isRecord(bytes, start, end)) {
      rows.unterminated = end === bytes.length
      rows.add(
        start,
        rows.unterminated && bytes[end - 1] === END_OF_FILE ? end - 1 : end,
        this.line,
        this.faultOf(bytes, start, end),
      )
    }
  }
}
