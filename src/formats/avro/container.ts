/**
 * Avro container files. Header: "Obj" 1, a map of metadata, a 16-byte sync marker. Block: count, size, data, the marker.
 * A library's streams would not serve, since blocks are written by any worker.
 */

import { createHash } from 'node:crypto'
import { deflateRawSync, inflateRawSync } from 'node:zlib'
import { crc32 } from '@node-rs/crc32'
import { ByteWriter } from '../../common/bytes/byte-writer.js'
import { BadData } from '../../common/errors.js'
import type { FileLayout } from '../../model/origin.js'
import type { Compression } from '../../model/piece.js'
import type { Decoder, Encoder, Section } from '../codec.js'
import { compress, decompress, inflateWith } from '../compression/codecs.js'
import { NoSchema } from '../schema.js'
import { AvroSchema } from './schema.js'
import { WriteTap } from './taps.js'

export const MAGIC = Buffer.from('Obj\x01')
export const SYNC_BYTES = 16

const checksum = (bytes: Buffer): Buffer => Buffer.from(crc32(bytes).toString(16).padStart(8, '0'), 'hex')

export const BLOCK_CODECS = new Map<string, { pack(rows: Buffer): Buffer; unpack(block: Buffer): Buffer }>([
  ['null', { pack: rows => rows, unpack: block => block }],
  ['deflate', { pack: rows => deflateRawSync(rows), unpack: block => inflateWith(inflateRawSync, block) }],
  ['zstandard', { pack: rows => compress('zstd', rows), unpack: block => decompress('zstd', block) }],
  [
    'snappy',
    {
      pack: rows => Buffer.concat([compress('snappy', rows), checksum(rows)]),
      unpack(block) {
        const rows = decompress('snappy', block.subarray(0, -4))
        if (!checksum(rows).equals(block.subarray(-4))) throw new BadData('its checksum is wrong')
        return rows
      },
    },
  ],
])

const CODEC_NAMES: Partial<Record<Compression, string>> = { gzip: 'deflate', snappy: 'snappy', zstd: 'zstandard' }

/** `placeholderNames` matches the made-up record names of a format that has none. */
export function containerDecoder(reader: AvroSchema | undefined, placeholderNames?: RegExp): Decoder {
  const writers = new Map<string, AvroSchema>()
  const writerOf = (layout: FileLayout | undefined): AvroSchema => {
    if (layout?.schema === undefined) throw new BadData('the record has no Avro schema')
    const known = writers.get(layout.schema)
    if (known) return known
    const writer = new AvroSchema(layout.schema, 'input')
    writer.placeholderNames = placeholderNames
    writers.set(layout.schema, writer)
    return writer
  }
  return {
    decode(bytes, start, end, layout) {
      const writer = writerOf(layout)
      this.schema = reader ?? writer
      return (reader ?? writer).decode(bytes, start, end, writer)
    },
  }
}

function sectionFor(schema: AvroSchema, codec: string): Section {
  // The marker is derived from the schema, so that every worker's blocks fit the same file.
  const sync = createHash('sha256').update(schema.text).digest().subarray(0, SYNC_BYTES)
  const header = new ByteWriter()
  header.copy(MAGIC)
  header.varint(2)
  for (const text of ['avro.schema', schema.text, 'avro.codec', codec]) new WriteTap(header).writeString(text)
  header.varint(0)
  header.copy(sync)
  return {
    header: header.view(),
    wrap(rows, count) {
      const block = new ByteWriter()
      block.varint(count)
      new WriteTap(block).writeBytes(BLOCK_CODECS.get(codec)?.pack(rows) ?? rows)
      block.copy(sync)
      return block.view()
    },
  }
}

export function containerEncoder(compression: Compression): Encoder<AvroSchema> {
  const sections = new WeakMap<AvroSchema, Section>()
  return {
    encode(value, schema, out) {
      if (!schema) throw new NoSchema('Avro')
      schema.encode(value, out)
      if (!sections.has(schema)) sections.set(schema, sectionFor(schema, CODEC_NAMES[compression] ?? 'null'))
      return sections.get(schema)
    },
  }
}
