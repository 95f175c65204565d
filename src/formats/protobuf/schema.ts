import protobuf from 'protobufjs'
import { ByteWriter } from '../../common/bytes/byte-writer.js'
import { BadData } from '../../common/errors.js'
import { MAX_DEPTH } from '../../common/limits.js'
import { suggest } from '../../common/text/suggest.js'
import type { FramedSchema } from '../registry/framing.js'
import type { Registration, Schema } from '../schema.js'
import { PROTOBUF_MARK } from '../schema.js'
import type { Edit, EditOptions } from '../types/edits.js'
import { asBrokenResult, Mismatch } from '../types/mismatch.js'
import type { ValueType } from '../types/value-type.js'
import { bundled } from './bundled.js'
import { editedText } from './derive.js'
import { protoText } from './descriptor.js'
import type { ProtoFiles } from './files.js'
import { parseFiles, registrationOf } from './files.js'
import { MessageCodec } from './messages.js'
import type { MessageOutline } from './outline.js'
import { findMessage, messagesIn, outlineOf } from './outline.js'
import { StrictReader } from './wire.js'

/** What all the messages of one file share. */
interface ProtoFile {
  files: ProtoFiles
  root: protobuf.Root
  outline: MessageOutline
  origin: Schema['origin']
  registration: Registration
  id?: number
  byName: Map<string, ProtobufSchema>
  byIndexes: Map<string, ProtobufSchema>
}

/** One message of a `.proto` file. */
export class ProtobufSchema implements FramedSchema {
  readonly flaw = undefined
  readonly typeName: string
  private readonly message: protobuf.Type
  private readonly indexBytes: Buffer
  private readonly codec: MessageCodec

  private constructor(
    private readonly file: ProtoFile,
    private readonly outline: MessageOutline,
    indexes: number[],
  ) {
    this.typeName = outline.name
    this.message = file.root.lookupType(`.${outline.name}`)
    // A declared schema chooses which fields to read. With the writer's schema, skipping an unknown field would lose data.
    this.codec = MessageCodec.of(this.message, file.origin === 'declared')
    const out = new ByteWriter()
    if (String(indexes) === '0') out.varint(0)
    else for (const number of [indexes.length, ...indexes]) out.varint(number)
    this.indexBytes = Buffer.from(out.view())
  }

  /** With no `typeName`, the file's first message. Throws if the files are not valid. */
  static of(
    files: ProtoFiles,
    origin: Schema['origin'],
    typeName?: string,
    registration?: Registration,
  ): ProtobufSchema {
    const root = parseFiles(files)
    const outline = outlineOf(files.main)
    const [first] = outline.nested
    if (!first) throw new Error('it has no message')
    const file = {
      files,
      root,
      outline,
      origin,
      registration: registration ?? registrationOf(files.main, files.imported),
      byName: new Map(),
      byIndexes: new Map(),
    }
    return ProtobufSchema.named(file, typeName ?? first.name)
  }

  static fromRegistry(registration: Registration, referenced: Map<string, string>): ProtobufSchema {
    const imported = Object.fromEntries(
      [...referenced].flatMap(([name, text]) => (bundled(name) ? [] : [[name, protoText(text)]])),
    )
    return ProtobufSchema.of({ main: protoText(registration.schema), imported }, 'input', undefined, registration)
  }

  /** A name may leave out the package. */
  private static named(file: ProtoFile, name: string): ProtobufSchema {
    let schema = file.byName.get(name)
    if (schema) return schema
    const all = messagesIn(file.outline)
    const found = all.find(
      ([each]) => each.name === name.replace(/^\./, '') || each.name === `${file.outline.name}.${name}`,
    )
    if (!found)
      throw new BadData(
        `the schema has no message named "${name}". ${suggest(
          name,
          all.map(([each]) => each.name),
        )}`,
      )
    schema = file.byName.get(found[0].name) ?? new ProtobufSchema(file, ...found)
    file.byName.set(name, schema).set(schema.typeName, schema)
    return schema
  }

