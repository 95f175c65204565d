/**
 * A record batch: base offset i64, length i32, leader epoch i32, magic i8, CRC32C u32 of all that follows it,
 * attributes i16, last offset delta i32, first and greatest timestamp i64, producer id i64, epoch i16, base sequence i32,
 * count i32, and the records, which may be compressed.
 *
 * A record, in zigzag varints: length, attributes i8, timestamp delta, offset delta; and its body: key, value,
 * header count, and each header's key and value. Each key and value is a length (-1 for null) and bytes.
 */

import type { Compression } from '../../model/piece.js'

export const AT = {
  baseOffset: 0,
  length: 8,
  leaderEpoch: 12,
  magic: 16,
  checksum: 17,
  attributes: 21,
  lastOffsetDelta: 23,
  firstTimestamp: 27,
  maxTimestamp: 35,
  producerId: 43,
  producerEpoch: 51,
  baseSequence: 53,
  count: 57,
} as const

export const HEADER_BYTES = 61
export const MAGIC = 2

/** Attribute bits. The lowest three index `CODECS`. */
export const LOG_APPEND_TIME = 0x08
export const TRANSACTIONAL = 0x10
export const CONTROL = 0x20
export const CODECS: Compression[] = ['none', 'gzip', 'snappy', 'lz4', 'zstd']

/** For offsets and times, which stay far below 2^53. A producer id may not. */
export const readInt64 = (bytes: Buffer, at: number): number =>
  bytes.readInt32BE(at) * 2 ** 32 + bytes.readUInt32BE(at + 4)

export function writeInt64(bytes: Buffer, value: number, at: number): void {
  bytes.writeInt32BE(Math.floor(value / 2 ** 32), at)
  bytes.writeUInt32BE(value >>> 0, at + 4)
}

export const batchEnd = (bytes: Buffer, start: number): number =>
  start + AT.leaderEpoch + bytes.readInt32BE(start + AT.length)

/** The offset after a batch, from its header. Compaction may have removed the batch's last records. */
export const nextOffset = (bytes: Buffer, start: number): number =>
  readInt64(bytes, start) + bytes.readInt32BE(start + AT.lastOffsetDelta) + 1

/** Reads the varints and sized fields of records. */
export class Cursor {
  constructor(
    readonly bytes: Buffer,
    public at = 0,
  ) {}

  /** NaN past the end of the bytes. */
  varint(): number {
    let byte = this.bytes[this.at++]
    if (byte < 128) return (byte >>> 1) ^ -(byte & 1)
    let value = byte - 128
    for (let scale = 128; byte >= 128; scale *= 128) {
      byte = this.bytes[this.at++]
      value += (byte >= 128 ? byte - 128 : byte) * scale
    }
    if (value < 2 ** 30) return (value >>> 1) ^ -(value & 1)
    return value % 2 === 0 ? value / 2 : -(value + 1) / 2
  }

  /** Moves past a sized field, and gives its start, or -1 for null. */
  sized(): number {
    const length = this.varint()
    if (length < 0) return -1
    this.at += length
    return this.at - length
  }
}
