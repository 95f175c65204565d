import { crc32, crc32c } from '@node-rs/crc32'
import { Fatal } from '../../common/errors.js'
import { AT, batchEnd, CONTROL, Cursor, HEADER_BYTES, MAGIC, nextOffset, readInt64, TRANSACTIONAL } from './layout.js'

export interface AbortedTransaction {
  producerId: bigint
  firstOffset: number
}

export interface Committed {
  /** The runs of bytes that hold batches of committed records. */
  runs: [start: number, end: number][]
  /** The offset after the last whole and sound batch, of any kind. */
  next: number
  /** The batch at `next` failed its checksum. */
  damaged: boolean
}

/** A marker is one record, whose key is a version i16 and a type i16, 0 for an abort. Compaction may have emptied it. */
function isAbortMarker(bytes: Buffer, start: number): boolean {
  if (bytes.readInt32BE(start + AT.count) === 0) return false
  const cursor = new Cursor(bytes, start + HEADER_BYTES)
  for (let field = 0; field < 4; field++) cursor.varint()
  const key = cursor.sized()
  return bytes[key + 2] === 0 && bytes[key + 3] === 0
}

/** Picks out of one partition's fetched bytes the batches that a read-committed reader at offset `from` may see. */
export function selectCommitted(
  bytes: Buffer,
  from: number,
  aborted: AbortedTransaction[],
  highWatermark = Number.POSITIVE_INFINITY,
): Committed {
  // The broker lists aborted transactions in the order in which they ended.
  const upcoming = aborted.toSorted((a, b) => b.firstOffset - a.firstOffset)
  const aborting = new Set<bigint>()
  const found: Committed = { runs: [], next: from, damaged: false }
  for (let start = 0; start + AT.checksum <= bytes.length; ) {
    const end = batchEnd(bytes, start)
    if (end > bytes.length) break
    if (bytes[start + AT.magic] < MAGIC && end - start > AT.attributes && isOldFormat(bytes, start, end)) {
      throw new Fatal(`offset ${found.next} is in the message format of Kafka 0.10, which Millrace does not read`)
    }
    const sound =
      end - start >= HEADER_BYTES &&
      crc32c(bytes.subarray(start + AT.attributes, end)) === bytes.readUInt32BE(start + AT.checksum)
    if (!sound) return { ...found, damaged: true }
    // Either the batch was written while the broker made its reply, or its offset is damaged. The next fetch will tell.
    if (readInt64(bytes, start) >= highWatermark) break
    const next = nextOffset(bytes, start)
    while (upcoming.length > 0 && upcoming[upcoming.length - 1].firstOffset < next)
      aborting.add((upcoming.pop() as AbortedTransaction).producerId)
    const attributes = bytes.readInt16BE(start + AT.attributes)
    const producerId = bytes.readBigInt64BE(start + AT.producerId)
    if (attributes & CONTROL) {
      if (isAbortMarker(bytes, start)) aborting.delete(producerId)
    } else if (next > from && !(attributes & TRANSACTIONAL && aborting.has(producerId))) {
      const last = found.runs.at(-1)
      if (last?.[1] === start) last[1] = end
      else found.runs.push([start, end])
    }
    found.next = Math.max(found.next, next)
    start = end
  }
  return found
}

/** An old message has a plain CRC32 of the rest where a batch has its leader epoch. */
const isOldFormat = (bytes: Buffer, start: number, end: number): boolean =>
  crc32(bytes.subarray(start + AT.magic, end)) === bytes.readUInt32BE(start + AT.leaderEpoch)
