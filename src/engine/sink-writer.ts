import type { Fields } from '../api/fields.js'
import type { Header } from '../api/types.js'
import type { Registry } from '../formats/avro/registry.js'
import type { AvroSchema } from '../formats/avro/schema.js'
import type { Encoder, Section } from '../formats/codec.js'
import { prepareCompression } from '../formats/compression.js'
import { createEncoder, extensionOf, loadSchema, type Writing } from '../formats/formats.js'
import { respell } from '../formats/json/spelling.js'
import { stringifyJson } from '../formats/json/stringify.js'
import { writeHeaders } from '../kafka/records/headers.js'
import { Cursor } from '../kafka/records/layout.js'
import type { ByteWriter } from '../model/byte-writer.js'
import { layoutOf } from '../model/chunk.js'
import { BadData, messageOf } from '../model/errors.js'
import { type Destinations, sinkStage } from '../model/piece.js'
import type { Row } from '../steps/row.js'
import type { Intake } from './intake.js'
import type { FileTarget, Outbox, TopicTarget } from './outbox.js'
import { namesSchema, withoutStaleSchemas } from './schema-headers.js'
import { TopicOutlet } from './topic-outlet.js'

interface Codecs {
  values: Encoder
  keys: Encoder
  schema: AvroSchema | undefined
  keySchema: AvroSchema | undefined
}

export const subjectOf = ({ subject, topic }: Writing): string => subject ?? `${topic}-value`

/** Encodes results for one sink. */
export class SinkWriter {
  readonly stage: string
  readonly registers: boolean
  private readonly file: FileTarget | undefined
  private readonly isJson: boolean
  private readonly hasByteKeys: boolean
  private outlet: TopicOutlet | undefined

  private constructor(
    private readonly writing: Writing,
    private readonly codecs: Codecs,
    private readonly intake: Intake,
    private readonly keepsJsonKeys: boolean,
  ) {
    this.stage = sinkStage(writing.name)
    this.isJson = writing.format === 'json'
    this.hasByteKeys = writing.keyFormat === 'bytes'
    this.registers = Boolean(codecs.values.prepare ?? codecs.keys.prepare)
    this.file = writing.directory ? { directory: writing.directory, extension: extensionOf(writing) } : undefined
  }

  static async create(
    writing: Writing,
    sourceKeyFormat: string,
    intake: Intake,
    registry: Registry | undefined,
  ): Promise<SinkWriter> {
    await prepareCompression(writing.compression)
    const codecs = {
      values: await createEncoder(writing, subjectOf(writing), registry),
      keys: await createEncoder(
        { ...writing, format: writing.directory ? 'bytes' : writing.keyFormat, module: undefined },
        `${writing.topic}-key`,
        registry,
      ),
      schema: await loadSchema(writing.schema),
      keySchema: await loadSchema(writing.keySchema),
    }
    return new SinkWriter(writing, codecs, intake, sourceKeyFormat === 'json' && writing.keyFormat === 'json')
  }

  aim(destinations: Destinations): void {
    const { topic, compression } = this.writing
    this.outlet = topic === undefined ? undefined : new TopicOutlet(topic, compression, destinations)
  }

  /** Registers the row's schemas, if they are new. */
  prepare(row: Row): Promise<void> | undefined {
    const { values, keys, schema, keySchema } = this.codecs
    const waiting =
      (this.isTombstone(row) ? undefined : values.prepare?.(schema ?? row.schema)) ??
      (row.record.key === null ? undefined : keys.prepare?.(keySchema ?? row.input?.keySchema))
    return waiting?.then(() => this.prepare(row))
  }

