import { ByteWriter } from '../../common/byte-writer.js'
import { BadData } from '../../common/errors.js'
import type { CellType } from '../cast.js'
import { parseJson } from '../json/parse.js'
import { stringifyJson } from '../json/stringify.js'
import type { FramedSchema } from '../registry/framing.js'
import type { Registration } from '../schema.js'
import { findUnfitDefault } from './defaults.js'
import { differences } from './differences.js'
import { logicalOf } from './logical.js'
import { inlineReferences } from './references.js'
import { type Read, resolverFor } from './resolution.js'
import { skipValue } from './skip.js'
import { ReadTap, WriteTap } from './taps.js'
import { type AvroType, parseDefinition, parseType, withoutComments } from './types.js'
import { type Converter, converterFor, Mismatch } from './values.js'
import { type Wire, wireFor } from './wire.js'

const CELL_TYPES: Record<string, CellType> = {
  int: 'integer',
  long: 'integer',
  float: 'number',
  double: 'number',
  boolean: 'boolean',
  string: 'string',
  bytes: 'string',
  record: 'json',
  array: 'json',
  map: 'json',
}

function cellTypeOf(type: AvroType): CellType {
  const logical = logicalOf(type)
  return logical?.kind === 'decimal' ? 'decimal' : (!logical && CELL_TYPES[type.kind]) || 'token'
}

function mayHave(type: AvroType, path: readonly string[]): boolean {
  const [name, ...rest] = path
  if (name === undefined) return true
  if (type.kind === 'union')
    return type.types.some(branch => mayHave(branch, path) || (branch.branchName === name && mayHave(branch, rest)))
  const field = type.fields?.find(each => each.name === name)?.type
  const below = type.kind === 'array' && /^\d+$/.test(name) ? type.itemsType : (type.valuesType ?? field)
  return below !== undefined && mayHave(below, rest)
}

/** Reads, writes and checks plain values. */
export class AvroSchema implements FramedSchema {
  /** Its JSON, with no comments. */
  readonly text: string
  readonly registration: Registration
  readonly fieldNames: string[] | undefined
  private readonly type: AvroType
  private readonly wire: Wire
  private readonly converter: Converter
  private readonly resolvers = new WeakMap<AvroSchema, Read>()

  /** `text` refers to no other schema. Throws if it is not a valid one. */
  constructor(
    text: string,
    readonly origin: 'declared' | 'input' = 'declared',
    registration?: Registration,
  ) {
    this.text = withoutComments(text)
    this.registration = registration ?? { schema: this.text }
    this.type = parseType(parseJson(this.text))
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

  /** The position after the value that starts here. */
  skip(bytes: Buffer, start: number): number {
    const tap = new ReadTap(bytes, start, bytes.length)
    skipValue(this.type, tap)
    return tap.pos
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
      throw error instanceof Mismatch ? new BadData(`the result breaks its schema: ${error}`) : error
    }
  }

  /** False only if no value of this schema can have the field. */
  mayHave(path: readonly string[]): boolean {
    return mayHave(this.type, path)
  }

  changesSince(earlier: AvroSchema): string[] {
    return differences(earlier.type, this.type)
  }

  /** How CSV cells become this record's fields. */
  cellTypes(): [string, CellType][] {
    return (this.fieldNames ? this.type.fields : []).map(({ name, type }) => {
      const branches = type.kind === 'union' ? type.types.filter(branch => branch.kind !== 'null') : [type]
      const types = branches.map(cellTypeOf)
      return [name, types.length === 1 ? types[0] : types.includes('string') ? 'string' : 'token']
    })
  }

  private resolve(tap: ReadTap, writer: AvroSchema): unknown {
    let resolver = this.resolvers.get(writer)
    if (!resolver) this.resolvers.set(writer, (resolver = resolverFor(this.type, writer.type)))
    try {
      return resolver(tap, 0)
    } catch (error) {
      // The path may hold a map's key, which is not for the log.
      const advice = 'source.schema cannot read the record'
      throw error instanceof Mismatch
        ? new BadData(`${advice}: ${error}`, `${advice}: a field ${error.complaint}`)
        : error
    }
  }
}
