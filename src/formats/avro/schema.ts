import type { ByteWriter } from '../../model/byte-writer.js'
import { BadData, messageOf } from '../../model/errors.js'
import type { FieldType } from '../cast.js'
import { parseJson } from '../json/parse.js'
import { logicalOf } from './logical.js'
import { ReadTap, WriteTap } from './taps.js'
import { type AvroType, baseName, parseType } from './types.js'
import { type Converter, converterFor, Mismatch } from './values.js'

/** A schema as a registry holds it. */
export interface Registration {
  schema: string
  references?: { name: string; subject: string; version: number }[]
}

const CELL_TYPES: Record<string, FieldType> = {
  int: 'integer',
  long: 'integer',
  float: 'number',
  double: 'number',
  boolean: 'boolean',
  record: 'json',
  array: 'json',
  map: 'json',
}

/** Reads, writes and checks plain values. */
export class AvroSchema {
  readonly fieldNames: string[] | undefined
  private readonly type: AvroType
  private readonly converter: Converter
  private readonly resolvers = new WeakMap<AvroSchema, Pick<AvroType, '_read'>>()

  /** `text` is JSON that refers to no other schema. Throws if it is not a valid one. */
  constructor(
    readonly text: string,
    readonly registration: Registration = { schema: text },
  ) {
    this.type = parseType(parseJson(text))
    this.converter = converterFor(this.type)
    this.fieldNames = baseName(this.type) === 'record' ? this.type.fields.map(field => field.name) : undefined
  }

  /** Reads a value that was written with `writer`, resolving it to this schema. */
  decode(bytes: Buffer, start: number, end: number, writer: AvroSchema = this): unknown {
    const tap = new ReadTap(bytes, start, end)
    const wire = (writer === this ? this.type : this.resolverFor(writer))._read(tap)
    if (tap.pos !== end) throw new BadData(`the Avro payload has ${end - tap.pos} bytes after its value`)
    return this.converter.toPlain(wire, 0)
  }

  /** The position after the value that starts here. */
  skip(bytes: Buffer, start: number): number {
    const tap = new ReadTap(bytes, start, bytes.length)
    this.type._skip(tap)
    if (tap.pos < start || tap.pos > bytes.length) throw new BadData('the Avro payload gives an impossible length')
    return tap.pos
  }

  encode(value: unknown, out: ByteWriter): void {
    this.type._write(new WriteTap(out), this.check(value))
  }

  /** Throws, naming the field, unless the value fits. */
  check(value: unknown): unknown {
    try {
      return this.converter.toWire(value, 0)
    } catch (error) {
      throw error instanceof Mismatch ? new BadData(`the result breaks its schema: ${error}`) : error
    }
  }

  /** How CSV cells become this record's fields. */
  cellTypes(): [string, FieldType][] {
    return (this.fieldNames ? this.type.fields : []).map(({ name, type }) => {
      const branches = baseName(type) === 'union' ? type.types.filter(branch => branch.typeName !== 'null') : [type]
      if (branches.length !== 1) return [name, 'string']
      const logical = logicalOf(branches[0])
      return [
        name,
        logical ? (logical.kind === 'decimal' ? 'decimal' : 'string') : (CELL_TYPES[baseName(branches[0])] ?? 'string'),
      ]
    })
  }

  private resolverFor(writer: AvroSchema): Pick<AvroType, '_read'> {
    let resolver = this.resolvers.get(writer)
    if (resolver) return resolver
    try {
      resolver = this.type.createResolver(writer.type)
    } catch (error) {
      const reason = `source.schema cannot read the record’s schema: ${messageOf(error)}`
      throw new BadData(reason, reason)
    }
    this.resolvers.set(writer, resolver)
    return resolver
  }
}
