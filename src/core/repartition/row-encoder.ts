import { ByteWriter } from '../../common/bytes/byte-writer.js'
import { patchesOf, writableAsJson } from '../../formats/json/exact.js'
import { stringifyJson } from '../../formats/json/stringify.js'
import { fromListed } from '../../formats/reading/unpack.js'
import { writeSized } from '../../formats/record-batch/headers.js'
import { Cursor } from '../../formats/record-batch/layout.js'
import type { Envelope } from '../../model/content.js'
import { envelopeOf } from '../../model/content.js'
import type { RawRecord } from '../../model/raw-record.js'
import { attemptsOf } from '../../model/raw-record.js'
import { NEVER } from '../../model/time.js'
import type { InputRecord, Row, SetAside } from '../../steps/contract/row.js'
import { previewedOffset } from '../../steps/runtime/run-steps.js'
import type { RecordDecoder } from '../decoding/record-decoder.js'
import { writeJson } from '../output/json-writer.js'

/** Writes rows as JSON with an envelope, for a later stage, or for the dead letter of a row that a step has set aside. */
export class RowEncoder {
  constructor(
    private readonly decoder: RecordDecoder,
    private readonly isPreview: boolean,
  ) {}

  /** Writes the row's key and value, each after its length. An aggregate takes its origin from `first`, its batch's first record. */
  encode(row: Row, first: RawRecord, out: ByteWriter): Envelope {
    const { decoder } = this
    const { record, input, stamp, sink, schema } = row
    const raw = input?.raw ?? first
    const isKeyJson = record.key !== null && !(record.key instanceof Uint8Array)
    const patches = patchesOf(record.value)
    writeSized(isKeyJson ? (decoder.spelledKey(row) ?? stringifyJson(record.key)) : (record.key as Buffer | null), out)
    if (row.isTombstone) out.varint(-1)
    else {
      const mark = out.beginSized()
      writeJson(writableAsJson(record.value, patches), row, decoder, out)
      out.endSized(mark)
    }
    return {
      stamp,
      origin: [raw.source, raw.place],
      sourceName: undefined,
      timestamp: record.timestamp,
      patches: patches.length > 0 ? patches : undefined,
      keyPatches: isKeyJson ? patchesOf(record.key) : undefined,
      schema: schema && decoder.nameOf(schema),
      keySchema: input?.keySchema && decoder.nameOf(input.keySchema),
      isDeclared: row.schemaIsDeclared || undefined,
      edits: row.edits?.steps,
      sink,
      attempts: attemptsOf(raw),
      previewed: this.isPreview ? previewedOffset(input?.raw) : undefined,
    }
  }

  /** The record for a dead letter. In a replay only the step's own watermark can make it late, so it loses its partition's. */
  setAside({ row, side, failure: { step } }: SetAside): RawRecord {
    const { raw } = row.input as InputRecord
    const out = new ByteWriter(Buffer.allocUnsafe(256))
    const stamp = row.stamp && { ...row.stamp, watermark: NEVER }
    const envelope = { ...this.encode(row, raw, out), stamp, sourceName: envelopeOf(raw.content)?.sourceName }
    const cursor = new Cursor(out.bytes, 0)
    const [key, value] = [0, 1].map(() => {
      const start = cursor.sized()
      return start < 0 ? null : out.bytes.subarray(start, cursor.at)
    })
    const { headers, timestamp } = row.record
    const { offset, source, place } = raw
    return fromListed({
      offset,
      source,
      place,
      key,
      value,
      headers,
      timestamp,
      content: { kind: 'set-aside', envelope, step, side },
    })
  }
}
