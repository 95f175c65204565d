import { takeBuffer } from '../../common/bytes/buffer-pool.js'
import type { FormatKind } from '../kind.js'
import { formatNamed, type Reading } from '../kinds.js'
import { LineSplitter } from './lines.js'
import { type Found, Rows, type Splitter } from './splitter.js'
import { Transcoder } from './transcoder.js'

const MARK_BYTES = 8
const LONG_ROW_BYTES = 1024 * 1024

/** Takes a file's bytes in order, and gives its rows. */
export class RowStream {
  /** For a format that reads its files by itself. */
  readonly ownRemarks: string[] = []
  private readonly transcoder: Transcoder | undefined
  private readonly format: FormatKind
  private head: Buffer | undefined = Buffer.alloc(0)
  private splitter: Splitter | undefined
  private parts: Buffer[] = []
  private partsBytes = 0
  private triedBytes = 0

  constructor(
    private readonly name: string,
    private readonly reading: Reading,
  ) {
    this.format = formatNamed(reading.format)
    this.transcoder = this.format.isText ? new Transcoder(reading.encoding, this.format.declaredEncoding) : undefined
  }

  get remarks(): string[] {
    return [this.transcoder?.remark ?? [], this.splitter?.remarks ?? [], this.ownRemarks].flat()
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
    this.splitter ??= this.format.splitter
      ? await this.format.splitter(pending, final, this.reading, this.name)
      : new LineSplitter()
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
}
