import { type CommonReading, defineFormat } from '../kind.js'
import { sampleOf } from '../reading/sample.js'
import { csvDecoder, csvEncoder } from './codec.js'
import { detectDialect } from './dialect.js'
import { CsvRowSplitter } from './rows.js'
import { type CsvReading, readingKeys, writingKeys } from './settings.js'

const NEEDS_COLUMNS = 'CSV on a topic has no header, so it needs csv.columns'

/** A CSV file's columns are not known in advance. */
const columnsOf = (source: CommonReading): string[] | undefined =>
  source.onTopic ? (source as Partial<CsvReading>).csv?.columns : undefined

export const csv = defineFormat({
  name: 'csv',
  extensions: ['csv'],
  readingKeys,
  writingKeys,
  isText: true,
  checkReading({ onTopic, csv }, report) {
    if (onTopic && !csv.columns) report(NEEDS_COLUMNS, 'format')
  },
  isInherited: (source, writing) => (writing.csv.columns ?? columnsOf(source)) !== undefined,
  planWriting(writing, { source, hasSchema, report }) {
    if (writing.directory) return
    if (!writing.schema) writing.csv = { ...writing.csv, columns: writing.csv.columns ?? columnsOf(source) }
    if (!writing.csv.columns && !hasSchema) report(NEEDS_COLUMNS)
  },
  decoder: async (reading, schema) => csvDecoder(reading, schema),
  encoder: async writing => csvEncoder(writing.format, writing),
  async splitter(bytes, final, reading) {
    const { sample, enough } = sampleOf(bytes, final)
    const dialect = enough ? detectDialect(sample, final && sample.length === bytes.length, reading) : undefined
    return dialect && new CsvRowSplitter({ ...dialect, emptyRows: reading.csv.emptyRows, quote: reading.csv.quote })
  },
})

export const tsv = defineFormat({ ...csv, name: 'tsv', extensions: ['tsv'] })
