import { isUtf8 } from 'node:buffer'
import type { Header } from '../../api/types.js'
import type { ByteWriter } from '../../common/bytes/byte-writer.js'
import { BadData, messageOf } from '../../common/errors.js'
import type { SinkPlan } from '../../config/plan/plan.js'
import type { Encoder, Section } from '../../formats/codec.js'
import { prepareCompression } from '../../formats/compression/codecs.js'
import type { FormatKind } from '../../formats/kind.js'
import { createEncoder, formatNamed, keyWritingOf, loadSchema, usesRegistry } from '../../formats/kinds.js'
import { writeHeaders } from '../../formats/record-batch/headers.js'
import { Cursor } from '../../formats/record-batch/layout.js'
import type { Registry } from '../../formats/registry/client.js'
import type { Schema } from '../../formats/schema.js'
import { isIn, NoSchema } from '../../formats/schema.js'
import { type Destinations, sinkStep } from '../../model/piece.js'
import type { Row } from '../../steps/contract/row.js'
import type { RecordDecoder } from '../decoding/record-decoder.js'
import { namesSchema, withoutStaleSchemas } from '../decoding/schema-headers.js'
import { FileTargets } from './file-targets.js'
import { writeJson } from './json-writer.js'
import type { OutputBuffer, TopicTarget } from './output-buffer.js'
import { SchemaChoice } from './schema-choice.js'
import { TopicWriter } from './topic-writer.js'

interface Codecs {
  values: Encoder
  keys: Encoder
  schema: Schema | undefined
  keySchema: Schema | undefined
}

export type ResultWriter = Pick<
  SinkWriter,
  'step' | 'registers' | 'aim' | 'warningOfAge' | 'caveats' | 'prepare' | 'write'
>

/** Two keys that are not UTF-8 could become the same text. */
function textOfKey(key: Buffer): string {
  if (!isUtf8(key)) throw new Error('it is bytes that are not UTF-8 text. Set the sink’s keyFormat to bytes.')
  return key.toString()
}

/** Encodes results for one sink. */
export class SinkWriter {
  readonly step: string
  readonly registers: boolean
  private readonly files: FileTargets | undefined
  private readonly isJson: boolean
  private readonly format: FormatKind
  private readonly choice: SchemaChoice
  private readonly hasByteKeys: boolean
  private topicWriter: TopicWriter | undefined

  private constructor(
    private readonly writing: SinkPlan,
    private readonly codecs: Codecs,
    private readonly decoder: RecordDecoder,
  ) {
    this.step = sinkStep(writing.name)
    this.isJson = writing.format === 'json'
    this.format = formatNamed(writing.format)
    this.choice = new SchemaChoice(!this.format.schemas, schema => codecs.values.refuses?.(schema) ?? false)
    this.hasByteKeys = writing.keyFormat === 'bytes'
    this.registers = Boolean(codecs.values.prepare ?? codecs.keys.prepare)
    const { directory, partitions } = writing
    this.files = directory
      ? new FileTargets(
          { directory, extension: this.format.extensions[0] },
          partitions,
          this.format.finishFile !== undefined,
        )
      : undefined
  }

  static async create(writing: SinkPlan, decoder: RecordDecoder, registry: Registry | undefined): Promise<SinkWriter> {
    prepareCompression(writing.compression)
    const codecs = {
      values: await createEncoder(writing, registry),
      keys: await createEncoder(keyWritingOf(writing), registry),
      schema: await loadSchema(writing.schema),
      keySchema: await loadSchema(writing.keySchema),
    }
    return new SinkWriter(writing, codecs, decoder)
  }

  aim(destinations: Destinations): void {
    const { topic, compression } = this.writing
    this.topicWriter = topic === undefined ? undefined : new TopicWriter(topic, compression, destinations)
  }

  get caveats(): (string | undefined)[] {
    return [this.codecs.values.caveat, this.codecs.keys.caveat, ...(this.files?.caveats ?? [])]
  }

  warningOfAge(ageMs: number): string | undefined {
    const { retentionMs = Number.POSITIVE_INFINITY } = this.topicWriter?.limits ?? {}
    if (ageMs <= retentionMs) return undefined
    return `some results have timestamps older than the retention of the topic "${this.writing.topic}" (retention.ms is ${retentionMs}), so the broker may delete them at once. Raise that, or have a step set record.timestamp.`
  }

