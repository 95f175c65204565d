import { messageOf } from '../../common/errors.js'
import { MAX_DECOMPRESSED_BYTES, MIB } from '../../common/limits.js'
import type { FileLayout } from '../../model/origin.js'
import { isOurFault } from '../compression/codecs.js'
import { type Rows, type Splitter, UnreadableFile } from '../reading/splitter.js'
import { BLOCK_CODECS, MAGIC, SYNC_BYTES } from './container.js'
import { AvroSchema } from './schema.js'
import { skipValue } from './skip.js'
import { CutOff, ReadTap, SPARE_VALUES, VALUES_PER_BYTE } from './taps.js'

const MAX_BLOCK_RECORDS = 10_000_000
/** How many values a row counts as, in the allowance. */
const VALUES_PER_ROW = 16
const MISPLACED_END = 'a block does not end where it says'
const LEFT_OVER = 'its block is damaged: there are bytes after the last record that it counts'
const BLOCK_TOO_LARGE = `its block is over the limit of ${MAX_DECOMPRESSED_BYTES / MIB} MiB`

interface Header {
  schema: AvroSchema
  unpack(block: Buffer): Buffer
  sync: Buffer
}

function readHeader(tap: ReadTap): Header {
  if (!tap.readFixed(MAGIC.length).equals(MAGIC))
    throw new UnreadableFile('it is not an Avro container file. Check format and pattern.')
  const metadata = new Map<string, string>()
  tap.eachItem(() => metadata.set(tap.readString(), tap.readBytes().toString()))
  const sync = tap.readFixed(SYNC_BYTES)
  const codec = BLOCK_CODECS.get(metadata.get('avro.codec') ?? 'null')
  if (!codec)
    throw new UnreadableFile(
      `its codec is ${metadata.get('avro.codec')}, and only ${[...BLOCK_CODECS.keys()].join(', ')} can be read`,
    )
  try {
    return { schema: new AvroSchema(metadata.get('avro.schema') ?? '', 'input'), unpack: codec.unpack, sync }
  } catch (error) {
    const fault = error instanceof RangeError ? 'its types nest too deeply' : messageOf(error)
    throw new UnreadableFile(`its schema is not valid Avro: ${fault}`)
  }
}

/** An Avro container's records. A record's "line" is its number in the file. */
export class AvroSplitter implements Splitter {
  layout: FileLayout = {}
  private header: Header | undefined
  private record = 1
  /** The file's records share one allowance of values. Otherwise many records with few bytes or none could each take long. */
  private spareValues = SPARE_VALUES
  /** A block that is too large to hold: its records, and how many of its bytes are still to pass. */
  private oversized: { count: number; bytesLeft: number } | undefined

  split(bytes: Buffer, final: boolean, rows: Rows): number {
    const tap = new ReadTap(bytes, 0, bytes.length)
    const blocks: Buffer[] = []
    let taken = 0
    try {
      for (let size = 0; taken < bytes.length && size < MIB; taken = tap.pos) {
        if (this.header && this.oversized) this.passOversized(tap, this.header, this.oversized, rows)
        else if (this.header) size += blocks[blocks.push(this.readBlock(tap, this.header, size, rows)) - 1].length
        else {
          this.header = readHeader(tap)
          this.layout = { schema: this.header.schema.text }
        }
      }
      if (final && this.oversized && bytes.length === 0) throw new CutOff()
    } catch (error) {
      if (isOurFault(error)) throw error
      // The rows before a fault are returned first. The next call meets the fault again.
      const mayComplete = error instanceof CutOff && !final && (this.header || bytes.length < MAX_DECOMPRESSED_BYTES)
      if (taken === 0 && !mayComplete) {
        throw error instanceof UnreadableFile
          ? error
          : new UnreadableFile(`it is damaged or cut off at record ${this.record}: ${messageOf(error)}`)
      }
    }
    rows.bytes = Buffer.concat(blocks)
    return taken
  }

  /** Adds a block's records as if the block stood at `base`. Records whose boundaries cannot be found become broken rows. */
  private readBlock(tap: ReadTap, { schema, unpack, sync }: Header, base: number, rows: Rows): Buffer {
    const count = Number(tap.readExactLong())
    const size = Number(tap.readExactLong())
    if (count < 0 || count > MAX_BLOCK_RECORDS || size < 0) throw new Error(MISPLACED_END)
    if (size > MAX_DECOMPRESSED_BYTES) {
      this.oversized = { count, bytesLeft: size }
      return Buffer.alloc(0)
    }
    const packed = tap.readFixed(size)
    if (!tap.readFixed(SYNC_BYTES).equals(sync)) throw new Error(MISPLACED_END)
    let block: Buffer = Buffer.alloc(0)
    let at = 0
    let left = count
    try {
      block = unpack(packed)
      this.spareValues += VALUES_PER_BYTE * block.length
      for (; left > 0; left--) {
        const start = at
        at = this.recordEnd(schema, block, at)
        rows.add(base + start, base + at, this.record++)
      }
      if (at < block.length) rows.add(base + at, base + block.length, this.record++, LEFT_OVER)
    } catch (error) {
      if (isOurFault(error)) throw error
      this.lose(left, size, `its block is damaged: ${messageOf(error)}`, rows)
    }
    return block
  }

  private recordEnd(schema: AvroSchema, block: Buffer, start: number): number {
    const tap = new ReadTap(block, start, block.length, this.spareValues)
    try {
      tap.spend(VALUES_PER_ROW)
      skipValue(schema.type, tap)
      return tap.pos
    } finally {
      this.spareValues = Math.max(0, tap.spareValues)
    }
  }

  /** Adds broken rows for a block's records. If the block claims more records than its size allows, one row stands for all. */
  private lose(count: number, blockBytes: number, reason: string, rows: Rows): void {
    this.spareValues += VALUES_PER_BYTE * blockBytes
    const isBelieved = count * VALUES_PER_ROW <= this.spareValues
    if (isBelieved) this.spareValues -= count * VALUES_PER_ROW
    if (isBelieved || count === 1) for (let at = 0; at < count; at++) rows.add(-1, -1, this.record + at, reason)
    else rows.add(-1, -1, this.record, `${reason}. This stands for all ${count} records that are left in the block.`)
    this.record += count
  }

  /** An oversized block's records become broken rows only once its end is found, since until then its size may just be damaged. */
  private passOversized(tap: ReadTap, { sync }: Header, block: { count: number; bytesLeft: number }, rows: Rows): void {
    if (block.bytesLeft > 0) {
      const passed = Math.min(block.bytesLeft, tap.end - tap.pos)
      tap.skipFixed(passed)
      block.bytesLeft -= passed
      return
    }
    if (!tap.readFixed(SYNC_BYTES).equals(sync)) throw new Error(MISPLACED_END)
    this.lose(block.count, MAX_DECOMPRESSED_BYTES, BLOCK_TOO_LARGE, rows)
    this.oversized = undefined
  }
}
