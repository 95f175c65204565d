import type { ByteWriter } from '../common/bytes/byte-writer.js'
import type { FileLayout } from '../model/chunk.js'
import type { RowShape } from '../model/piece.js'
import type { Schema } from './schema.js'
import type { Element } from './xml/names.js'

/** Where some bytes were found, which has a say in their schema if they are in the registry's framing. */
export interface Provenance {
  topic: string | undefined
  part: 'key' | 'value'
  /** The header that may name a schema. */
  header: Buffer | undefined
}

export interface Decoder {
  /** Looks up what `decode` will need. It rejects only on an outage. The bytes were read by `readAt`, a `performance.now()`. */
  prepare?(bytes: Buffer, start: number, end: number, from: Provenance, readAt: number): Promise<void> | undefined
  /** Throws if the bytes do not decode. The value shares no memory with them. */
  decode(bytes: Buffer, start: number, end: number, layout: FileLayout | undefined, from?: Provenance): unknown
  /** The schema of the value that `decode` gave last. */
  schema?: Schema
  /** The XML element around that value, if the value is plain text and so cannot hold it. */
  element?: Element
  /** A warning, if that value lacks something of its record which only a copy in the same format keeps. */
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

/** An encoder that needs a schema is given only those of its own language. */
export interface Encoder<Own extends Schema = Schema> {
  /** Registers the schema, if it is new. It rejects on an outage, and on a refusal that would fail every result. */
  prepare?(schema: Own | undefined): Promise<void> | undefined
  /** Whether `prepare` has found that results cannot be written with this schema. */
  refuses?(schema: Own): boolean
  /** That of a schema from the registry which it has written with. A declared schema's is given at the start. */
  caveat?: string
  /** Throws if the value does not encode. A file's encoder writes a whole row, and may name its section. */
  encode(value: unknown, schema: Own | undefined, out: ByteWriter, element?: Element): Section | undefined
}
