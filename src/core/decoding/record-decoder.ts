import { BadData, messageOf } from '../../common/errors.js'
import { MAX_RECORD_BYTES, RECORD_TOO_LARGE } from '../../common/limits.js'
import { hasByteKeys, type JsonPath, type Plan, type Stage, sourceOf, stepsOf } from '../../config/plan/plan.js'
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
import { keyOf, layoutOf, payloadOf, type RawRecord } from '../../model/chunk.js'
import { CARRIED_HEADER, type Carried } from '../../model/content.js'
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
    if (stage.repartition)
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
      const { replay, carried } = raw
      if (replay === 'kept') continue
      const key = carried ? this.schemas.prepare(carried.keySchema) : this.keys?.prepare(raw, readAt)
      if (key) await key
      const value = carried ? this.schemas.prepare(carried.schema) : this.values.prepare(raw, readAt)
      if (value) await value
    }
  }

  /** The name by which a schema of this stage's records crosses a repartition. */
  nameOf(schema: Schema): string {
    return this.schemas.nameOf(schema)
  }

  /** The input's own bytes, if they are the row's key as JSON. A key that was spelt anew would move to another partition. */
  spelledKey({ record, input }: Row): Buffer | undefined {
    const raw = input?.raw
    const key = raw && (raw.carried ? raw.carried.keyPatches : this.formats.key === 'json') ? keyOf(raw) : null
    return key && stringifyJson(record.key) === stringifyJson(decodeJson(key, 0, key.length)) ? key : undefined
  }

  /** Throws if the record does not decode. */
  rowOf(input: InputRecord, warn: (message: string) => void): Row {
    const { raw } = input
    const { bytes, keyStart, keyEnd, valueStart, valueEnd } = raw
    if (raw.broken !== undefined) throw new BadData(raw.broken, raw.broken)
    if (raw.carried) return this.carriedRow(input, raw.carried)
    if (valueEnd - valueStart > MAX_RECORD_BYTES || keyEnd - keyStart > MAX_RECORD_BYTES)
      throw new BadData(RECORD_TOO_LARGE, RECORD_TOO_LARGE)
    let value: unknown =
      valueStart < 0 ? null : (this.projection ?? this.wholeRecords)?.read(bytes, valueStart, valueEnd)
    if (value) {
      input.spans = this.projection?.spans
      input.original = this.wholeRecords?.original
    } else if (value === undefined) {
      value = raw.source.json ? decodeJson(bytes, valueStart, valueEnd) : this.decode(this.values, raw)
      input.wasNull = value === null
      const { element, loss } = this.values.latest
      if (element && !raw.source.json) input.element = element
      if (loss && !raw.source.json && !this.isCopy) warn(loss)
    }
    const { schema } = this.values.latest
    const row = new Row(input, keyStart < 0 ? null : this.keyOf(input), value, readHeaders(raw), raw.timestamp)
    row.partial = input.spans !== undefined
    if (schema && valueStart >= 0 && !raw.source.json) row.takeSchema(schema, false)
    return row
  }

  private carriedRow(
    input: InputRecord,
    { kind, patches, keyPatches, schema, keySchema, isDeclared, edits, sink }: Carried,
  ): Row {
    const { raw } = input
    const { bytes, keyStart, keyEnd, valueStart, valueEnd } = raw
    const { result } = raw.due ?? {}
    let row: Row
    if (result) {
      const headers = result.headers?.map(({ key, value }) => ({ key, value: value && Buffer.from(value) })) ?? []
      row = new Row(input, keyOfGroup(result.group, hasByteKeys(this.plan)), result.value(), headers, raw.timestamp)
    } else if (kind === 'block')
      row = new Row(input, null, JSON.parse(bytes.toString('utf8', valueStart, valueEnd)), [], raw.timestamp)
    else {
      const read = valueStart < 0 ? null : this.wholeRecords?.read(bytes, valueStart, valueEnd)
      if (read) input.original = this.wholeRecords?.original
      const value = read === undefined ? parseJson(bytes.toString('utf8', valueStart, valueEnd)) : read
      input.wasNull = valueStart >= 0 && value === null
      const key =
        keyStart < 0
          ? null
          : keyPatches
            ? patched(decodeJson(bytes, keyStart, keyEnd), keyPatches)
            : copyOf(bytes, keyStart, keyEnd)
      const headers = readHeaders(raw)
      if (headers.at(-1)?.key === CARRIED_HEADER) headers.pop()
      row = new Row(input, key, patched(value, patches), headers, raw.timestamp)
    }
    input.keySchema = this.schemas.get(keySchema)
    row.takeSchema(this.schemas.get(schema), isDeclared ?? false, edits && this.schemas.editsOf(edits))
    if (sink !== undefined && !this.plan.sinks.some(each => each.name === sink))
      throw new BadData(`it is bound for the sink "${sink}", which the pipeline no longer has`)
    row.sink = sink
    return row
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
