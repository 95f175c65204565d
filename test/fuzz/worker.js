// Gives each input to one of the built parsers, and answers with every refusal that it met. Anything else that is thrown is a fault.

import { parentPort } from 'node:worker_threads'
import { crc32c } from '@node-rs/crc32'
import { ByteWriter } from '../../dist/common/bytes/byte-writer.js'
import { BadData } from '../../dist/common/errors.js'
import { Projection } from '../../dist/formats/json/projection.js'
import { WholeRecords } from '../../dist/formats/json/whole-records.js'
import { createDecoder, createEncoder } from '../../dist/formats/kinds.js'
import { ProtobufSchema } from '../../dist/formats/protobuf/schema.js'
import { RowStream } from '../../dist/formats/reading/row-stream.js'
import { UnreadableFile } from '../../dist/formats/reading/splitter.js'
import { eachRecord } from '../../dist/formats/reading/unpack.js'
import { selectCommitted } from '../../dist/formats/record-batch/committed.js'
import { readHeaders } from '../../dist/formats/record-batch/headers.js'
import { AT, batchEnd, HEADER_BYTES } from '../../dist/formats/record-batch/layout.js'

const BLOCK_BYTES = 512 * 1024
const MAX_REASONS = 100
let outcome

function refused(reason) {
  outcome.refusals++
  if (outcome.reasons.size < MAX_REASONS) outcome.reasons.add(reason)
}

function attempt(parse) {
  try {
    parse()
    outcome.values++
  } catch (error) {
    if (!(error instanceof BadData)) throw error
    refused(error.message)
  }
}

/** Splits a file as a source does, and decodes each row. `also` gets a row's value and bytes. */
async function readFile(bytes, reading, also) {
  const stream = new RowStream('input', reading)
  const decoder = await createDecoder(reading, undefined)
  try {
    for (let at = 0, isLast = false; !isLast; at += BLOCK_BYTES) {
      isLast = at >= bytes.length
      for await (const found of stream.push(bytes.subarray(at, at + BLOCK_BYTES), isLast ? 'never' : 'now')) {
        const { table, broken, count } = found.rows
        for (let row = 0; row < count; row++) {
          const place = [found.bytes, table[3 * row], table[3 * row + 1]]
          if (broken.has(row)) refused(broken.get(row))
          else
            attempt(() =>
              also ? also(decoder.decode(...place, found.layout), place) : decoder.decode(...place, found.layout),
            )
        }
      }
    }
  } catch (error) {
    if (!(error instanceof UnreadableFile)) throw error
    refused(error.message)
  }
}

const protoSchemas = new Map()

const PARSERS = {
  async json(bytes, settings) {
    const readers = [new WholeRecords(), new Projection([{ path: ['a', 'b'], read: true }], true)]
    await readFile(bytes, { format: 'json', ...settings }, (_, place) => {
      for (const reader of readers) reader.read(...place)
    })
    for (const reader of readers) attempt(() => reader.read(bytes, 0, bytes.length))
  },

  csv: (bytes, csv) => readFile(bytes, { format: 'csv', csv: { types: {}, decimalMark: '.', ...csv } }),

  async xml(bytes, settings) {
    const reading = { format: 'xml', xml: { arrays: [], ...settings } }
    const encoder = await createEncoder({ format: 'xml', xml: {} }, undefined)
    const out = new ByteWriter()
    await readFile(bytes, reading, value => {
      out.at = 0
      encoder.encode(value, undefined, out)
    })
    const onTopic = await createDecoder({ ...reading, onTopic: true }, undefined)
    attempt(() => onTopic.decode(bytes, 0, bytes.length))
  },

  avro: (bytes, { schema }) => readFile(bytes, { format: 'avro', schema }),

  protobuf(bytes, { main, origin }) {
    if (!protoSchemas.has(origin)) protoSchemas.set(origin, ProtobufSchema.of({ main, imported: {} }, origin))
    const schema = protoSchemas.get(origin)
    attempt(() => schema.decode(bytes, 0, bytes.length))
    attempt(() => schema.indexed(bytes, 0, bytes.length))
  },

  batches(bytes) {
    // Damage that fails the checksum would get no further.
    for (
      let at = 0;
      at + HEADER_BYTES <= bytes.length && batchEnd(bytes, at) >= at + HEADER_BYTES;
      at = batchEnd(bytes, at)
    )
      bytes.writeUInt32BE(crc32c(bytes.subarray(at + AT.attributes, batchEnd(bytes, at))), at + AT.checksum)
    const framing = { kind: 'topic', topic: 't', partition: 0 }
    for (const run of selectCommitted(bytes, 0, [{ producerId: 1n, firstOffset: 2 }]).runs)
      for (const raw of eachRecord({ bytes: bytes.subarray(...run), framing, from: 0, to: 2 ** 53 })) {
        if (raw.broken) refused(raw.broken)
        else attempt(() => readHeaders(raw))
      }
  },
}

parentPort.on('message', async ({ parser, bytes, settings }) => {
  outcome = { values: 0, refusals: 0, reasons: new Set() }
  try {
    await PARSERS[parser](Buffer.from(bytes), settings)
  } catch (error) {
    outcome.fault = error.stack ?? String(error)
  }
  parentPort.postMessage(outcome)
})
parentPort.postMessage('ready')
