import type { Reading } from '../../formats/formats.js'
import { takeBuffer } from '../../model/buffer-pool.js'
import type { FileLayout } from '../../model/chunk.js'
import { detectDialect } from './csv-dialect.js'
import { CsvRowSplitter } from './csv-rows.js'
import { detectJsonLayout, JsonValueSplitter } from './json-values.js'
import { countLines, LineSplitter } from './lines.js'
import { Rows, type Splitter } from './splitter.js'
import { Transcoder } from './transcoder.js'

/** A layout is told from this much of a file, or from this many lines of one that is still growing. */
const SAMPLE_BYTES = 256 * 1024
const SAMPLE_LINES = 20
const LONGEST_SAMPLE_BYTES = 4 * 1024 * 1024
const MARK_BYTES = 8
const LONG_ROW_BYTES = 1024 * 1024

export interface Found {
  rows: Rows
  /** From the buffer pool. */
  bytes: Buffer
  layout: FileLayout
}

/** Takes a file's bytes in order, and gives its rows. */
export class RowStream {
  private readonly transcoder: Transcoder | undefined
  private head: Buffer | undefined = Buffer.alloc(0)
  private splitter: Splitter | undefined
  private parts: Buffer[] = []
  private partsBytes = 0
  private triedBytes = 0

  constructor(
    private readonly name: string,
    private readonly reading: Reading,
  ) {
    const isText = reading.format !== 'avro' && reading.format !== 'bytes' && !reading.module
    this.transcoder = isText ? new Transcoder(reading.encoding) : undefined
  }

  get remarks(): string[] {
    return [this.transcoder?.remark ?? [], this.splitter?.remarks ?? []].flat()
  }

  /** `more` is what may follow: more at once, more later, or nothing. */
  async *push(block: Buffer, more: 'now' | 'later' | 'never'): AsyncGenerator<Found> {
    const final = more === 'never'
    const bytes = this.head?.length ? Buffer.concat([this.head, block]) : block
    this.head = this.head && bytes.length < MARK_BYTES && !final ? bytes : undefined
    if (this.head) return
    this.partsBytes += this.parts[this.parts.push(this.transcoder?.push(bytes, final) ?? bytes) - 1].length
    // A long row is looked at again only when it has doubled.
    if (more === 'now' && this.triedBytes > LONG_ROW_BYTES && this.partsBytes < 2 * this.triedBytes) return
    let pending = this.parts.length === 1 ? this.parts[0] : Buffer.concat(this.parts)
    this.splitter ??= await this.choose(pending, final)
    for (let taken = 1; this.splitter && taken > 0; pending = pending.subarray(taken)) {
      const rows = new Rows()
      taken = this.splitter.split(pending, final, rows)
      if (rows.count === 0) continue
      const source = rows.bytes ?? pending.subarray(0, taken)
      const copy = takeBuffer(source.length)
      source.copy(copy)
      yield { rows, bytes: copy, layout: this.splitter.layout }
    }
    this.parts = pending.length > 0 ? [Buffer.from(pending)] : []
    this.partsBytes = this.triedBytes = pending.length
  }

  private async choose(bytes: Buffer, final: boolean): Promise<Splitter | undefined> {
    const { format, jsonLayout, csv } = this.reading
    if (format === 'avro') return new (await import('./avro-blocks.js')).AvroSplitter()
    if (!['json', 'csv', 'tsv'].includes(format) || jsonLayout === 'lines')
      return new LineSplitter(format === 'text' || format === 'bytes')
    const lines = countLines(bytes, 0, Math.min(bytes.length, SAMPLE_BYTES))
    const enough = final || lines >= SAMPLE_LINES || bytes.length >= LONGEST_SAMPLE_BYTES
    if (!enough && (format !== 'json' || lines === 0)) return undefined
    const sample = bytes.subarray(0, lines < SAMPLE_LINES ? undefined : SAMPLE_BYTES)
    if (format === 'json') {
      const layout = jsonLayout ?? detectJsonLayout(sample, this.name, enough)
      return layout && (layout === 'lines' ? new LineSplitter() : new JsonValueSplitter(layout === 'array'))
    }
    const dialect = detectDialect(sample, final && sample.length === bytes.length, this.reading)
    return dialect && new CsvRowSplitter({ ...dialect, emptyRows: csv.emptyRows, quote: csv.quote })
  }
}
