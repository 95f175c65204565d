import { crc32c } from '@node-rs/crc32'
import { asBuffer } from '../../common/bytes/buffer-pool.js'
import { ByteWriter, varintBytes } from '../../common/bytes/byte-writer.js'
import type { Compression, TopicBatch } from '../../model/piece.js'
import { compress } from '../compression/codecs.js'
import { AT, CODECS, Cursor, HEADER_BYTES, MAGIC, readInt64, TRANSACTIONAL, writeInt64 } from './layout.js'

/** The most that a record's length, attributes and deltas add to its body. */
const MAX_PREFIX_BYTES = 5 + 1 + 10 + 5

/** The size of an uncompressed batch that holds one record with a body of this size. */
export const loneBatchBytes = (bodyBytes: number): number => HEADER_BYTES + varintBytes(bodyBytes + 3) + bodyBytes + 3

/** Writes one record batch at the end of a buffer. */
export class BatchWriter {
  count = 0
  private readonly start: number
  private firstTimestamp = 0
  private maxTimestamp = 0

  constructor(private readonly out: ByteWriter) {
    this.start = out.at
    out.reserve(HEADER_BYTES)
    out.at += HEADER_BYTES
  }

  get bytes(): number {
    return this.out.at - this.start
  }

  hasRoom(bodyBytes: number, maxBytes: number): boolean {
    return this.count === 0 || this.bytes + MAX_PREFIX_BYTES + bodyBytes <= maxBytes
  }

  add(timestamp: number, body: Uint8Array, start: number, end: number): void {
    const { out } = this
    if (this.count === 0) this.firstTimestamp = timestamp
    if (this.count === 0 || timestamp > this.maxTimestamp) this.maxTimestamp = timestamp
    const delta = timestamp - this.firstTimestamp
    out.varint(1 + varintBytes(delta) + varintBytes(this.count) + end - start)
    out.byte(0)
    out.varint(delta)
    out.varint(this.count++)
    out.copy(body, start, end)
  }

  /** Compresses the records, unless that would make them larger, and fills in the header. */
  finish(codec: Compression): void {
    const { out, start } = this
    const packed = compress(codec, out.view(start + HEADER_BYTES))
    const shrunk = packed.length < this.bytes - HEADER_BYTES
    if (shrunk) {
      out.at = start + HEADER_BYTES
      out.copy(packed)
    }
    const batch = out.view(start).fill(0, 0, HEADER_BYTES)
    batch.writeInt32BE(batch.length - AT.leaderEpoch, AT.length)
    batch.writeInt32BE(-1, AT.leaderEpoch)
    batch[AT.magic] = MAGIC
    batch.writeInt16BE(TRANSACTIONAL | (shrunk ? CODECS.indexOf(codec) : 0), AT.attributes)
    batch.writeInt32BE(this.count - 1, AT.lastOffsetDelta)
    writeInt64(batch, this.firstTimestamp, AT.firstTimestamp)
    writeInt64(batch, this.maxTimestamp, AT.maxTimestamp)
    batch.writeInt32BE(this.count, AT.count)
  }
}

/**
 * Takes the next batch to send from one partition's queue. A request carries one batch for each partition, so small
 * neighbours are joined: a trickle from many input partitions then costs one round trip, not one for each.
 */
export function takeBatch(queue: TopicBatch[]): Buffer {
  const { deferred, bytes } = queue[0]
  const joinable = (batch: TopicBatch | undefined): boolean => batch?.deferred?.codec === deferred?.codec
  if (!deferred || (deferred.codec === 'none' && !joinable(queue[1]))) {
    queue.shift()
    return asBuffer(bytes)
  }
  const out = new ByteWriter(Buffer.allocUnsafe(2 * bytes.length))
  const writer = new BatchWriter(out)
  while (joinable(queue[0])) {
    const batch = asBuffer(queue[0].bytes)
    if (!writer.hasRoom(batch.length + batch.readInt32BE(AT.count) * MAX_PREFIX_BYTES, deferred.maxBytes)) break
    queue.shift()
    for (const cursor = new Cursor(batch, HEADER_BYTES); cursor.at < batch.length; ) {
      const end = cursor.varint() + cursor.at++
      const timestamp = readInt64(batch, AT.firstTimestamp) + cursor.varint()
      cursor.varint()
      writer.add(timestamp, batch, cursor.at, end)
      cursor.at = end
    }
  }
  writer.finish(deferred.codec)
  return out.view()
}

/** Gives a batch its producer's identity and its checksum, and returns the sequence number that comes after it. */
export function stamp(batch: Buffer, producerId: bigint, epoch: number, sequence: number): number {
  batch.writeBigInt64BE(producerId, AT.producerId)
  batch.writeInt16BE(epoch, AT.producerEpoch)
  batch.writeInt32BE(sequence, AT.baseSequence)
  batch.writeUInt32BE(crc32c(batch.subarray(AT.attributes)), AT.checksum)
  return (sequence + batch.readInt32BE(AT.count)) % 2 ** 31
}
