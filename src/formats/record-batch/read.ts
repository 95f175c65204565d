import { messageOf } from '../../common/errors.js'
import { FROM_SOURCE } from '../../model/content.js'
import type { RecordSource } from '../../model/origin.js'
import type { RawRecord } from '../../model/raw-record.js'
import { READ } from '../../model/raw-record.js'
import { decompress, isOurFault } from '../compression/codecs.js'
import { AT, batchEnd, CODECS, Cursor, HEADER_BYTES, LOG_APPEND_TIME, nextOffset, readInt64 } from './layout.js'

/** Each record has an offset of its own, so no codec packs more than this many into a byte. */
const MAX_RECORDS_PER_BYTE = 32

/** A record of which only the place is known. */
export const lostRecord = (
  source: RecordSource,
  offset: number,
  timestamp: number,
  broken: string | undefined,
): RawRecord => ({
  bytes: Buffer.alloc(0),
  keyStart: -1,
  keyEnd: -1,
  valueStart: -1,
  valueEnd: -1,
  headersStart: 0,
  headersEnd: 0,
  timestamp,
  offset,
  source,
  place: offset,
  broken,
  content: FROM_SOURCE,
  arrival: READ,
})

/** Whether each header has a key, and lies within its record. */
function headersFit(cursor: Cursor, end: number): boolean {
  for (let left = cursor.varint(); left > 0; left--) {
    if (!(cursor.sized() >= 0 && cursor.at < end)) return false
    cursor.sized()
  }
  return cursor.at <= end
}

/** Walks the records of whole batches, from offset `from` up to `to`. A batch that cannot be read gives lost records. */
export class RecordReader {
  private nextBatch = 0
  private cursor = new Cursor(Buffer.alloc(0))
  private left = 0
  private batchBytes = 0
  private baseOffset = 0
  private lastOffset = 0
  private endOffset = 0
  private firstTimestamp = 0
  private fixedTimestamp = false
  private fault: string | undefined

  constructor(
    private readonly bytes: Buffer,
    private readonly source: RecordSource,
    private readonly from: number,
    private readonly to: number,
  ) {}

  next(): RawRecord | undefined {
    for (;;) {
      while (this.left <= 0) if (!this.openBatch()) return undefined
      const record = (this.fault === undefined && this.read()) || this.lose()
      this.left--
      this.lastOffset = record.offset
      if (record.offset >= this.to) return undefined
      if (record.offset >= this.from) return record
    }
  }

  private openBatch(): boolean {
    const { bytes } = this
    const start = this.nextBatch
    if (start >= bytes.length) return false

    this.nextBatch = batchEnd(bytes, start)
    this.batchBytes = this.nextBatch - start
    this.endOffset = nextOffset(bytes, start)
    if (this.endOffset <= this.from) return true
    const attributes = bytes.readInt16BE(start + AT.attributes)
    this.baseOffset = readInt64(bytes, start)
    this.lastOffset = this.baseOffset - 1
    this.left = Math.min(bytes.readInt32BE(start + AT.count), this.endOffset - this.baseOffset)
    this.fixedTimestamp = (attributes & LOG_APPEND_TIME) !== 0
    this.firstTimestamp = readInt64(bytes, start + (this.fixedTimestamp ? AT.maxTimestamp : AT.firstTimestamp))
    this.fault = undefined
    try {
      const codec = CODECS[attributes & 7]
      if (!codec) throw new Error('its compression codec is unknown')
      if (this.left > 0)
        this.cursor = new Cursor(decompress(codec, bytes.subarray(start + HEADER_BYTES, this.nextBatch)))
    } catch (error) {
      if (isOurFault(error)) throw error
      this.fault = `its batch cannot be read: ${messageOf(error)}`
    }
    return true
  }

  private read(): RawRecord | undefined {
    const { cursor } = this
    const end = cursor.varint() + cursor.at
    cursor.at++
    const timestampDelta = cursor.varint()
    const offset = this.baseOffset + cursor.varint()
    const keyStart = cursor.sized()
    const keyEnd = cursor.at
    const valueStart = cursor.sized()
    const valueEnd = cursor.at
    if (
      !(
        valueEnd < end &&
        end <= cursor.bytes.length &&
        offset > this.lastOffset &&
        offset + this.left <= this.endOffset &&
        (end - valueEnd === 1 || headersFit(cursor, end))
      )
    )
      return undefined
    cursor.at = end
    return {
      bytes: cursor.bytes,
      keyStart,
      keyEnd,
      valueStart,
      valueEnd,
      headersStart: valueEnd,
      headersEnd: end,
      timestamp: this.fixedTimestamp ? this.firstTimestamp : this.firstTimestamp + timestampDelta,
      offset,
      source: this.source,
      place: offset,
      broken: undefined,
      content: FROM_SOURCE,
      arrival: READ,
    }
  }

  private lose(): RawRecord {
    this.fault ??= 'its batch is malformed'
    this.left = Math.min(this.left, MAX_RECORDS_PER_BYTE * this.batchBytes)
    return lostRecord(this.source, this.lastOffset + 1, this.firstTimestamp, this.fault)
  }
}
