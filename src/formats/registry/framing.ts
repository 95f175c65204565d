/** Confluent's framing, for values on topics: a zero byte, the schema's id as an i32, and the value. */

import type { ByteWriter } from '../../common/byte-writer.js'
import { BadData } from '../../common/errors.js'
import type { Decoder, Encoder } from '../codec.js'
import { noSchema, type Schema, type SchemaLanguage, SchemaRefused } from '../schema.js'
import type { Registry } from './client.js'

const PREFIX_BYTES = 5
/** An id that was unknown may be registered later. */
const MISS_LIFE_MS = 10_000
/** A subject that refused a schema may have its rule changed. */
const REFUSAL_LIFE_MS = 60_000
const MAX_CACHED_IDS = 10_000

/** A schema that reads and writes what follows the id. */
export interface FramedSchema extends Schema {
  decodeFramed(bytes: Buffer, start: number, end: number, writer: this): unknown
  encodeFramed(value: unknown, out: ByteWriter): void
}

export function framedDecoder(
  language: SchemaLanguage<FramedSchema>,
  registry: Registry | undefined,
  reader: FramedSchema | undefined,
): Decoder {
  const writers = new Map<number, { found: FramedSchema | BadData; staleAt?: number }>()
  const isFramed = (bytes: Buffer, start: number, end: number): boolean =>
    end - start >= PREFIX_BYTES && bytes[start] === 0
  const writerOf = (bytes: Buffer, start: number): FramedSchema => {
    const found =
      writers.get(bytes.readInt32BE(start + 1))?.found ?? new BadData('the schema registry is not in use here')
    if (found instanceof BadData) throw found
    return found
  }
  return {
    prepare(bytes, start, end) {
      if (!registry || !isFramed(bytes, start, end)) return undefined
      const id = bytes.readInt32BE(start + 1)
      const known = writers.get(id)
      if (known && (known.staleAt === undefined || known.staleAt > Date.now())) return undefined
      return registry.schema(id, language).then(found => {
        if (writers.size >= MAX_CACHED_IDS) {
          for (const [other, { staleAt }] of writers)
            if (staleAt !== undefined && staleAt < Date.now() - MISS_LIFE_MS) writers.delete(other)
        }
        writers.set(id, found instanceof BadData ? { found, staleAt: Date.now() + MISS_LIFE_MS } : { found })
      })
    },
    decode(bytes, start, end) {
      if (!isFramed(bytes, start, end)) {
        const reason = `not ${language.name} in Confluent’s framing, which starts with a zero byte and a schema id`
        throw new BadData(reason, reason)
      }
      const writer = writerOf(bytes, start)
      return (reader ?? writer).decodeFramed(bytes, start + PREFIX_BYTES, end, writer)
    },
    schemaOf: (bytes, start) => reader ?? writerOf(bytes, start),
  }
}

/**
 * With no registry, as in a dry run, nothing is registered and every id is 0. A subject that refuses an input's schema fails
 * only the results that have it. One that refuses a declared schema would fail them all, so that ends the run.
 */
export function framedEncoder(
  language: SchemaLanguage<FramedSchema>,
  registry: Registry | undefined,
  subject: string,
  register: boolean,
): Encoder<FramedSchema> {
  const ids = new WeakMap<FramedSchema, number>()
  const refusals = new WeakMap<FramedSchema, { reason: string; staleAt: number }>()
  const hint = `the subject "${subject}" refuses the schema of some inputs. Set source.schema or the sink’s "schema".`
  return {
    prepare(schema) {
      if (!registry || !schema || ids.has(schema)) return undefined
      if ((refusals.get(schema)?.staleAt ?? 0) > Date.now()) return undefined
      return registry.idOf(subject, schema, register).then(
        id => {
          ids.set(schema, id)
          refusals.delete(schema)
        },
        error => {
          if (!(error instanceof SchemaRefused) || schema.origin === 'declared') throw error
          refusals.set(schema, { reason: error.message, staleAt: Date.now() + REFUSAL_LIFE_MS })
        },
      )
    },
    encode(value, schema, out) {
      if (!schema) throw noSchema(language.name)
      const id = ids.get(schema)
      const refusal = id === undefined ? refusals.get(schema) : undefined
      if (refusal) throw new BadData(refusal.reason, hint)
      out.reserve(PREFIX_BYTES)
      out.byte(0)
      out.at = out.bytes.writeInt32BE(id ?? 0, out.at)
      schema.encodeFramed(value, out)
      return undefined
    },
  }
}
