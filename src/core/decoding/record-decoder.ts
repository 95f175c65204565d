import { BadData, messageOf } from '../../common/errors.js'
import { MAX_RECORD_BYTES, RECORD_TOO_LARGE } from '../../common/limits.js'
import { hasByteKeys, type JsonPath, type Plan, sourceOf, stepsOf } from '../../config/plan/plan.js'
import type { Stage } from '../../config/plan/stage.js'
import { readsSource } from '../../config/plan/stage.js'
import { adviceFor } from '../../formats/hints.js'
import { patched } from '../../formats/json/exact.js'
import { decodeJson, parseJson } from '../../formats/json/parse.js'
import { Projection } from '../../formats/json/projection.js'
import { stringifyJson } from '../../formats/json/stringify.js'
import { WholeRecords } from '../../formats/json/whole-records.js'
import type { Reading } from '../../formats/kinds.js'
import { keyReadingOf } from '../../formats/kinds.js'
import { copyOf, readHeaders } from '../../formats/record-batch/headers.js'
import type { Registry } from '../../formats/registry/client.js'
import type { Schema } from '../../formats/schema.js'
import { deepCopy } from '../../formats/types/deep-copy.js'
import type { Envelope } from '../../model/content.js'
import { envelopeOf } from '../../model/content.js'
import type { RawRecord } from '../../model/raw-record.js'
import { dueResultOf, keyOf, layoutOf, payloadOf } from '../../model/raw-record.js'
import { CONTENT_HEADER } from '../../model/stored/content.js'
import { type InputRecord, Row } from '../../steps/contract/row.js'
import { keyOfGroup } from '../../steps/grouping/key.js'
import type { SchemaNames } from '../repartition/schema-names.js'
import { PartDecoder } from './part-decoder.js'

/** Turns raw records into rows. */
export class RecordDecoder {
  readonly projection: Projection | undefined
  readonly wholeRecords: WholeRecords | undefined
  /** No step sees the records, and every sink writes the format that they came in. */
  private readonly isCopy: boolean

  private constructor(
    private readonly values: PartDecoder,
    private readonly keys: PartDecoder | undefined,
    private readonly formats: { value: string; key: string; framing?: Reading['framing'] },
    private readonly schemas: SchemaNames,
    private readonly plan: Plan,
    path: JsonPath,
  ) {
    this.isCopy = stepsOf(plan).length === 0 && plan.sinks.every(sink => sink.format === formats.value)
    this.wholeRecords = path.kind === 'general' && formats.value === 'json' ? new WholeRecords() : undefined
    this.projection =
      path.kind === 'fields'
        ? new Projection(
            path.uses,
            plan.sinks.some(sink => sink.directory),
          )
        : undefined
  }

  static async create(
    plan: Plan,
    stage: Stage,
    path: JsonPath,
    registry: Registry | undefined,
    schemas: SchemaNames,
  ): Promise<RecordDecoder> {
    if (!readsSource(stage))
      return new RecordDecoder(
        new PartDecoder({ decode: decodeJson }, 'value'),
        undefined,
        { value: 'json', key: 'bytes' },
        schemas,
        plan,
        path,
      )
    const { reading, keyFormat: format } = sourceOf(plan, stage)
    const keys =
      format === 'bytes' ? undefined : await PartDecoder.create(keyReadingOf(reading, format), 'key', registry)
    return new RecordDecoder(
      await PartDecoder.create(reading, 'value', registry),
      keys,
      { value: reading.format, key: format, framing: reading.framing },
      schemas,
      plan,
      path,
    )
  }

  /** Looks up the schemas that some records need. */
  async prepare(raws: RawRecord[], readAt: number): Promise<void> {
    if (!this.values.usesRegistry && !this.keys?.usesRegistry && !this.plan.hasTicks) return
    for (const raw of raws) {
      const envelope = envelopeOf(raw.content)
      if (!envelope && raw.content.kind !== 'source') continue
      const key = envelope ? this.schemas.prepare(envelope.keySchema) : this.keys?.prepare(raw, readAt)
      if (key) await key
      const value = envelope ? this.schemas.prepare(envelope.schema) : this.values.prepare(raw, readAt)
      if (value) await value
    }
  }

  /** The name by which a schema of this stage's records crosses a repartition. */
  nameOf(schema: Schema): string {
    return this.schemas.nameOf(schema)
  }

  /** The input's own bytes, if those bytes are the row's key as JSON. A key that was spelt anew would move to another partition. */
  spelledKey({ record, input }: Row): Buffer | undefined {
    const raw = input?.raw
    const isJson =
      raw?.content.kind === 'source' ? this.formats.key === 'json' : raw && envelopeOf(raw.content)?.keyPatches
    const key = raw && isJson ? keyOf(raw) : null
    return key && stringifyJson(record.key) === stringifyJson(decodeJson(key, 0, key.length)) ? key : undefined
  }

