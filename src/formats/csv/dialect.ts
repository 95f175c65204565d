/** Settles how a CSV file is read, from its settings and its first rows, and says what is in doubt. */

import { isUtf8 } from 'node:buffer'
import { countLines } from '../reading/lines.js'
import { UnreadableFile } from '../reading/splitter.js'
import type { Dialect } from './rows.js'
import { chooseSample, isComment, looksLike, NUMBER, type Sample, type SampleRow } from './sample.js'
import type { CsvReading } from './settings.js'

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
      `its header on line ${header.line} has a stray quote. Fix it, or set csv.columns and csv.headerLine.`,
    )
  const names = header.cells
    .slice(0, header.cells.findLastIndex(Boolean) + 1)
    .map((name, index) => name.replace(/[\u200b\ufeff]/g, '').normalize() || `column_${index + 1}`)
  const seen = new Set<string>()
  const twice = names.findIndex(name => seen.has(name) || !seen.add(name))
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
  const doubt = mayBeComment ? 'though it may be a comment' : 'and what is above is skipped'
  return [`its header is taken to be line ${header.line}, ${doubt} (set csv.headerLine to choose the line)`]
}

const strayTypes = (types: CsvReading['csv']['types'], columns: string[]): string[] =>
  Object.keys(types)
    .filter(name => !columns.includes(name))
    .map(name => `csv.types names "${name}", which is not one of its columns`)

/** Undefined if there are no rows yet. */
export function detectDialect(bytes: Buffer, final: boolean, reading: CsvReading): Dialect | undefined {
  const { headerLine, columns, types } = reading.csv
  // Excel reads, and some programs write, a first line that names the delimiter.
  const declared = /^"?sep=(.)"?\r?[\r\n]/i.exec(bytes.toString('latin1', 0, 12))?.[1]
  const declaringLines = declared ? 1 : 0
  const skipLines = headerLine ? headerLine - 1 : declaringLines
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
