import { MAX_RECORD_BYTES, RECORD_TOO_LARGE } from '../../common/limits.js'
import { CR, countLines, LF } from '../reading/lines.js'
import { type Rows, type Splitter, UnreadableFile } from '../reading/splitter.js'
import {
  BACKSLASH,
  CLOSE_LIST,
  CLOSE_OBJECT,
  COMMA,
  findFault,
  isSpace,
  OPEN_LIST,
  OPEN_OBJECT,
  QUOTE,
} from './scanner.js'

const SAMPLE_LINES = 10

type JsonLayout = 'lines' | 'array' | 'documents'

/**
 * Tells JSON Lines from an array of records and from pretty-printed documents, by the first lines. Unless `enough` is
 * set, it may return undefined to ask for more bytes.
 */
export function detectJsonLayout(bytes: Buffer, name: string, enough: boolean): JsonLayout | undefined {
  const lines = bytes
    .toString('latin1')
    .split(/[\r\n]+/)
    .filter(line => line.trim() !== '')
    .slice(0, SAMPLE_LINES)
  const [first = '', ...rest] = lines
  const isWhole = (line: string): boolean =>
    /^\s*[[{]/.test(line) && findFault(Buffer.from(line.replace(/[\x80-\xff]/g, '?'))) === undefined
  const namedLines = /\.(jsonl|ndjson)(\.gz)?$/i.test(name)
  if (!/^\s*[[{]/.test(first)) return 'lines'
  const isList = first.trimStart().startsWith('[')
  if (!enough && lines.length < SAMPLE_LINES && (isList || !isWhole(first))) return undefined
  if (isWhole(first)) {
    // One line that lists objects is an array of records, whatever the file is called.
    return isList && rest.length === 0 && (!namedLines || /^\s*\[\s*\{/.test(first)) ? 'array' : 'lines'
  }
  // The first of many lines may simply be broken.
  const wholeBelow = rest.filter(line => /^[[{]/.test(line) && isWhole(line)).length
  if (!/^\s*[[{]\s*$/.test(first) && wholeBelow > rest.length / 2 && !(isList && /^\s*\]/.test(rest.at(-1) ?? '')))
    return 'lines'
  if (isList) return 'array'
  return rest.length === 0 && namedLines ? 'lines' : 'documents'
}

/** The items of one array, or documents one after another. It follows only brackets and strings; a worker checks the rest. */
export class JsonValueSplitter implements Splitter {
  readonly layout = {}
  private line = 1
  private inArray = false
  /** How far the current value has been scanned. This is kept between calls, so that nothing is scanned twice. */
  private scan: { length: number; depth: number; inString: boolean; discarding: boolean } | undefined

  constructor(private readonly isArray: boolean) {}

  split(bytes: Buffer, final: boolean, rows: Rows): number {
    let start = 0
    while (start < bytes.length) {
      if (!this.scan && this.isBetweenValues(bytes[start])) {
        if (bytes[start] === CR && start + 1 === bytes.length && !final) return start
        this.line += countLines(bytes, start, ++start)
        continue
      }
      this.scan ??= { length: 0, depth: 0, inString: false, discarding: false }
      const { scan } = this
      const found = this.valueEnd(bytes, start)
      const end = found ?? bytes.length
      const tooLarge = end - start > MAX_RECORD_BYTES
      if (found === undefined && !final && !tooLarge && !scan.discarding) return start
      // A number that was cut short still parses, as a different number.
      const mayBeCut =
        found === undefined && this.inArray && !tooLarge && /[-\d]/.test(String.fromCharCode(bytes[start]))
      if (!scan.discarding && !mayBeCut)
        rows.add(tooLarge ? -1 : start, tooLarge ? -1 : end, this.line, tooLarge ? RECORD_TOO_LARGE : undefined)
      this.line += countLines(bytes, start, end)
      // If the bytes end in a backslash, the scan has gone one byte past their end.
      this.scan =
        found === undefined && !final ? { ...scan, length: scan.length - (end - start), discarding: true } : undefined
      start = end
    }
    if (final && this.inArray && bytes.length === 0)
      throw new UnreadableFile(`its array is never closed, so it may have been cut off after line ${this.line}`)
    return start
  }

  private isBetweenValues(byte: number): boolean {
    if (this.isArray && byte === (this.inArray ? CLOSE_LIST : OPEN_LIST)) {
      this.inArray = !this.inArray
      return true
    }
    return isSpace(byte) || byte === COMMA || byte === 0x1a
  }

  private valueEnd(bytes: Buffer, start: number): number | undefined {
    const scan = this.scan as NonNullable<typeof this.scan>
    let at = start + scan.length
    for (; at < bytes.length; at++) {
      const byte = bytes[at]
      if (scan.inString) {
        if (byte === BACKSLASH) at++
        // A JSON string cannot hold a line break, so a string that was left open ends with its line.
        else if (byte === QUOTE || byte === LF || byte === CR) scan.inString = false
      } else if (scan.depth === 0 && at > start && (byte === COMMA || byte === CLOSE_LIST || isSpace(byte))) return at
      else if (byte === QUOTE) scan.inString = true
      else if (byte === OPEN_OBJECT || byte === OPEN_LIST) scan.depth++
      else if ((byte === CLOSE_OBJECT || byte === CLOSE_LIST) && --scan.depth <= 0) return at + 1
    }
    scan.length = at - start
    return undefined
  }
}
