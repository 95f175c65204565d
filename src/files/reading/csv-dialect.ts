/** Works out a CSV file's delimiter and header from its first rows. Where they could be read in two ways, it refuses. */

import { isUtf8 } from 'node:buffer'
import { splitCells } from '../../formats/csv/cells.js'
import { defaultDelimiter } from '../../formats/csv/codec.js'
import type { Reading } from '../../formats/formats.js'
import { CsvRowSplitter, type Dialect } from './csv-rows.js'
import { countLines } from './lines.js'
import { Rows, UnreadableFile } from './splitter.js'

const CANDIDATES = [',', ';', '\t', '|']
const SAMPLE_ROWS = 100
const NUMBER = /^[+-]?[\d.,]*\d$/

interface SampleRow {
  line: number
  bytes: Buffer
  cells: string[]
  filled: number
}

interface Sample {
  delimiter: string
  rows: SampleRow[]
  header: SampleRow
  /** The usual number of cells, and the share of rows that have it, from the header on. */
  width: number
  agreement: number
}

const nameOf = (delimiter: string): string => JSON.stringify(delimiter)

function sampleRows(
  delimiter: string,
  bytes: Buffer,
  final: boolean,
  skipLines: number,
  { quote }: Reading['csv'],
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
function looksLike(row: SampleRow, rows: SampleRow[]): 'data' | 'header' | undefined {
  const below = rows.filter(each => each.line > row.line)
  const telling = row.cells.filter(
    (_, column) => below.length > 0 && below.every(each => NUMBER.test(each.cells[column] ?? '')),
  )
  if (telling.length === 0) return undefined
  return telling.every(cell => NUMBER.test(cell)) ? 'data' : 'header'
}

const isComment = (row: SampleRow): boolean => /^#\s/.test(row.cells[0])
const isTitle = (row: SampleRow): boolean => row.filled <= 1 || row.cells[0].startsWith('#')

/** The first row that is no title or comment, or the very first if there is only one column. */
function findHeader(rows: SampleRow[]): SampleRow {
  const first = rows.find(row => !isTitle(row))
  if (!first) return rows[0]
  // A header may itself start with "#", or with no name, as a column of row numbers does.
  const before = rows[rows.indexOf(first) - 1]
  if (before?.cells.length !== first.cells.length) return first
  const look = looksLike(first, rows)
  if (before.filled > 1) return isComment(before) && look === 'header' ? first : before
  return before.cells.length === 2 && before.cells[0] === '' && look === 'data' ? before : first
}

/** Undefined if there are no rows yet. */
function chooseSample(
  bytes: Buffer,
  final: boolean,
  { csv, format }: Reading,
  skipLines: number,
  given: string | undefined,
): Sample | undefined {
  const samples = (given ? [given] : CANDIDATES).flatMap(delimiter => {
    const rows = sampleRows(delimiter, bytes, final, skipLines, csv)
    return rows.length === 0 ? [] : measure(delimiter, rows, csv.headerLine ? rows[0] : findHeader(rows))
  })
  if (given) return samples[0]
  const fitting = samples.filter(
    ({ header, width, rows }) =>
      header.filled > (header.cells[0] === '' && header.cells.length === 2 ? 0 : 1) &&
      (width > 1 || header === rows[0]),
  )
  // The first line is the likelier header, unless another delimiter's header is a row that this one does not split.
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

function checkHeader({ header, rows }: Sample): void {
  const below = rows.filter(row => row.line > header.line)
  const advice = 'Set csv.headerLine to the header’s line, or csv.columns if there is none.'
  if (looksLike(header, rows) === 'data' || (header !== rows[0] && header.cells.every(cell => NUMBER.test(cell)))) {
    throw new UnreadableFile(`line ${header.line} looks like data, not a header. ${advice}`)
  }
  const named = header.cells.findLastIndex(Boolean) + 1
  const wider = below.filter(row => row.cells.findLastIndex(Boolean) + 1 > named)
  if (wider.length > 1 && wider.length > below.length / 2) {
    throw new UnreadableFile(`line ${header.line} names ${named} columns, but most rows below it have more. ${advice}`)
  }
}

function columnsOf(header: SampleRow): string[] {
  if (!isUtf8(header.bytes))
    throw new UnreadableFile(
      `its header on line ${header.line} is not valid UTF-8. Set encoding, such as windows-1252.`,
    )
  if (header.cells.length === 0)
    throw new UnreadableFile(
      `its header on line ${header.line} has a stray quote. Mend it, or set csv.columns and csv.headerLine.`,
    )
  const names = header.cells
    .slice(0, header.cells.findLastIndex(Boolean) + 1)
    .map((name, index) => name.replace(/[\u200b\ufeff]/g, '').normalize() || `column_${index + 1}`)
  const twice = names.findIndex((name, index) => names.indexOf(name) < index)
  if (twice >= 0) {
    throw new UnreadableFile(
      `columns ${names.indexOf(names[twice]) + 1} and ${twice + 1} on line ${header.line} have the same name. Set csv.columns and csv.headerLine to rename them.`,
    )
  }
  return names
}

function remarksOn({ header, rows }: Sample): string[] {
  const below = rows[rows.indexOf(header) + 1]
  const mayBeComment = isComment(header) && below && looksLike(below, rows) !== 'data'
  if (header === rows[0] && !mayBeComment) return []
  const doubt = mayBeComment ? 'though it may be a comment' : 'and what is above is passed over'
  return [`its header is taken to be line ${header.line}, ${doubt} (csv.headerLine settles it)`]
}

const strayTypes = (types: Reading['csv']['types'], columns: string[]): string[] =>
  Object.keys(types)
    .filter(name => !columns.includes(name))
    .map(name => `csv.types names "${name}", which is not one of its columns`)

/** Undefined if there are no rows yet. */
export function detectDialect(bytes: Buffer, final: boolean, reading: Reading): Dialect | undefined {
  const { headerLine, columns, types } = reading.csv
  // Excel reads, and some programs write, a first line that names the delimiter.
  const declared = /^"?sep=(.)"?\r?[\r\n]/i.exec(bytes.toString('latin1', 0, 12))?.[1]
  const skipLines = headerLine ? headerLine - 1 : declared ? 1 : 0
  const given = reading.csv.delimiter ?? declared ?? (reading.format === 'tsv' ? '\t' : undefined)
  const sample = chooseSample(bytes, final, reading, skipLines, given)
  if (!sample) return undefined
  const { delimiter, rows } = sample
  const isOwnHeader = columns?.join('\n') === rows[0].cells.join('\n')
  if (columns && !headerLine && !isOwnHeader)
    return { delimiter, columns, headerEnd: skipLines, remarks: strayTypes(types, columns) }
  const header = isOwnHeader ? rows[0] : sample.header
  if (!headerLine && !isOwnHeader) checkHeader(sample)
  const names = columns ?? columnsOf(header)
  // Before a quote, a space is often left out.
  const isPadded = (row: SampleRow): boolean =>
    row.bytes
      .toString()
      .replaceAll('"', row === header ? '"' : ' ')
      .split(`${delimiter} `).length >= row.filled
  return {
    delimiter,
    padded: names.length > 1 && delimiter !== ' ' && rows.every(row => row.line < header.line || isPadded(row)),
    columns: names,
    spareCells: Math.max(0, header.cells.length - names.length),
    headerEnd: header.line + countLines(header.bytes, 0, header.bytes.length),
    header: Buffer.from(header.bytes),
    remarks: [...(headerLine || isOwnHeader ? [] : remarksOn(sample)), ...strayTypes(types, names)],
  }
}
