import { Decimal } from '../../api/decimal.js'
import { formatPath, getField } from '../../api/fields.js'
import { BadData } from '../../common/errors.js'
import type { Decoder, Encoder, Section } from '../codec.js'
import { stringifyField } from '../json/stringify.js'
import { encodable, readUtf8, skipByteOrderMark } from '../reading/utf8.js'
import { recordMaker } from '../record-maker.js'
import type { Schema } from '../schema.js'
import { type CellType, cellTypesOf, readCell } from '../types/cast.js'
import { isRecord } from '../types/mismatch.js'
import { joinCells, splitCells } from './cells.js'
import type { CsvReading, CsvWriting } from './settings.js'

export const defaultDelimiter = (format: string): string => (format === 'tsv' ? '\t' : ',')

export function csvDecoder({ format, csv }: CsvReading, schema: Schema | undefined): Decoder {
  const types = new Map<string, CellType>([
    ...(schema ? cellTypesOf(schema.valueType) : []),
    ...Object.entries(csv.types),
  ])
  let shape: { columns: string[]; make: ReturnType<typeof recordMaker> } | undefined
  return {
    decode(bytes, start, end, layout) {
      const columns = layout?.columns ?? csv.columns ?? []
      const text = layout
        ? readUtf8(bytes, start, end)
        : readUtf8(bytes, skipByteOrderMark(bytes, start, end), end).replace(/\r?\n$/, '')
      const cells = splitCells(text, layout?.delimiter ?? csv.delimiter ?? defaultDelimiter(format), csv.quote)
      while (cells.length > columns.length && cells[cells.length - 1].trim() === '') cells.pop()
      if (cells.length !== columns.length) {
        const hint =
          'some rows do not have a cell for each column. If this affects every row, check csv.delimiter and csv.headerLine.'
        throw new BadData(`the row has ${cells.length} cells, but there are ${columns.length} columns`, hint)
      }
      if (shape?.columns !== columns && shape?.columns.join('\0') !== columns.join('\0'))
        shape = { columns, make: recordMaker(columns) }
      shape.columns = columns
      if (types.size === 0) return shape.make(cells)
      return shape.make(
        cells.map((cell, index) =>
          readCell(cell, columns[index], types.get(columns[index]) ?? 'string', csv.decimalMark),
        ),
      )
    },
    schema,
  }
}

function cellOf(name: string, value: unknown): string {
  if (value === undefined || value === null) return ''
  if (typeof value === 'string') return value
  if (typeof value === 'number' && !Number.isFinite(value))
    throw new BadData(`${formatPath([name])} is ${value}, which is no number that a CSV cell can hold`)
  const text = stringifyField(name, value)
  return typeof value === 'object' && !(value instanceof Decimal) && text.startsWith('"') ? JSON.parse(text) : text
}

const MAX_KEPT_SHAPES = 1000

/**
 * With no columns from the settings or a schema, a row holds just its own fields, and `LearnedColumns` lays it out. An
 * encoder sees only some of the results, and some that are never written, so it learns nothing itself.
 */
export function csvEncoder(format: string, { csv, directory }: CsvWriting): Encoder {
  const { delimiter = defaultDelimiter(format), escapeFormulas } = csv
  const line = (cells: string[]): string => joinCells(cells, delimiter, escapeFormulas) + (directory ? '\n' : '')
  let fixed: (Section & { columns: string[]; known: Set<string> }) | undefined
  const shapes = new Map<string, Section>()
  let latest: Section | undefined
  const sectionOf = (columns: string[]): Section => {
    const before = latest?.shape?.columns
    if (latest && before?.length === columns.length && before.every((name, index) => name === columns[index]))
      return latest
    if (shapes.size >= MAX_KEPT_SHAPES) shapes.clear()
    const key = JSON.stringify(columns)
    latest = shapes.get(key) ?? { header: Buffer.alloc(0), shape: { columns, delimiter, escapeFormulas } }
    shapes.set(key, latest)
    return latest
  }
  return {
    encode(value, schema, out) {
      if (!isRecord(value)) throw new BadData('a CSV row must be an object with fields')
      const given = csv.columns ?? schema?.fieldNames
      if (!given && !directory) throw new BadData('CSV on a topic has no header, so it needs csv.columns or a schema')
      const own = Object.keys(value).filter(name => value[name] !== undefined)
      if (given && given !== fixed?.columns)
        fixed = { columns: given, known: new Set(given), header: Buffer.from(line(given)) }
      const extra = given && own.find(name => !fixed?.known.has(name))
      if (extra !== undefined) throw new BadData(`the field "${extra}" is not one of the CSV columns`)
      if (!given) for (const name of own) encodable(name)
      out.text(encodable(line((given ?? own).map(name => cellOf(name, getField(value, [name]))))))
      return given ? fixed : sectionOf(own)
    },
  }
}
