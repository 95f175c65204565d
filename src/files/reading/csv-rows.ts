import type { FileLayout } from '../../model/chunk.js'
import { MAX_RECORD_BYTES } from '../../model/limits.js'
import { CR, Finder, isBlank, LF, LineSplitter, NEED_MORE } from './lines.js'
import type { Rows } from './splitter.js'

const QUOTE = 0x22
const SPACE = 0x20

/** How one CSV file is written. */
export interface Dialect {
  delimiter: string
  /** Undefined while the dialect is only being tried. */
  columns?: string[]
  /** Empty cells after the last column, in the header. */
  spareCells?: number
  /** The last line before the data. */
  headerEnd: number
  header?: Buffer
}

/** CSV rows, which may span lines inside quotes. */
export class CsvRowSplitter extends LineSplitter {
  override layout: FileLayout
  private readonly delimiter: number
  private quotes = new Finder(Buffer.alloc(0), QUOTE)

  constructor(private readonly dialect: Dialect) {
    super()
    this.layout = { columns: dialect.columns, delimiter: dialect.delimiter }
    this.delimiter = dialect.delimiter.charCodeAt(0)
  }

  override split(bytes: Buffer, final: boolean, rows: Rows): number {
    this.quotes = new Finder(bytes, QUOTE)
    return super.split(bytes, final, rows)
  }

  /** A stray quote must not swallow the rows after it. So a row spans lines only if it then ends well, with the right cells. */
  protected override rowEnd(bytes: Buffer, start: number, lineEnd: number, final: boolean): number {
    if (this.quotes.next(start) >= lineEnd || this.line <= this.dialect.headerEnd) return lineEnd
    const { delimiter } = this
    const endsCell = (at: number): boolean =>
      at >= bytes.length || bytes[at] === delimiter || bytes[at] === LF || bytes[at] === CR
    const unfinished = final || bytes.length - start > MAX_RECORD_BYTES ? lineEnd : NEED_MORE
    let cells = 0
    let at = start - 1
    do {
      cells++
      for (at++; bytes[at] === SPACE && delimiter !== SPACE; ) at++
      if (bytes[at] === QUOTE) {
        do at = bytes.indexOf(QUOTE, at + 1) + 1
        while (at > 0 && bytes[at] === QUOTE)
        if (at === 0) return unfinished
        while (bytes[at] === SPACE && delimiter !== SPACE) at++
        if (!endsCell(at)) return lineEnd
      } else while (!endsCell(at)) at++
    } while (bytes[at] === delimiter)
    if (at >= bytes.length && !final) return unfinished
    const columns = this.dialect.columns?.length ?? cells
    return cells >= columns && cells <= columns + (this.dialect.spareCells ?? 0) + 1 ? at : lineEnd
  }

  protected override isRecord(bytes: Buffer, start: number, end: number): boolean {
    if (this.line <= this.dialect.headerEnd || isBlank(bytes, start, end, this.delimiter)) return false
    // A spreadsheet that quotes every cell quotes those of its blank rows too.
    const mayBeQuotedBlank = bytes[start] === QUOTE && bytes[start + 1] === QUOTE && bytes[start + 2] === this.delimiter
    return (
      !mayBeQuotedBlank ||
      bytes
        .toString('latin1', start, end)
        .split(this.dialect.delimiter)
        .some(cell => cell !== '""' && cell !== '')
    )
  }

  protected override faultOf(bytes: Buffer, start: number, end: number): string | undefined {
    const { header } = this.dialect
    const from = bytes[start] === 0xef && bytes[start + 1] === 0xbb ? start + 3 : start
    return header?.length === end - from && header.compare(bytes, from, end) === 0
      ? 'the row repeats the header'
      : undefined
  }
}
