import type { ByteWriter } from '../model/byte-writer.js'
import type { FileLayout } from '../model/chunk.js'
import type { RowShape } from '../model/piece.js'
import type { AvroSchema } from './avro/schema.js'

export interface Decoder {
  /** Looks up what `decode` will need, if anything is missing. It rejects only on an outage. */
  prepare?(bytes: Buffer, start: number, end: number): Promise<void> | undefined
  /** Throws if the bytes do not decode. The value shares no memory with them. */
  decode(bytes: Buffer, start: number, end: number, layout: FileLayout | undefined): unknown
  /** The schema of the value that `decode` gives for these bytes. */
  schemaOf?(bytes: Buffer, start: number, layout: FileLayout | undefined): AvroSchema | undefined
}

/** A run of a file's rows that share one header. */
export interface Section {
  header: Uint8Array
  /** Set for CSV rows whose file's columns are not known until they are in output order. */
  shape?: RowShape
  /** Frames rows, for a format that stores them in blocks. */
  wrap?(rows: Buffer, count: number): Uint8Array
}

export interface Encoder {
  /** Registers the schema, if it is new. It rejects on an outage, and if the schema is refused. */
  prepare?(schema: AvroSchema | undefined): Promise<void> | undefined
  /** Throws if the value does not encode. A file's encoder writes a whole row, and may name its section. */
  encode(value: unknown, schema: AvroSchema | undefined, out: ByteWriter): Section | undefined
}