  get text(): string {
    return PROTOBUF_MARK + JSON.stringify({ ...this.file.files, message: this.typeName })
  }

  get origin(): Schema['origin'] {
    return this.file.origin
  }

  get registration(): Registration {
    return this.file.registration
  }

  get id(): number | undefined {
    return this.file.id
  }

  set id(id: number | undefined) {
    this.file.id = id
  }

  get valueType(): ValueType {
    return this.codec.type
  }

  get fieldNames(): string[] {
    return this.codec.type.fields.map(field => field.name)
  }

  sibling(typeName: string): ProtobufSchema {
    return ProtobufSchema.named(this.file, typeName)
  }

  /** The indexes are zigzag varints after their count. A count of 0 stands for the first message. */
  indexed(bytes: Buffer, start: number, end: number): [ProtobufSchema, number] {
    if (start < end && bytes[start] === 0) return [this, start + 1]
    const reader = new StrictReader(bytes, start, end)
    const indexes: number[] = []
    try {
      for (let count = Number(reader.exact()) / 2; count > 0 && indexes.length < MAX_DEPTH; count--)
        indexes.push(Number(reader.exact()) / 2)
    } catch {
      throw new BadData('the Protobuf payload is cut off in its message indexes')
    }
    const key = String(indexes)
    let schema = this.file.byIndexes.get(key)
    if (!schema) {
      // Java leaves out the hidden types of maps when it normalizes a schema.
      const walk = (counts: (each: MessageOutline | undefined) => unknown): MessageOutline | undefined =>
        indexes.reduce<MessageOutline | undefined>(
          (above, index) => above?.nested.filter(counts)[index],
          this.file.outline,
        )
      const found = walk(() => true) ?? walk(Boolean)
      if (!found)
        throw new BadData(
          `the schema has no message at the indexes [${key.slice(0, 60)}]. The record’s writer may have left them out.`,
        )
      this.file.byIndexes.set(key, (schema = this.sibling(found.name)))
    }
    return [schema, reader.pos]
  }

  decode(bytes: Buffer, start: number, end: number): unknown {
    try {
      return this.codec.read(new StrictReader(bytes, start, end))
    } catch (error) {
      const advice = `not a valid ${this.typeName} message`
      throw error instanceof Mismatch ? new BadData(`${advice}: ${error}`, advice) : error
    }
  }

  decodeFramed(bytes: Buffer, start: number, end: number): unknown {
    return this.decode(bytes, start, end)
  }

  encode(value: unknown, out: ByteWriter): void {
    try {
      this.codec.write(value, out, 0)
    } catch (error) {
      throw asBrokenResult(error)
    }
  }

  encodeFramed(value: unknown, out: ByteWriter): void {
    out.copy(this.indexBytes)
    this.encode(value, out)
  }

  check(value: unknown): void {
    scratch.at = 0
    this.encode(value, scratch)
  }

  fieldSchema(name: string): ProtobufSchema | undefined {
    const { resolvedType: type, repeated, map } = this.message.fieldsArray.find(field => field.name === name) ?? {}
    if (!(type instanceof protobuf.Type) || repeated || map) return undefined
    const typeName = type.fullName.slice(1)
    const { main, imported } = this.file.files
    const home = findMessage([main, ...Object.values(imported)], type.fullName)?.text
    if (home === undefined) return undefined
    return home === main ? this.sibling(typeName) : ProtobufSchema.of({ main: home, imported }, 'input', typeName)
  }

  edited(edits: Edit[], { retypes }: EditOptions): ProtobufSchema {
    const { files, registration } = this.file
    const main = editedText([files.main, ...Object.values(files.imported)], this.outline, this.message, edits, retypes)
    return ProtobufSchema.of({ ...files, main }, 'input', this.typeName, { ...registration, schema: main })
  }
}

const scratch = new ByteWriter()