  /** Throws if the result does not encode, or its topic would refuse it. */
  write(row: Row, outbox: Outbox, home: number, now: number): void {
    const { arena } = outbox
    const { outlet } = this
    if (!outlet) {
      const section = this.writeValue(row, arena)
      outbox.add(this.file as FileTarget, 0, section)
      return
    }
    const { key, headers, timestamp } = row.record
    let target: TopicTarget
    if (key === null) {
      target = outlet.keylessTarget(home)
      arena.varint(-1)
    } else {
      const length = this.writeKey(row, arena)
      target = outlet.targetForKey(arena.bytes, arena.at - length, arena.at)
    }
    if (this.isTombstone(row)) arena.varint(-1)
    else {
      const mark = arena.beginSized()
      this.writeValue(row, arena)
      arena.endSized(mark)
    }
    writeHeaders(headers.some(namesSchema) ? this.currentHeaders(row, outbox) : headers, arena)
    outlet.checkSize(outbox, 'the result')
    outbox.add(target, outlet.checkedTimestamp(timestamp, now))
  }

  /** For a record whose key and value have just been written. */
  private currentHeaders({ record, input }: Row, { arena, start }: Outbox): Header[] {
    const cursor = new Cursor(arena.bytes, start)
    const [key, value] = [this.writing.keyFormat, this.writing.format].map(format => {
      const from = cursor.sized()
      return { bytes: from < 0 ? null : arena.bytes.subarray(from, cursor.at), isAvro: format === 'avro' }
    })
    return withoutStaleSchemas(record.headers, key, value, input?.raw)
  }

  private isTombstone({ record, input }: Row): boolean {
    return record.value === null && !input?.wasNull
  }

  private writeValue(row: Row, out: ByteWriter): Section | undefined {
    const { record } = row
    const { values, schema } = this.codecs
    if (schema && this.writing.format !== 'avro' && !this.isTombstone(row)) schema.check(record.value)
    if (this.isJson) {
      if (!this.writeAsChanges(row, out)) this.writeWhole(row, out)
      if (this.file) out.byte(0x0a)
      return undefined
    }
    // An input's schema says nothing of the columns that steps have added or removed.
    const applies = this.writing.format === 'avro' || row.schemaIsDeclared
    return values.encode(record.value, schema ?? (applies ? row.schema : undefined), out)
  }

  private writeWhole({ record: { value }, input }: Row, out: ByteWriter): void {
    const mark = out.at
    out.text(stringifyJson(value))
    const raw = this.intake.wholeRecords && input?.original?.hasOddNumber !== false ? input?.raw : undefined
    if (raw && raw.valueStart >= 0) respell(value, raw.bytes, raw.valueStart, raw.valueEnd, out, mark)
  }

  /** Writes JSON from the input's own bytes, if it can. */
  private writeAsChanges({ record: { value }, input, partial }: Row, out: ByteWriter): boolean {
    if (!input) return false
    const { spans, original, raw } = input
    if (original)
      return this.intake.wholeRecords?.write(value, original, raw.bytes, raw.valueStart, raw.valueEnd, out) ?? false
    if (partial && spans) this.intake.projection?.write(value as Fields, spans, raw.bytes, out)
    return partial
  }

  /** Writes the key with its length in front, and returns that length. */
  private writeKey({ record: { key }, input }: Row, out: ByteWriter): number {
    if (this.hasByteKeys && key instanceof Uint8Array) {
      out.varint(key.length)
      out.copy(key)
      return key.length
    }
    const mark = out.beginSized()
    try {
      const raw = this.keepsJsonKeys && input && input.raw.keyStart >= 0 ? input.raw : undefined
      // JSON has many spellings, and a key that is spelt anew would move to another partition.
      if (
        raw &&
        stringifyJson(key) ===
          stringifyJson(this.intake.keys?.decode(raw.bytes, raw.keyStart, raw.keyEnd, layoutOf(raw)))
      ) {
        out.copy(raw.bytes, raw.keyStart, raw.keyEnd)
      } else
        this.codecs.keys.encode(
          Buffer.isBuffer(key) && this.writing.keyFormat === 'json' ? key.toString() : key,
          this.codecs.keySchema ?? input?.keySchema,
          out,
        )
    } catch (error) {
      throw new BadData(`the key does not encode: ${messageOf(error)}`)
    }
    const length = out.at - mark
    out.endSized(mark)
    return length
  }
}
