import type { ByteWriter } from '../../common/bytes/byte-writer.js'
import type { FormatKind } from '../kind.js'
import type { Schema, SchemaLanguage } from '../schema.js'

/**
 * Confluent's framing, for values on topics: a zero byte, the schema's id as an i32, and the value. Or else a header holds
 * a one and the schema's GUID, and the value has nothing in front. In Protobuf, the message's indexes follow the id or GUID.
 */

export const PREFIX_BYTES = 5
export const GUID_HEADER_BYTES = 17

export interface FramedSchema extends Schema {
  /** Reads a value with no framing, which was written with this schema. */
  decode(bytes: Buffer, start: number, end: number): unknown
  encode(value: unknown, out: ByteWriter): void
  /** Reads what follows the id and the indexes. */
  decodeFramed(bytes: Buffer, start: number, end: number, writer: this): unknown
  /** Writes what follows the id. */
  encodeFramed(value: unknown, out: ByteWriter): void
  /** Reads the indexes, and gives the type that they name and the position after them. */
  indexed?(bytes: Buffer, start: number, end: number): [FramedSchema, number]
}

export const isFramed = (bytes: Buffer, start: number, end: number): boolean =>
  end - start >= PREFIX_BYTES && bytes[start] === 0

/** What the formats that can go through the registry have in common. */
export const framedFormat = (language: SchemaLanguage) =>
  ({
    extensions: [],
    readingKeys: {},
    writingKeys: {},
    suitsKeys: true,
    schemas: language,
    usesRegistry: ({ framing }) => framing !== 'none',
    checkReading({ onTopic, framing, schema }, report) {
      if (onTopic && framing === 'none' && !schema)
        report('with "framing: none" the schema registry is not used, so records need a "schema"', 'framing')
    },
    planWriting({ useLatest }, { hasSchema, report }) {
      if (!hasSchema && !useLatest)
        report(`${language.name} output needs a schema. Set "schema" here, or "outputSchema" on a step.`)
    },
  }) satisfies Partial<FormatKind>