  /** Throws if the record does not decode. */
  rowOf(input: InputRecord, warn: (message: string) => void): Row {
    const { raw } = input
    const { content, bytes, valueStart, valueEnd } = raw
    if (raw.broken !== undefined) throw new BadData(raw.broken, raw.broken)
    if (content.kind === 'source') return this.sourceRow(input, warn)
    if ('envelope' in content) return this.envelopedRow(input, content.envelope)
    return new Row(input, null, JSON.parse(bytes.toString('utf8', valueStart, valueEnd)), [], raw.timestamp)
  }

  private sourceRow(input: InputRecord, warn: (message: string) => void): Row {
    const { raw } = input
    const { bytes, keyStart, keyEnd, valueStart, valueEnd } = raw
    if (valueEnd - valueStart > MAX_RECORD_BYTES || keyEnd - keyStart > MAX_RECORD_BYTES)
      throw new BadData(RECORD_TOO_LARGE, RECORD_TOO_LARGE)
    let value: unknown =
      valueStart < 0 ? null : (this.projection ?? this.wholeRecords)?.read(bytes, valueStart, valueEnd)
    if (value) {
      input.fieldRanges = this.projection?.ranges
      input.original = this.wholeRecords?.original
    } else if (value === undefined) {
      value = raw.source.json ? decodeJson(bytes, valueStart, valueEnd) : this.decodeValue(input, warn)
      input.wasNull = value === null
    }
    const { schema } = this.values.latest
    const row = new Row(input, keyStart < 0 ? null : this.keyOf(input), value, readHeaders(raw), raw.timestamp)
    row.partial = input.fieldRanges !== undefined
    if (schema && valueStart >= 0 && !raw.source.json) row.takeSchema(schema, false)
    return row
  }

  private decodeValue(input: InputRecord, warn: (message: string) => void): unknown {
    const value = this.decode(this.values, input.raw)
    const { element, loss } = this.values.latest
    if (element) input.element = element
    if (loss && !this.isCopy) warn(loss)
    return value
  }

  private envelopedRow(input: InputRecord, envelope: Envelope): Row {
    const { schema, keySchema, isDeclared = false, edits, sink } = envelope
    const result = dueResultOf(input.raw)
    const row = result
      ? new Row(
          input,
          keyOfGroup(result.group, hasByteKeys(this.plan)),
          result.value(),
          deepCopy(result.headers ?? []),
          input.raw.timestamp,
        )
      : this.jsonRow(input, envelope)
    input.keySchema = this.schemas.get(keySchema)
    row.takeSchema(this.schemas.get(schema), isDeclared, edits && this.schemas.editsOf(edits))
    if (sink !== undefined && !this.plan.sinks.some(each => each.name === sink))
      throw new BadData(`it is bound for the sink "${sink}", which the pipeline no longer has`)
    row.sink = sink
    return row
  }

  private jsonRow(input: InputRecord, { patches, keyPatches }: Envelope): Row {
    const { raw } = input
    const { bytes, keyStart, keyEnd, valueStart, valueEnd } = raw
    const read = valueStart < 0 ? null : this.wholeRecords?.read(bytes, valueStart, valueEnd)
    if (read) input.original = this.wholeRecords?.original
    const value = read === undefined ? parseJson(bytes.toString('utf8', valueStart, valueEnd)) : read
    input.wasNull = valueStart >= 0 && value === null
    let key: unknown = null
    if (keyStart >= 0)
      key = keyPatches ? patched(decodeJson(bytes, keyStart, keyEnd), keyPatches) : copyOf(bytes, keyStart, keyEnd)
    const headers = readHeaders(raw)
    if (headers.at(-1)?.key === CONTENT_HEADER) headers.pop()
    return new Row(input, key, patched(value, patches), headers, raw.timestamp)
  }

  private decode(decoder: PartDecoder, raw: RawRecord): unknown {
    try {
      return decoder.decode(raw)
    } catch (error) {
      const isKey = decoder.part === 'key'
      const settings = { format: this.formats[decoder.part], framing: this.formats.framing }
      const advice = layoutOf(raw)?.schema
        ? undefined
        : adviceFor((isKey ? keyOf(raw) : payloadOf(raw)) as Buffer, settings, isKey ? 'keyFormat' : 'format')
      if (!advice || !(error instanceof BadData)) throw error
      throw new BadData(`${error.message.replace(/\.$/, '')}. ${advice}`, `some records do not decode. ${advice}`)
    }
  }

  private keyOf(input: InputRecord): unknown {
    const { bytes, keyStart, keyEnd } = input.raw
    if (!this.keys) return copyOf(bytes, keyStart, keyEnd)
    if (input.raw.source.json) return decodeJson(bytes, keyStart, keyEnd)
    try {
      const key = this.decode(this.keys, input.raw)
      input.keySchema = this.keys.latest.schema
      return key
    } catch (error) {
      throw new BadData(`the key does not decode: ${messageOf(error)}`, 'a key does not decode as source.keyFormat')
    }
  }
}
