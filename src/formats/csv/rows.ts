import { MAX_RECORD_BYTES } from '../../common/limits.js'
import type { FileLayout } from '../../model/origin.js'
import { CR, Finder, isBlank, LF, LineSplitter, NEED_MORE } from '../reading/lines.js'
import type { Rows } from '../reading/splitter.js'

const QUOTE = 0x22
const SPACE = 0x20
const TAB = 0x09
/** The allowance of cells to scan for rows that turn out not to span lines: at the start, and added for each further line. */
const [SPARE_CELLS, SPARE_CELLS_PER_LINE] = [100_000, 64]

/** How one CSV file is written. */
export interface Dialect {
  delimiter: string
  /** The header and the rows all have a space after each delimiter, which is then no part of a cell. */
  padded?: boolean

  /** Undefined while the dialect is only being tried. */
  columns?: string[]
  /** Empty cells after the last column, in the header. */
  spareCells?: number
  /** The last line before the data. */
  headerEnd: number
  header?: Buffer
  emptyRows?: 'keep' | 'skip'
  quote?: '"' | 'none'
  remarks?: string[]
}

/** CSV rows, which may span lines inside quotes. */
export class CsvRowSplitter extends LineSplitter {
  override layout: FileLayout
  private emptyRowRemark: string | undefined
  private joinRemark: string | undefined
  private readonly delimiter: number
  /** After this position, the buffer holds only empty cells. */
  private dataEnd = 0
  private wastedCells = 0
  /** How many cells the current row has had beyond its first line. */
  private cellsPastLine = 0
  private quotes = new Finder(Buffer.alloc(0), QUOTE)

  constructor(private readonly dialect: Dialect) {
    super()
    this.layout = { columns: dialect.columns, delimiter: dialect.delimiter + (dialect.padded ? ' ' : '') }
    this.delimiter = dialect.delimiter.charCodeAt(0)
  }

  get remarks(): string[] {
    return [this.dialect.remarks ?? [], this.emptyRowRemark ?? [], this.joinRemark ?? []].flat()
  }

  override split(bytes: Buffer, final: boolean, rows: Rows): number {
    this.quotes = new Finder(bytes, QUOTE)
    this.dataEnd = bytes.findLastIndex(byte => byte > SPACE && byte !== this.delimiter && byte !== QUOTE) + 1
    return super.split(bytes, final, rows)
  }

  /** A stray quote must not swallow the rows after it. So a row spans lines only if it then ends well, with the right cells. */
  protected override rowEnd(bytes: Buffer, start: number, lineEnd: number, final: boolean): number {
    if (start >= this.dataEnd && !final && bytes.length - start < MAX_RECORD_BYTES) return NEED_MORE
    if (this.dialect.quote === 'none' || this.quotes.next(start) >= lineEnd || this.line <= this.dialect.headerEnd)
      return lineEnd
    const end = this.quotedRowEnd(bytes, start, lineEnd, final)
    if (end === lineEnd) this.wastedCells += this.cellsPastLine
    return end
  }

  private quotedRowEnd(bytes: Buffer, start: number, lineEnd: number, final: boolean): number {
    const { delimiter } = this
    const mostCells = (this.dialect.columns?.length ?? Number.POSITIVE_INFINITY) + (this.dialect.spareCells ?? 0) + 1
    const mostPastLine = SPARE_CELLS + SPARE_CELLS_PER_LINE * this.line - this.wastedCells
    this.cellsPastLine = 0
    const endsCell = (at: number): boolean =>
      at >= bytes.length || bytes[at] === delimiter || bytes[at] === LF || bytes[at] === CR
    const unfinished = final || bytes.length - start > MAX_RECORD_BYTES ? lineEnd : NEED_MORE
    let cells = 0
    let at = start - 1
    do {
      if (++cells > mostCells || (at > lineEnd && ++this.cellsPastLine > mostPastLine)) return lineEnd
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
    if (cells < columns) return lineEnd
    if (at > lineEnd && columns > 1 && !this.dialect.quote)
      this.joinRemark ??= this.remarkOnJoin(bytes, start, at, columns)
    return at
  }

  private remarkOnJoin(bytes: Buffer, start: number, end: number, columns: number): string | undefined {
    let lastLine = this.line - 1
    for (let at = start; at <= end; at += bytes[at] === CR && bytes[at + 1] === LF ? 2 : 1) {
      let cells = 1
      for (; at < end && bytes[at] !== LF && bytes[at] !== CR; at++) if (bytes[at] === this.delimiter) cells++
      if (cells !== columns) return undefined
      lastLine++
    }
    return `quotes make one row of lines ${this.line} to ${lastLine}, though each could be a row of its own (if quotes are plain text here, set csv.quote to none)`
  }

  /**
   * A row of empty cells may be a record with nothing in it, or a spreadsheet's blank row. Between other rows it is kept,
   * unless the settings say otherwise. At the end of a file it is padding.
   */
  protected override isRecord(bytes: Buffer, start: number, end: number): boolean {
    if (this.line <= this.dialect.headerEnd || isBlank(bytes, start, end, this.delimiter !== TAB)) return false
    if (!this.hasOnlyEmptyCells(bytes, start, end)) return true
    if (this.dialect.emptyRows === 'skip' || start >= this.dataEnd) return false
    if (!this.dialect.emptyRows)
      this.emptyRowRemark ??= `line ${this.line} has only empty cells, and is read as a record (set csv.emptyRows to skip or keep)`
    return true
  }

  private hasOnlyEmptyCells(bytes: Buffer, start: number, end: number): boolean {
    let at = start
    while (at < end && (bytes[at] === this.delimiter || bytes[at] === SPACE || bytes[at] === QUOTE)) at++
    return (
      at === end &&
      bytes
        .toString('latin1', start, end)
        .split(this.dialect.delimiter)
        .every(cell => (this.dialect.quote === 'none' ? /^ *$/ : /^ *("" *)?$/).test(cell))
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
