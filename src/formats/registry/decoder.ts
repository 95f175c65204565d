import { BadData } from '../../common/errors.js'
import type { Decoder, Provenance } from '../codec.js'
import type { CommonReading } from '../kind.js'
import { type Schema, type SchemaLanguage, UnknownSchema } from '../schema.js'
import { uuidText } from '../types/logical.js'
import type { Registry } from './client.js'
import type { FramedSchema } from './framing.js'
import { GUID_HEADER_BYTES, isFramed, PREFIX_BYTES } from './framing.js'

/** An id that was unknown may be registered later. */
const MISS_LIFE_MS = 10_000
const MAX_CACHED_IDS = 10_000

interface Writer {
  found: FramedSchema | BadData
  staleAt?: number
}

const guidIn = (header: Buffer | undefined): string | undefined =>
  header && header.length >= GUID_HEADER_BYTES && header[0] === 1
    ? uuidText(header.subarray(1, GUID_HEADER_BYTES))
    : undefined

/**
 * A schema header takes precedence over an id. But programs copy headers along, so a header that does not suit its
 * value is ignored.
 */
class FramedDecoder implements Decoder {
  /** Writers' schemas by topic, since one id may name different schemas in different contexts. */
  private readonly writers = new Map<string | undefined, Map<number | string, Writer>>()
  schema: Schema | undefined

  constructor(
    private readonly language: SchemaLanguage<FramedSchema>,
    private readonly registry: Registry | undefined,
    private readonly reader: FramedSchema | undefined,
  ) {}

  prepare(bytes: Buffer, start: number, end: number, from: Provenance, readAt: number): Promise<void> | undefined {
    const guid = guidIn(from.header)
    const waiting = guid === undefined ? undefined : this.lookUp(guid, from, readAt)
    if (waiting) return waiting.then(() => this.prepare(bytes, start, end, from, readAt))
    if (!isFramed(bytes, start, end)) return undefined
    try {
      if (guid !== undefined) return void this.byHeader(bytes, start, end, from)
    } catch {}
    return this.lookUp(bytes.readInt32BE(start + 1), from, readAt)
  }

  decode(bytes: Buffer, start: number, end: number, _layout: unknown, from?: Provenance): unknown {
    if (from && guidIn(from.header) !== undefined) {
      try {
        return this.byHeader(bytes, start, end, from)
      } catch (error) {
        if (!isFramed(bytes, start, end)) throw error
      }
    }
    if (!isFramed(bytes, start, end)) {
      const reason = `not ${this.language.name} in Confluent’s framing (the Schema Registry wire format), which starts with a zero byte and a schema id`
      throw new BadData(reason, reason)
    }
    const file = this.writerOf(bytes.readInt32BE(start + 1), from?.topic)
    if (!file.indexed) return this.read(file, bytes, start + PREFIX_BYTES, end)
    const [writer, at] = file.indexed(bytes, start + PREFIX_BYTES, end)
    return this.read(writer, bytes, at, end)
  }

  private byHeader(bytes: Buffer, start: number, end: number, from: Provenance): unknown {
    const header = from.header as Buffer
    const file = this.writerOf(guidIn(header) as string, from.topic)
    const indexed =
      header.length > GUID_HEADER_BYTES ? file.indexed?.(header, GUID_HEADER_BYTES, header.length) : undefined
    return this.read(indexed?.[0] ?? file, bytes, start, end)
  }

  private read(writer: FramedSchema, bytes: Buffer, start: number, end: number): unknown {
    const schema = (this.reader?.sibling?.(writer.typeName as string) as FramedSchema) ?? this.reader ?? writer
    this.schema = schema
    return schema.decodeFramed(bytes, start, end, writer)
  }

  private writerOf(id: number | string, topic: string | undefined): FramedSchema {
    const found = this.writers.get(topic)?.get(id)?.found ?? new BadData('the schema registry is not in use here')
    if (found instanceof BadData) throw found
    return found
  }

  private lookUp(id: number | string, { topic, part }: Provenance, readAt: number): Promise<void> | undefined {
    const { registry } = this
    const writers = this.writers.get(topic) ?? new Map<number | string, Writer>()
    const known = writers.get(id)
    if (!registry || (known && (known.staleAt === undefined || known.staleAt > Date.now()))) return undefined
    this.writers.set(topic, writers)
    const find = (isLastTry: boolean): Promise<FramedSchema | BadData> =>
      registry.schema(id, this.language, topic && `${topic}-${part}`, isLastTry)
    // A schema is registered before its records are written, so all the ids that were read together share one wait.
    const finding = known ? find(true) : registry.onceCaughtUp(find, found => found instanceof UnknownSchema, readAt)
    return finding.then(found => {
      if (writers.size >= MAX_CACHED_IDS) {
        for (const [other, { staleAt }] of writers)
          if (staleAt !== undefined && staleAt < Date.now() - MISS_LIFE_MS) writers.delete(other)
      }
      writers.set(id, found instanceof BadData ? { found, staleAt: Date.now() + MISS_LIFE_MS } : { found })
    })
  }
}

export function topicDecoder(
  language: SchemaLanguage<FramedSchema>,
  { framing }: CommonReading,
  reader: Schema | undefined,
  registry: Registry | undefined,
): Decoder {
  const schema = reader as FramedSchema
  return framing === 'none'
    ? { decode: (bytes, start, end) => schema.decode(bytes, start, end), schema }
    : new FramedDecoder(language, registry, schema)
}
