/** Tries each delimiter on a CSV file's first rows, and finds the likeliest, with its header. A tie makes the file unreadable. */

import { Rows, UnreadableFile } from '../reading/splitter.js'
import { splitCells } from './cells.js'
import { defaultDelimiter } from './codec.js'
import { CsvRowSplitter } from './rows.js'
import type { CsvReading } from './settings.js'

const CANDIDATES = [',', ';', '\t', '|']
const SAMPLE_ROWS = 100
export const NUMBER = /^[+-]?[\d.,]*\d$/

export interface SampleRow {
  line: number
  bytes: Buffer
  cells: string[]
  filled: number
}

export interface Sample {
  delimiter: string
  rows: SampleRow[]
  header: SampleRow
  /** The usual number of cells, and the share of rows that have that number, from the header on. */
  width: number
  agreement: number
}

const nameOf = (delimiter: string): string => JSON.stringify(delimiter)

function sampleRows(
  delimiter: string,
  bytes: Buffer,
  final: boolean,
  skipLines: number,
  { quote }: CsvReading['csv'],
): SampleRow[] {
  const found = new Rows()
  new CsvRowSplitter({ delimiter, headerEnd: skipLines, emptyRows: 'skip', quote }).split(bytes, final, found)
  return Array.from({ length: Math.min(found.count, SAMPLE_ROWS) }, (_, index) => {
    const [start, end, line] = found.table.slice(3 * index, 3 * index + 3)
    const row = bytes.subarray(Math.max(0, start), Math.max(0, end))
    let cells: string[] = []
    try {
      cells = splitCells(row.toString(), delimiter, quote).map(cell => cell.trim())
    } catch {}
    return { line, bytes: row, cells, filled: cells.filter(Boolean).length }
  })
}

function measure(delimiter: string, rows: SampleRow[], header: SampleRow): Sample {
  const table = rows.slice(rows.indexOf(header))
  const counts = new Map<number, number>()
  for (const { cells } of table) counts.set(cells.length, (counts.get(cells.length) ?? 0) + 1)
  const [[width, count]] = [...counts].sort((a, b) => b[1] - a[1] || b[0] - a[0])
  return { delimiter, rows, header, width, agreement: count / table.length }
}

/** What a row looks like, going by the columns that hold only numbers below it. */
export function looksLike(row: SampleRow, rows: SampleRow[]): 'data' | 'header' | undefined {
  const below = rows.filter(each => each.line > row.line)
  const telling = row.cells.filter(
    (_, column) => below.length > 0 && below.every(each => NUMBER.test(each.cells[column] ?? '')),
  )
  if (telling.length === 0) return undefined
  return telling.every(cell => NUMBER.test(cell)) ? 'data' : 'header'
}

export const isComment = (row: SampleRow): boolean => /^#\s/.test(row.cells[0])
const isTitle = (row: SampleRow): boolean => row.filled <= 1 || row.cells[0].startsWith('#')
/** The header of one column that was saved with its row numbers, which have no name. */
const isNumberedColumn = ({ cells }: SampleRow): boolean => cells.length === 2 && cells[0] === '' && cells[1] !== ''

/** The first row that is no title or comment, or the very first if there is only one column. */
function findHeader(rows: SampleRow[]): SampleRow {
  const first = rows.find(row => !isTitle(row))
  if (!first) return rows[0]
  // A header may itself start with "#", or with no name, as a column of row numbers does.
  const before = rows[rows.indexOf(first) - 1]
  if (before?.cells.length !== first.cells.length) return first
  const look = looksLike(first, rows)
  if (before.filled > 1) return isComment(before) && look === 'header' ? first : before
  return isNumberedColumn(before) && look === 'data' ? before : first
}

/** Undefined if there are no rows yet. */
export function chooseSample(
  bytes: Buffer,
  final: boolean,
  { csv, format }: CsvReading,
  skipLines: number,
  given: string | undefined,
): Sample | undefined {
  const samples = (given ? [given] : CANDIDATES).flatMap(delimiter => {
    const rows = sampleRows(delimiter, bytes, final, skipLines, csv)
    return rows.length === 0 ? [] : measure(delimiter, rows, csv.headerLine ? rows[0] : findHeader(rows))
  })
  if (given) return samples[0]
  const fitting = samples.filter(
    ({ header, width, rows }) => (header.filled > 1 || isNumberedColumn(header)) && (width > 1 || header === rows[0]),
  )
  // The first line is the likelier header, unless another delimiter's header is a row that this delimiter does not split.
  const leads = ({ header, rows }: Sample): boolean =>
    header === rows[0] &&
    !rows.some(row => row !== header && row.cells.length === 1 && fitting.some(other => other.header.line === row.line))
  const score = (sample: Sample): number =>
    Number(sample.header.cells.length === sample.width) + sample.agreement + (leads(sample) ? 0.5 : 0)
  const [best, second] = fitting.toSorted((a, b) => score(b) - score(a))
  if (second && score(second) === score(best)) {
    throw new UnreadableFile(
      `both ${nameOf(best.delimiter)} and ${nameOf(second.delimiter)} split its rows evenly. Set csv.delimiter.`,
    )
  }
  if (best && mayBeOneColumn(best)) {
    throw new UnreadableFile(
      `line ${best.rows[0].line} could be a title above ${nameOf(best.delimiter)} rows, or the header of a single column. Set csv.headerLine to the header’s line.`,
    )
  }
  return best ?? samples.find(sample => sample.delimiter === defaultDelimiter(format))
}

const mayBeOneColumn = ({ rows, header }: Sample): boolean =>
  header === rows[1] &&
  header.line === rows[0].line + 1 &&
  rows[0].cells.length === 1 &&
  !rows[0].cells[0].startsWith('#') &&
  rows.slice(2, -1).filter(row => row.cells.length === 1).length >= rows.length / 5 &&
  looksLike(
    header,
    rows.filter(row => row.cells.length > 1),
  ) !== 'header'