  /** Registers the row's schemas, if they are new. */
  prepare(row: Row): Promise<void> | undefined {
    const { values, keys, keySchema } = this.codecs
    const waiting =
      (row.isTombstone ? undefined : values.prepare?.(this.schemaOf(row))) ??
      (row.record.key === null ? undefined : keys.prepare?.(keySchema ?? row.input?.keySchema))
    return waiting?.then(() => this.prepare(row))
  }

  /** Throws if the result does not encode, or its topic would refuse it. */
  write(row: Row, buffer: OutputBuffer, defaultPartition: number, now: number): void {
    const { arena } = buffer
    const { topicWriter } = this
    if (!topicWriter) {
      const section = this.writeValue(row, arena)
      buffer.add((this.files as FileTargets).for(row.record, section), 0, section)
      return
    }
    const { key, headers, timestamp } = row.record
    let target: TopicTarget
    if (key === null) {
      target = topicWriter.keylessTarget(defaultPartition)
      arena.varint(-1)
    } else {
      const length = this.writeKey(row, arena)
      target = topicWriter.targetForKey(arena.bytes, arena.at - length, arena.at)
    }
    if (row.isTombstone) arena.varint(-1)
    else {
      const mark = arena.beginSized()
      this.writeValue(row, arena)
      arena.endSized(mark)
    }
    writeHeaders(headers.some(namesSchema) ? this.currentHeaders(row, buffer) : headers, arena)
    topicWriter.checkSize(buffer, 'the result')
    buffer.add(target, topicWriter.checkedTimestamp(timestamp, now))
  }

  /** For a record whose key and value have just been written. */
  private currentHeaders({ record, input }: Row, { arena, start }: OutputBuffer): Header[] {
    const cursor = new Cursor(arena.bytes, start)
    const [key, value] = [this.writing.keyFormat, this.writing.format].map(format => {
      const from = cursor.sized()
      return {
        bytes: from < 0 ? null : arena.bytes.subarray(from, cursor.at),
        namesOwnSchema: usesRegistry({ ...this.writing, format }),
      }
    })
    return withoutStaleSchemas(record.headers, key, value, input?.raw)
  }

  private writeValue(row: Row, out: ByteWriter): Section | undefined {
    const { record } = row
    const { values, schema } = this.codecs
    if (schema && !this.format.schemas && !this.format.takesAnySchema && !row.isTombstone) schema.check(record.value)
    if (this.isJson) {
      writeJson(record.value, row, this.decoder, out)
      if (this.files) out.byte(0x0a)
      return undefined
    }
    return values.encode(record.value, this.schemaOf(row), out, row.input?.element)
  }

  private schemaOf(row: Row): Schema | undefined {
    const { schemas, takesAnySchema } = this.format
    if (this.codecs.schema) return this.codecs.schema
    // With the latest schema, the row's only names its type.
    if (this.writing.useLatest) return row.schema
    if (schemas && !isIn(schemas, row.schema)) return undefined
    if (row.schemaIsDeclared) return row.schema
    // To other formats, an input's schema says nothing of the columns that steps have added or removed.
    return schemas || takesAnySchema ? this.choice.for(row) : undefined
  }

  /** Writes the key with its length in front, and returns that length. */
  private writeKey(row: Row, out: ByteWriter): number {
    const { input } = row
    const { key } = row.record
    if (this.hasByteKeys && key instanceof Uint8Array) {
      out.varint(key.length)
      out.copy(key)
      return key.length
    }
    const mark = out.beginSized()
    try {
      const spelled = this.writing.keyFormat === 'json' ? this.decoder.spelledKey(row) : undefined
      if (spelled) out.copy(spelled)
      else
        this.codecs.keys.encode(
          Buffer.isBuffer(key) && this.writing.keyFormat === 'json' ? textOfKey(key) : key,
          this.codecs.keySchema ?? input?.keySchema,
          out,
        )
    } catch (error) {
      const why =
        error instanceof NoSchema
          ? 'it has no schema. Give the sink a keySchema, or set its keyFormat to bytes or json.'
          : messageOf(error)
      throw new BadData(`the key does not encode: ${why}`)
    }
    const length = out.at - mark
    out.endSized(mark)
    return length
  }
}
