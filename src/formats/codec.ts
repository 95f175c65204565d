import type { ByteWriter } from '../common/bytes/byte-writer.js'
import type { FileLayout } from '../model/origin.js'
import type { RowShape } from '../model/piece.js'
import type { Schema } from './schema.js'
import type { Element } from './xml/names.js'

/** Where some bytes were found. For bytes in the registry's framing, this helps to find their schema. */
export interface Provenance {
  topic: string | undefined
  part: 'key' | 'value'
  /** The header that may name a schema. */
  header: Buffer | undefined
}

export interface Decoder {
  /** Looks up what `decode` will need, and rejects only on an outage. `readAt` is the `performance.now()` when the bytes were read. */
  prepare?(bytes: Buffer, start: number, end: number, from: Provenance, readAt: number): Promise<void> | undefined
  /** Throws if the bytes do not decode. The value shares no memory with them. */
  decode(bytes: Buffer, start: number, end: number, layout: FileLayout | undefined, from?: Provenance): unknown
  /** The schema of the value that `decode` gave last. */
  schema?: Schema
  /** The XML element around the last value, if that value is plain text and so cannot hold the element itself. */
  element?: Element
  /** A warning, if the last value lacks a part of its record that only a copy in the same format keeps. */
  loss?: string
}

/** A run of a file's rows that share one header. */
export interface Section {
  header: Uint8Array
  /** Set for CSV rows whose file's columns are not known until they are in output order. */
  shape?: RowShape
  /** Frames rows, for a format that stores them in blocks. */
  wrap?(rows: Buffer, count: number): Uint8Array
}

/** An encoder that needs a schema is given only schemas of its own language. */
export interface Encoder<Own extends Schema = Schema> {
  /** Registers the schema, if it is new. It rejects on an outage, and on a refusal that would fail every result. */
  prepare?(schema: Own | undefined): Promise<void> | undefined
  /** Whether `prepare` has found that results cannot be written with this schema. */
  refuses?(schema: Own): boolean
  /** The caveat of a registry schema that the encoder has written with. A declared schema's caveat is reported at the start. */
  caveat?: string
  /** Throws if the value does not encode. A file's encoder writes a whole row, and may name its section. */
  encode(value: unknown, schema: Own | undefined, out: ByteWriter, element?: Element): Section | undefined
}
