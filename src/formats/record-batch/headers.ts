import type { Header } from '../../api/types.js'
import { type ByteWriter, viewOf } from '../../common/bytes/byte-writer.js'
import type { RawHeader } from '../../model/listed-record.js'
import type { RawRecord } from '../../model/raw-record.js'
import { Cursor } from './layout.js'

/** Copies of a record's headers, with each key as `keyOf` makes it. */
function read<Key>(
  { bytes, headersStart, headersEnd }: RawRecord,
  keyOf: (start: number, end: number) => Key,
): { key: Key; value: Buffer | null }[] {
  const headers: { key: Key; value: Buffer | null }[] = []
  if (headersEnd - headersStart <= 1) return headers
  const cursor = new Cursor(bytes, headersStart)
  for (let left = cursor.varint(); left > 0 && cursor.at < headersEnd; left--) {
    const key = keyOf(cursor.sized(), cursor.at)
    const start = cursor.sized()
    headers.push({ key, value: start < 0 ? null : copyOf(bytes, start, cursor.at) })
  }
  return headers
}

export const readHeaders = (raw: RawRecord): Header[] =>
  raw.headersEnd - raw.headersStart <= 1 ? [] : read(raw, (start, end) => raw.bytes.toString('utf8', start, end))

/** Keys stay bytes, since one that is not UTF-8 would not survive as text. */
export const readExactHeaders = (raw: RawRecord): { key: Buffer; value: Buffer | null }[] =>
  read(raw, (start, end) => raw.bytes.subarray(start, end))

const SLAB_BYTES = 8192
const SHORT_BYTES = 128
let slab = new DataView(new ArrayBuffer(SLAB_BYTES))
let slabUsed = 0

/** Steps get copies, so that nothing they do can change the bytes that a retry or a dead letter starts from. */
export function copyOf(bytes: Buffer, start: number, end: number): Buffer {
  const length = end - start
  if (length > SHORT_BYTES || start + length + 3 > bytes.length) return Buffer.from(bytes.subarray(start, end))
  if (slabUsed + length + 3 > SLAB_BYTES) {
    slab = new DataView(new ArrayBuffer(SLAB_BYTES))
    slabUsed = 0
  }
  const view = viewOf(bytes)
  for (let at = 0; at < length; at += 4) slab.setInt32(slabUsed + at, view.getInt32(start + at, true), true)
  slabUsed += length
  return Buffer.from(slab.buffer, slabUsed - length, length)
}

export function writeSized(field: Uint8Array | string | null, out: ByteWriter): void {
  if (field === null) out.varint(-1)
  else if (typeof field === 'string') {
    out.varint(Buffer.byteLength(field))
    out.text(field)
  } else {
    out.varint(field.length)
    out.copy(field)
  }
}

export type WritableHeader = { key: string | Uint8Array; value: RawHeader['value'] | string }

export function writeHeaders(headers: readonly WritableHeader[], out: ByteWriter): void {
  out.varint(headers.length)
  for (const { key, value } of headers) {
    writeSized(key, out)
    writeSized(value, out)
  }
}
