import { BLOCK_CODECS, MAGIC, SYNC_BYTES } from '../../formats/avro/container.js'
import { AvroSchema } from '../../formats/avro/schema.js'
import { CutOff, ReadTap } from '../../formats/avro/taps.js'
import { isOurFault } from '../../formats/compression.js'
import type { FileLayout } from '../../model/chunk.js'
import { messageOf } from '../../model/errors.js'
import { MAX_DECOMPRESSED_BYTES, MIB } from '../../model/limits.js'
import { type Rows, type Splitter, UnreadableFile } from './splitter.js'

const MAX_BLOCK_RECORDS = 10_000_000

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
  return { schema: new AvroSchema(metadata.get('avro.schema') ?? ''), unpack: codec.unpack, sync }
}

/** An Avro container's records. A record's "line" is its number in the file. */
export class AvroSplitter implements Splitter {
  layout: FileLayout = {}
  private header: Header | undefined
  private record = 1

  split(bytes: Buffer, final: boolean, rows: Rows): number {
    const tap = new ReadTap(bytes, 0, bytes.length)
    const blocks: Buffer[] = []
    let taken = 0
    try {
      for (let size = 0; taken < bytes.length && size < MIB; taken = tap.pos) {
        if (this.header) size += blocks[blocks.push(this.readBlock(tap, this.header, size, rows)) - 1].length
        else {
          this.header = readHeader(tap)
          this.layout = { schema: this.header.schema.text }
        }
      }
    } catch (error) {
      if (isOurFault(error)) throw error
      // The rows before a fault go first. It is met again on the next call.
      const mayComplete = error instanceof CutOff && !final && bytes.length < MAX_DECOMPRESSED_BYTES
      if (taken === 0 && !mayComplete) {
        throw error instanceof UnreadableFile
          ? error
          : new UnreadableFile(`it is damaged or cut off at record ${this.record}: ${messageOf(error)}`)
      }
    }
    rows.bytes = Buffer.concat(blocks)
    return taken
  }

  /** Its records are added as if the block stood at `base`. Those that cannot be told apart are each a broken row. */
  private readBlock(tap: ReadTap, { schema, unpack, sync }: Header, base: number, rows: Rows): Buffer {
    const count = Number(tap.readExactLong())
    const packed = tap.readBytes()
    if (!tap.readFixed(SYNC_BYTES).equals(sync) || count < 0 || count > MAX_BLOCK_RECORDS)
      throw new Error('a block does not end where it says')
    let block: Buffer = Buffer.alloc(0)
    let at = 0
    let left = count
    try {
      for (block = unpack(packed); left > 0; left--) {
        const start = at
        at = schema.skip(block, at)
        rows.add(base + start, base + at, this.record++)
      }
    } catch (error) {
      if (isOurFault(error)) throw error
      for (; left > 0; left--) rows.add(-1, -1, this.record++, `its block is damaged: ${messageOf(error)}`)
    }
    return block
  }
}
