import { ByteWriter } from '../../common/bytes/byte-writer.js'
import { BadData } from '../../common/errors.js'
import { parseJson } from '../json/parse.js'
import { stringifyJson } from '../json/stringify.js'
import type { FramedSchema } from '../registry/framing.js'
import type { Registration } from '../schema.js'
import type { Edit, EditOptions } from '../types/edits.js'
import { asBrokenResult, Mismatch } from '../types/mismatch.js'
import type { ValueType } from '../types/value-type.js'
import { findUnfitDefault } from './defaults.js'
import { definitionOf, editedRecord, recordIn } from './derive.js'
import { differences } from './differences.js'
import { inlineReferences } from './references.js'
import { type Read, resolverFor } from './resolution.js'
import { ReadTap, WriteTap } from './taps.js'
import { type AvroType, parseDefinition, parseType, withoutComments } from './types.js'
import { valueTypeOf } from './value-type.js'
import { type Converter, converterFor } from './values.js'
import { type Wire, wireFor } from './wire.js'

/** Reads, writes and checks plain values. */
export class AvroSchema implements FramedSchema {
  /** The schema's JSON, with no comments. */
  readonly text: string
  readonly registration: Registration
  readonly fieldNames: string[] | undefined
  readonly typeName: string | undefined
  readonly type: AvroType
  /** Set if this schema was made up for data whose records have no names. A reader ignores the names that match. */
  placeholderNames: RegExp | undefined
  private readonly wire: Wire
  private readonly converter: Converter
  private readonly resolvers = new WeakMap<AvroSchema, Read>()

  /** `text` must refer to no other schema. Throws if it is not a valid schema. */
  constructor(
    text: string,
    readonly origin: 'declared' | 'input' = 'declared',
    registration?: Registration,
  ) {
    this.text = withoutComments(text)
    this.registration = registration ?? { schema: this.text }
    this.type = parseType(parseJson(this.text))
    this.typeName = this.type.name
    this.wire = wireFor(this.type)
    this.converter = converterFor(this.type, origin === 'input')
    this.fieldNames = this.type.kind === 'record' ? this.type.fields.map(field => field.name) : undefined
  }

  static fromRegistry(registration: Registration, referenced: string[]): AvroSchema {
    const { schema } = registration
    const text =
      referenced.length > 0
        ? stringifyJson(inlineReferences(parseDefinition(schema), referenced.map(parseDefinition)))
        : schema
    return new AvroSchema(text, 'input', registration)
  }

  /** A schema that is derived from an input's schema, given as a JSON definition. */
  static derived = (definition: unknown): AvroSchema => new AvroSchema(stringifyJson(definition), 'input')

  get valueType(): ValueType {
    return valueTypeOf(this.type)
  }

  get flaw(): string | undefined {
    const field = findUnfitDefault(this.type)
    return field && `the default of the field "${field.name}" does not fit its type`
  }

  /** Reads a value that was written with `writer`, resolving it to this schema. */
  decode(bytes: Buffer, start: number, end: number, writer: AvroSchema = this): unknown {
    const tap = new ReadTap(bytes, start, end)
    const wire = writer === this ? this.wire._read(tap) : this.resolve(tap, writer)
    if (tap.pos !== end) throw new BadData(`the Avro payload has ${end - tap.pos} bytes after its value`)
    return this.converter.toPlain(wire, 0)
  }

  encode(value: unknown, out: ByteWriter): void {
    this.wire._write(new WriteTap(out), this.check(value))
  }

  /** As `decode`, for what follows Confluent's prefix. There, a value whose whole schema is `bytes` has no length. */
  decodeFramed(bytes: Buffer, start: number, end: number, writer: AvroSchema): unknown {
    if (writer.type.kind !== 'bytes') return this.decode(bytes, start, end, writer)
    const plain = new ByteWriter(Buffer.allocUnsafe(end - start + 10))
    new WriteTap(plain).writeBytes(bytes.subarray(start, end))
    return this.decode(plain.bytes, 0, plain.at, writer)
  }

  encodeFramed(value: unknown, out: ByteWriter): void {
    if (this.type.kind === 'bytes') out.copy(this.check(value) as Buffer)
    else this.encode(value, out)
  }

  /** Throws, naming the field, unless the value fits. */
  check(value: unknown): unknown {
    try {
      return this.converter.toWire(value, 0)
    } catch (error) {
      throw asBrokenResult(error)
    }
  }

  fieldSchema(name: string): AvroSchema | undefined {
    const record = recordIn(this.type.fields?.find(field => field.name === name)?.type)
    return record && AvroSchema.derived(definitionOf(record))
  }

  edited(edits: Edit[], options: EditOptions): AvroSchema {
    return AvroSchema.derived(definitionOf(editedRecord(this.type, edits, options)))
  }

  changesSince(earlier: AvroSchema): string[] {
    return differences(earlier.type, this.type)
  }

  private resolve(tap: ReadTap, writer: AvroSchema): unknown {
    let resolver = this.resolvers.get(writer)
    if (!resolver) this.resolvers.set(writer, (resolver = resolverFor(this.type, writer.type, writer.placeholderNames)))
    try {
      return resolver(tap, 0)
    } catch (error) {
      // The path may hold a map's key, which must not be logged.
      const advice = 'source.schema cannot read the record'
      throw error instanceof Mismatch
        ? new BadData(`${advice}: ${error}`, `${advice}: a field ${error.complaint}`)
        : error
    }
  }
}
