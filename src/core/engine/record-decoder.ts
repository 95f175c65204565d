import { layoutOf, type RawRecord } from '../../common/chunk.js'
import { BadData, messageOf } from '../../common/errors.js'
import { MAX_RECORD_BYTES, RECORD_TOO_LARGE } from '../../common/limits.js'
import type { JsonPath, Plan } from '../../config/compile/plan.js'
import type { Decoder } from '../../formats/codec.js'
import { decodeJson } from '../../formats/json/parse.js'
import { Projection } from '../../formats/json/projection.js'
import { WholeRecords } from '../../formats/json/whole-records.js'
import { createDecoder } from '../../formats/kinds.js'
import { copyOf, readHeaders } from '../../formats/record-batch/headers.js'
import type { Registry } from '../../formats/registry/client.js'
import { type InputRecord, Row } from '../../steps/row.js'

/** Turns raw records into rows. */
export class RecordDecoder {
  readonly projection: Projection | undefined
  readonly wholeRecords: WholeRecords | undefined

  private constructor(
    private readonly values: Decoder,
    readonly keys: Decoder | undefined,
    plan: Plan,
    path: JsonPath,
  ) {
    this.wholeRecords = path.kind === 'general' && plan.reading.format === 'json' ? new WholeRecords() : undefined
    this.projection =
      path.kind === 'fields'
        ? new Projection(
            path.uses,
            plan.sinks.some(sink => sink.directory),
          )
        : undefined
  }

  static async create(plan: Plan, path: JsonPath, registry: Registry | undefined): Promise<RecordDecoder> {
    const format = plan.settings.source.keyFormat
    const keys =
      format === 'bytes'
        ? undefined
        : await createDecoder({ ...plan.reading, format, schema: undefined, module: undefined }, registry)
    return new RecordDecoder(await createDecoder(plan.reading, registry), keys, plan, path)
  }

  /** Looks up the schemas that some records need. */
  async prepare(raws: RawRecord[]): Promise<void> {
    if (!this.values.prepare && !this.keys?.prepare) return
    for (const { bytes, keyStart, keyEnd, valueStart, valueEnd, replay } of raws) {
      if (replay === 'kept') continue
      const key = keyStart < 0 ? undefined : this.keys?.prepare?.(bytes, keyStart, keyEnd)
      if (key) await key
      const value = valueStart < 0 ? undefined : this.values.prepare?.(bytes, valueStart, valueEnd)
      if (value) await value
    }
  }

  /** Throws if the record does not decode. */
  rowOf(input: InputRecord): Row {
    const { raw } = input
    const { bytes, keyStart, keyEnd, valueStart, valueEnd } = raw
    if (raw.broken !== undefined) throw new BadData(raw.broken, raw.broken)
    if (valueEnd - valueStart > MAX_RECORD_BYTES || keyEnd - keyStart > MAX_RECORD_BYTES)
      throw new BadData(RECORD_TOO_LARGE, RECORD_TOO_LARGE)
    const layout = layoutOf(raw)
    let value: unknown =
      valueStart < 0 ? null : (this.projection ?? this.wholeRecords)?.read(bytes, valueStart, valueEnd)
    if (value) {
      input.spans = this.projection?.spans
      input.original = this.wholeRecords?.original
    } else if (value === undefined) {
      value = raw.source.json
        ? decodeJson(bytes, valueStart, valueEnd)
        : this.values.decode(bytes, valueStart, valueEnd, layout)
      input.wasNull = value === null
    }
    const row = new Row(input, keyStart < 0 ? null : this.keyOf(input), value, readHeaders(raw), raw.timestamp)
    row.partial = input.spans !== undefined
    if (valueStart >= 0 && !raw.source.json) row.schema = this.values.schemaOf?.(bytes, valueStart, layout)
    return row
  }

  private keyOf(input: InputRecord): unknown {
    const { bytes, keyStart, keyEnd } = input.raw
    if (!this.keys) return copyOf(bytes, keyStart, keyEnd)
    if (input.raw.source.json) return decodeJson(bytes, keyStart, keyEnd)
    try {
      const key = this.keys.decode(bytes, keyStart, keyEnd, undefined)
      input.keySchema = this.keys.schemaOf?.(bytes, keyStart, undefined)
      return key
    } catch (error) {
      throw new BadData(`the key does not decode: ${messageOf(error)}`, 'a key does not decode as source.keyFormat')
    }
  }
}
