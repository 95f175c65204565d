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
  /** The usual number of cells, and the share of rows that have it. */
  width: number
  agreement: number
}

const nameOf = (delimiter: string): string => JSON.stringify(delimiter)

function sampleWith(delimiter: string, bytes: Buffer, final: boolean, skipLines: number): Sample {
  const found = new Rows()
  new CsvRowSplitter({ delimiter, headerEnd: skipLines, emptyRows: 'skip' }).split(bytes, final, found)
  const rows: SampleRow[] = []
  const counts = new Map<number, number>()
  for (let index = 0; index < Math.min(found.count, SAMPLE_ROWS); index++) {
    const [start, end, line] = found.table.slice(3 * index, 3 * index + 3)
    const row = bytes.subarray(Math.max(0, start), Math.max(0, end))
    let cells: string[] = []
    try {
      cells = splitCells(row.toString(), delimiter).map(cell => cell.trim())
    } catch {}
    rows.push({ line, bytes: row, cells, filled: cells.filter(Boolean).length })
    counts.set(cells.length, (counts.get(cells.length) ?? 0) + 1)
  }
  const [width = 0, count = 0] = [...counts].sort((a, b) => b[1] - a[1] || b[0] - a[0])[0] ?? []
  return { delimiter, rows, width, agreement: count / Math.max(1, rows.length) }
}

const isTitle = (row: SampleRow): boolean => row.filled <= 1 || row.cells[0].startsWith('#')

/** The first row that is no title or comment, or the very first if there is only one column. */
function findHeader({ rows }: Sample): SampleRow {
  const first = rows.find(row => !isTitle(row))
  if (!first) return rows[0]
  // A header may itself start with "#", as a column of row numbers does.
  const before = rows[rows.indexOf(first) - 1]
  return before && before.filled > 1 && before.cells.length === first.cells.length ? before : first
}

const looksLikeData = (row: SampleRow, below: SampleRow[]): boolean => {
  const numeric = row.cells.map(
    (_, column) => below.length > 0 && below.every(each => NUMBER.test(each.cells[column] ?? '')),
  )
  return numeric.includes(true) && row.cells.every((cell, column) => !numeric[column] || NUMBER.test(cell))
}

function chooseSample(
  bytes: Buffer,
  final: boolean,
  { csv, format }: Reading,
  skipLines: number,
  declared: string | undefined,
): Sample {
  const given = csv.delimiter ?? declared ?? (format === 'tsv' ? '\t' : undefined)
  if (given) return sampleWith(given, bytes, final, skipLines)
  const samples = CANDIDATES.map(delimiter => sampleWith(delimiter, bytes, final, skipLines))
  const fitting = samples.filter(
    sample =>
      sample.rows.length > 0 &&
      findHeader(sample).filled > 1 &&
      (sample.width > 1 || findHeader(sample) === sample.rows[0]),
  )
  const score = (sample: Sample): number =>
    (findHeader(sample).cells.length === sample.width ? 1 : 0) +
    sample.agreement +
    (findHeader(sample) === sample.rows[0] ? 0.5 : 0)
  const [best, second] = fitting.sort((a, b) => score(b) - score(a))
  if (second && score(second) === score(best)) {
    throw new UnreadableFile(
      `both ${nameOf(best.delimiter)} and ${nameOf(second.delimiter)} split its rows evenly. Set csv.delimiter.`,
    )
  }
  return best ?? samples[CANDIDATES.indexOf(defaultDelimiter(format))]
}

function checkHeader(header: SampleRow, sample: Sample): void {
  const below = sample.rows.filter(row => row.line > header.line)
  const advice = 'Set csv.headerLine to the header’s line, or csv.columns if there is none.'
  if (looksLikeData(header, below) || (header !== sample.rows[0] && header.cells.every(cell => NUMBER.test(cell)))) {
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

/** Undefined if there are no rows yet. */
export function detectDialect(bytes: Buffer, final: boolean, reading: Reading): Dialect | undefined {
  const { headerLine, columns } = reading.csv
  // Excel reads, and some programs write, a first line that names the delimiter.
  const declared = /^"?sep=(.)"?\r?[\r\n]/i.exec(bytes.toString('latin1', 0, 12))?.[1]
  const skipLines = headerLine ? headerLine - 1 : declared ? 1 : 0
  const sample = chooseSample(bytes, final, reading, skipLines, declared)
  const { delimiter, rows } = sample
  if (rows.length === 0) return undefined
  const isOwnHeader = columns?.join('\n') === rows[0].cells.join('\n')
  if (columns && !headerLine && !isOwnHeader) return { delimiter, columns, headerEnd: skipLines }
  const header = headerLine || isOwnHeader ? rows[0] : findHeader(sample)
  if (!headerLine && !isOwnHeader) checkHeader(header, sample)
  const names = columns ?? columnsOf(header)
  const isPadded = (row: SampleRow): boolean => row.bytes.toString().split(`${delimiter} `).length >= row.filled
  return {
    delimiter,
    padded: names.length > 1 && delimiter !== ' ' && rows.every(row => row.line < header.line || isPadded(row)),
    columns: names,
    spareCells: Math.max(0, header.cells.length - names.length),
    headerEnd: header.line + countLines(header.bytes, 0, header.bytes.length),
    header: Buffer.from(header.bytes),
    remark:
      header === rows[0]
        ? undefined
        : `its header is taken to be line ${header.line}, and what is above is passed over (csv.headerLine settles it)`,
  }
}
