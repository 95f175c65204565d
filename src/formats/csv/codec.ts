import { Decimal } from '../../api/decimal.js'
import { getField, hasFields } from '../../api/fields.js'
import type { ReadingSettings, SinkSettings } from '../../config/schema.js'
import { BadData } from '../../model/errors.js'
import type { AvroSchema } from '../avro/schema.js'
import { type CellType, readCell } from '../cast.js'
import type { Decoder, Encoder, Section } from '../codec.js'
import { stringifyJson } from '../json/stringify.js'
import { recordMaker } from '../record-maker.js'
import { readUtf8, skipByteOrderMark } from '../utf8.js'
import { joinCells, splitCells } from './cells.js'

export const defaultDelimiter = (format: string): string => (format === 'tsv' ? '\t' : ',')

export function csvDecoder({ format, csv }: ReadingSettings, schema: AvroSchema | undefined): Decoder {
  const types = new Map<string, CellType>([...(schema?.cellTypes() ?? []), ...Object.entries(csv.types)])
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
          'some rows do not have a cell for each column. If none has, check csv.delimiter and csv.headerLine.'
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
    schemaOf: schema && (() => schema),
  }
}

function cellOf(value: unknown): string {
  if (value === undefined || value === null) return ''
  if (typeof value !== 'object' || value instanceof Decimal)
    return typeof value === 'string' ? value : stringifyJson(value)
  const text = stringifyJson(value)
  return text.startsWith('"') ? JSON.parse(text) : text
}

/** With no columns from the settings or a schema, a file takes the results' own, and a new field starts a new file. */
export function csvEncoder(format: string, { csv, directory }: SinkSettings): Encoder {
  const delimiter = csv.delimiter ?? defaultDelimiter(format)
  const line = (cells: string[]): string => joinCells(cells, delimiter, csv.escapeFormulas) + (directory ? '\n' : '')
  let learned: string[] = []
  let section: Section & { columns: string[]; known: Set<string> } = {
    columns: [],
    known: new Set(),
    header: Buffer.alloc(0),
  }
  const use = (columns: string[]): void => {
    if (columns !== section.columns) section = { columns, known: new Set(columns), header: Buffer.from(line(columns)) }
  }
  return {
    encode(value, schema, out) {
      if (!hasFields(value)) throw new BadData('a CSV row must be an object')
      const given = csv.columns ?? schema?.fieldNames
      if (!given && !directory) throw new BadData('CSV on a topic has no header, so it needs csv.columns or a schema')
      use(given ?? learned)
      const extra = Object.keys(value).filter(name => !section.known.has(name) && value[name] !== undefined)
      if (extra.length > 0 && given) throw new BadData(`the field "${extra[0]}" is not one of the CSV columns`)
      const columns = extra.length > 0 ? [...learned, ...extra] : section.columns
      out.text(line(columns.map(name => cellOf(getField(value, [name])))))
      if (!given) learned = columns
      use(columns)
      return section
    },
  }
}
