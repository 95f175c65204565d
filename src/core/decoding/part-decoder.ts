import type { Decoder, Provenance } from '../../formats/codec.js'
import { createDecoder, type Reading } from '../../formats/kinds.js'
import type { Registry } from '../../formats/registry/client.js'
import type { RawRecord } from '../../model/raw-record.js'
import { layoutOf } from '../../model/raw-record.js'
import { schemaHeaderOf } from './schema-headers.js'

/** Decodes the keys or the values of records. Sources, datasets and commands all read through it, and so read alike. */
export class PartDecoder {
  private readonly isKey: boolean

  constructor(
    private readonly decoder: Decoder,
    readonly part: Provenance['part'],
  ) {
    this.isKey = part === 'key'
  }

  static async create(
    reading: Reading,
    part: Provenance['part'],
    registry: Registry | undefined,
  ): Promise<PartDecoder> {
    return new PartDecoder(await createDecoder(reading, registry), part)
  }

  get usesRegistry(): boolean {
    return this.decoder.prepare !== undefined
  }

  /** What is known of the value that `decode` gave last. */
  get latest(): Pick<Decoder, 'schema' | 'element' | 'loss'> {
    return this.decoder
  }

  /** Looks up what `decode` will need. It rejects only on an outage. The record was read by `readAt`, a `performance.now()`. */
  prepare(raw: RawRecord, readAt: number): Promise<void> | undefined {
    const start = this.isKey ? raw.keyStart : raw.valueStart
    if (start < 0) return undefined
    return this.decoder.prepare?.(
      raw.bytes,
      start,
      this.isKey ? raw.keyEnd : raw.valueEnd,
      this.provenanceOf(raw),
      readAt,
    )
  }

  /** The part must not be null. Throws if it does not decode. */
  decode(raw: RawRecord): unknown {
    const { decoder, isKey } = this
    const from = decoder.prepare && this.provenanceOf(raw)
    return decoder.decode(
      raw.bytes,
      isKey ? raw.keyStart : raw.valueStart,
      isKey ? raw.keyEnd : raw.valueEnd,
      layoutOf(raw),
      from,
    )
  }

  private provenanceOf(raw: RawRecord): Provenance {
    const { part } = this
    return { topic: 'topic' in raw.source ? raw.source.topic : undefined, part, header: schemaHeaderOf(raw, part) }
  }
}
