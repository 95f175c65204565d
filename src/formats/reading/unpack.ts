import { asBuffer } from '../../common/bytes/buffer-pool.js'
import { ByteWriter } from '../../common/bytes/byte-writer.js'
import type { Chunk, FileFraming } from '../../model/chunk.js'
import { FROM_SOURCE } from '../../model/content.js'
import type { ListedRecord } from '../../model/listed-record.js'
import type { RawRecord } from '../../model/raw-record.js'
import { READ } from '../../model/raw-record.js'
import { writeHeaders, writeSized } from '../record-batch/headers.js'
import { lostRecord, RecordReader } from '../record-batch/read.js'

export interface Records {
  next(): RawRecord | undefined
}

/** A chunk's rows are its last offsets. A row whose start is -1 was too large to keep. */
function fileRows(bytes: Buffer, { source, rows, broken }: FileFraming, from: number, to: number): Records {
  const first = to - rows.length / 3
  const timestamp = Date.now()
  let index = Math.max(0, from - first)
  return {
    next() {
      if (first + index >= to) return undefined
      const at = 3 * index
      return {
        bytes,
        keyStart: -1,
        keyEnd: -1,
        valueStart: rows[at] | 0,
        valueEnd: rows[at + 1] | 0,
        headersStart: 0,
        headersEnd: 0,
        timestamp,
        offset: first + index,
        source,
        place: rows[at + 2],
        broken: broken.get(index++),
        content: FROM_SOURCE,
        arrival: READ,
      }
    },
  }
}

export function fromListed(record: ListedRecord): RawRecord {
  const { offset, source, place, key, value, headers, timestamp, attempts, broken, content = FROM_SOURCE } = record
  const out = new ByteWriter(Buffer.allocUnsafe(64 + (key?.length ?? 0) + (value?.length ?? 0)))
  writeSized(key, out)
  const keyEnd = out.at
  writeSized(value, out)
  const valueEnd = out.at
  writeHeaders(headers, out)
  return {
    ...lostRecord(source, offset, timestamp, broken),
    bytes: out.view(),
    keyStart: key ? keyEnd - key.length : -1,
    keyEnd,
    valueStart: value ? valueEnd - value.length : -1,
    valueEnd,
    headersStart: valueEnd,
    headersEnd: out.at,
    place,
    content,
    arrival: attempts === undefined ? READ : { kind: 'replayed', attempts },
  }
}

/** A chunk's records, as they cross threads. */
export type Packed = Pick<Chunk, 'framing' | 'from' | 'to'> & { bytes: Uint8Array }

/** The records of a chunk, or of what is left of one. */
export function unpack({ bytes, framing, from, to }: Packed): Records {
  if (framing.kind === 'topic')
    return new RecordReader(asBuffer(bytes), { topic: framing.topic, partition: framing.partition }, from, to)
  if (framing.kind === 'file') return fileRows(asBuffer(bytes), framing, from, to)
  const rest = framing.records.filter(record => record.offset >= from).values()
  return {
    next() {
      const { value } = rest.next()
      return value && fromListed(value)
    },
  }
}

export function* eachRecord(chunk: Packed): Generator<RawRecord> {
  const records = unpack(chunk)
  for (let raw = records.next(); raw; raw = records.next()) yield raw
}
