/** Reads and writes messages as plain objects, by the library's description of them. Its own conversions check too little. */

import protobuf from 'protobufjs'
import type { Fields } from '../../api/fields.js'
import { setOwn } from '../../api/fields.js'
import type { ByteWriter } from '../../common/bytes/byte-writer.js'
import { BadData } from '../../common/errors.js'
import { MAX_DEPTH, TOO_DEEP } from '../../common/limits.js'
import { recordMaker } from '../record-maker.js'
import { isRecord, Mismatch, mapFields, refuse } from '../types/mismatch.js'
import { narrow } from '../types/numbers.js'
import type { RecordType } from '../types/value-type.js'
import type { Draft, FieldCodec } from './scalars.js'
import { enumCodec, SCALARS } from './scalars.js'
import type { Plainer } from './well-known.js'
import { plainerOf } from './well-known.js'
import { beginSized, endSized, StrictReader, WIRE, writeVarint } from './wire.js'

interface Slot {
  name: string
  index: number
  number: number
  shape: 'one' | 'list' | 'map'
  /** For a map, the codec of its entries. */
  codec: FieldCodec
  isPacked: boolean
  isRequired: boolean
  /** The field is absent when it is unset. */
  hasPresence: boolean
  /** Null is one of the field's values. */
  takesNull: boolean
  /** The indexes of the other fields of its oneof. */
  rivals: number[]
}

const MAP_KEY = /^(0|-?[1-9]\d*)$/
const isMessage = (codec: FieldCodec): boolean => codec.zero === undefined

/** The library lower-cases only the first letter of a group's field, where protoc lower-cases every letter. */
const nameOf = ({ name, type, resolvedType }: protobuf.Field): string =>
  (resolvedType as { group?: boolean } | null)?.group && name.slice(1) === type.slice(1)
    ? name.toLowerCase()
    : name.replace(/^\./, '')

function named(error: unknown, ...keys: (string | number)[]): unknown {
  if (error instanceof Mismatch) error.path.unshift(...keys)
  return error
}

export class MessageCodec {
  readonly type: RecordType
  private slots: Slot[] = []
  private readonly byNumber: (Slot | undefined)[] = []
  private readonly byName = new Map<string, Slot>()
  private make: (values: unknown[]) => Fields = () => ({})

  /** Unless `skipsUnknown` is set, a field that the message lacks is a mismatch. */
  private constructor(
    private readonly name: string,
    private readonly skipsUnknown: boolean,
  ) {
    this.type = { kind: 'record', name, fields: [] }
  }

  static of(
    message: protobuf.Type,
    skipsUnknown: boolean,
    built = new Map<protobuf.Type, MessageCodec>(),
  ): MessageCodec {
    let codec = built.get(message)
    if (codec) return codec
    // A message that contains itself finds this entry, which is filled in by the time that it is used.
    built.set(message, (codec = new MessageCodec(message.fullName.slice(1), skipsUnknown)))
    const fields = message.fieldsArray
    const codecOf = ({ resolvedType, type, delimited, map, id }: protobuf.Field): FieldCodec => {
      if (!resolvedType) return SCALARS[type]
      if (!(resolvedType instanceof protobuf.Type)) return enumCodec(resolvedType)
      // A map's values have a length, whatever the file's features say.
      const group = delimited && !map ? id : undefined
      return MessageCodec.of(resolvedType, skipsUnknown, built).asField(plainerOf(resolvedType), group)
    }
    codec.define(
      fields.map(field => {
        const own = codecOf(field)
        const shape = shapeOf(field)
        return {
          name: nameOf(field),
          number: field.id,
          shape,
          codec: field instanceof protobuf.MapField ? MessageCodec.entries(field.keyType, own, skipsUnknown) : own,
          isPacked: shape === 'list' && field.packed && !isMessage(own) && own.wireType !== WIRE.sized,
          isRequired: field.required,
          hasPresence: shape === 'one' && (Boolean(field.hasPresence) || isMessage(own)),
          takesNull: shape === 'one' && own.type.kind === 'any',
          rivals: (field.partOf?.fieldsArray ?? [])
            .filter(other => other !== field)
            .map(other => fields.indexOf(other)),
        }
      }),
    )
    return codec
  }

  /** On the wire, each entry of a map is a message of a key and a value. Here an entry is a pair, and its key is text. */
  private static entries(keyType: string, values: FieldCodec, skipsUnknown: boolean): FieldCodec {
    const entry = new MessageCodec('entry', skipsUnknown)
    const slot = {
      shape: 'one' as const,
      isPacked: false,
      isRequired: false,
      hasPresence: true,
      takesNull: true,
      rivals: [],
    }
    const keys = SCALARS[keyType]
    entry.define([
      { ...slot, name: 'key', number: 1, codec: keys },
      { ...slot, name: 'value', number: 2, codec: values },
    ])
    const inner = entry.asField(undefined, undefined)
    const keyOf = (text: string): unknown => {
      if (keyType === 'string') return text
      if (keyType === 'bool') return text === 'true' || text === 'false' ? text === 'true' : text
      return MAP_KEY.test(text) ? narrow(BigInt(text)) : text
    }
    return {
      wireType: WIRE.sized,
      type: { kind: 'map', keys: keys.type.kind === 'integer' ? keys.type : undefined, values: values.type },
      read(reader, depth) {
        const { key = keys.zero, value = values.zero ?? values.read(new StrictReader(Buffer.of(0), 0, 1), depth) } =
          inner.read(reader, depth - 1) as Fields
        return [String(key), value]
      },
      write(pair, out, depth) {
        const [key, value] = pair as [string, unknown]
        try {
          inner.write({ key: keyOf(key), value }, out, depth - 1)
        } catch (error) {
          if (error instanceof Mismatch && error.path.shift() === 'key')
            throw new Mismatch(`has a key that ${error.complaint}`)
          throw error
        }
      },
    }
  }

  read(reader: StrictReader): Fields {
    return this.finish(this.readPart(undefined, reader, 0, undefined))
  }

  write(value: unknown, out: ByteWriter, depth: number): void {
    if (depth >= MAX_DEPTH) throw new BadData(TOO_DEEP)
    if (!isRecord(value)) refuse(`a ${this.name} message`, value)
    const { slots } = this
    const values = new Array<unknown>(slots.length)
    let expected = 0
    for (const name in value) {
      const field = value[name]
      const slot = slots[expected]?.name === name ? slots[expected++] : this.byName.get(name)
      if (slot) values[slot.index] = field === null && !slot.takesNull ? undefined : field
      else if (field !== undefined) throw new Mismatch('is not in the schema', [name])
    }
    for (const slot of slots) {
      const field = values[slot.index]
      try {
        if (field === undefined) {
          if (slot.isRequired) throw new Mismatch('is missing')
        } else if (slot.shape !== 'one') writeAll(slot, field, out, depth + 1)
        else if (slot.hasPresence || !Object.is(field, slot.codec.zero)) {
          for (const rival of slot.rivals)
            if (values[rival] !== undefined)
              throw new Mismatch(`and ${slots[rival].name} are both set, but share a oneof`)
          writeOne(slot, field, out, depth + 1)
        }
      } catch (error) {
        throw named(error, slot.name)
      }
    }
  }

  /** Reads to the reader's end, or to the end of the group with this number, on top of any earlier parts. */
  private readPart(earlier: Draft | undefined, reader: StrictReader, depth: number, group: number | undefined): Draft {
    if (depth >= MAX_DEPTH) throw new BadData(TOO_DEEP, TOO_DEEP)
    if (!earlier) reader.count()
    const { byNumber } = this
    const draft = earlier ?? new Array<unknown>(this.slots.length)
    let slot: Slot | undefined
    try {
      while (reader.pos < reader.len || group !== undefined) {
        slot = undefined
        const tag = Number(reader.exact())
        const [number, wireType] = [Math.floor(tag / 8), tag & 7]
        if (wireType === WIRE.endGroup && number === group) break
        slot = byNumber[number]
        if (!slot) this.skip(reader, number, wireType)
        else if (slot.shape !== 'one')
          draft[slot.index] = readMore(slot, draft[slot.index], wireType, reader, depth + 1)
        else {
          const { codec, index } = slot
          if (wireType !== codec.wireType) throw new Mismatch('was written as another type')
          for (const rival of slot.rivals) draft[rival] = undefined
          draft[index] = codec.parts
            ? codec.parts.add(draft[index] as Draft | undefined, reader, depth + 1)
            : codec.read(reader, depth + 1)
        }
      }
    } catch (error) {
      throw slot ? named(error, slot.name) : error
    }
    return draft
  }

  /** Only when no more parts can come is it known what a message lacks, and what its plain value is. */
  private finish(draft: Draft): Fields {
    for (const { name, index, shape, codec, isRequired, hasPresence } of this.slots) {
      if (draft[index] === undefined) {
        if (isRequired) throw new Mismatch('is missing', [name])
        if (!hasPresence) draft[index] = zeroOf(shape, codec)
      } else if (shape === 'one' && codec.parts) {
        try {
          draft[index] = codec.parts.finish(draft[index] as Draft)
        } catch (error) {
          throw named(error, name)
        }
      }
    }
    return this.make(draft)
  }

  private define(slots: Omit<Slot, 'index'>[]): void {
    this.slots = slots.map((slot, index) => ({ ...slot, index }))
    for (const slot of this.slots) this.byName.set(slot.name, (this.byNumber[slot.number] = slot))
    this.make = recordMaker(
      slots.map(slot => slot.name),
      slots.map(slot => slot.hasPresence),
    )
    this.type.fields = slots.map(({ name, shape, codec, hasPresence, isRequired }) => ({
      name,
      type: shape === 'list' ? { kind: 'list', items: codec.type } : codec.type,
      optional: hasPresence && !isRequired,
      fallback: hasPresence ? undefined : zeroOf(shape, codec),
    }))
  }

  private asField(plainer: Plainer | undefined, group: number | undefined): FieldCodec {
    const add = (earlier: Draft | undefined, reader: StrictReader, depth: number): Draft => {
      const outer = reader.len
      if (group === undefined) reader.len = reader.sizedEnd()
      const draft = this.readPart(earlier, reader, depth, group)
      reader.len = outer
      return draft
    }
    const finish = (draft: Draft): unknown => (plainer ? plainer.toPlain(this.finish(draft)) : this.finish(draft))
    return {
      wireType: group === undefined ? WIRE.sized : WIRE.startGroup,
      type: plainer?.type ?? this.type,
      parts: { add, finish },
      read: (reader, depth) => finish(add(undefined, reader, depth)),
      write: (value, out, depth) => {
        const mark = group === undefined ? beginSized(out) : 0
        this.write(plainer ? plainer.toMessage(value) : value, out, depth)
        if (group === undefined) endSized(mark, out)
        else writeVarint(group * 8 + WIRE.endGroup, out)
      },
    }
  }

  private skip(reader: StrictReader, number: number, wireType: number): void {
    if (!this.skipsUnknown || number === 0)
      throw new Mismatch(`has a field numbered ${number}, which ${this.name} lacks`)
    try {
      reader.skipType(wireType)
    } catch {
      throw new Mismatch('is cut off')
    }
  }
}

/** Adds to a list or a map. A list of numbers may come packed or not, whatever the schema says. */
function readMore(
  { shape, codec }: Slot,
  before: unknown,
  wireType: number,
  reader: StrictReader,
  depth: number,
): unknown {
  if (before === undefined) reader.count()
  const isPacked = wireType === WIRE.sized && codec.wireType !== WIRE.sized && !isMessage(codec)
  if (wireType !== codec.wireType && !isPacked) throw new Mismatch('was written as another type')
  if (shape === 'map') {
    const map = (before ?? {}) as Fields
    setOwn(map, ...(codec.read(reader, depth + 1) as [string, unknown]))
    return map
  }
  const list = (before ?? []) as unknown[]
  const outer = reader.len
  try {
    if (!isPacked) list.push(codec.read(reader, depth + 1))
    else for (reader.len = reader.sizedEnd(); reader.pos < reader.len; ) list.push(codec.read(reader, depth))
  } catch (error) {
    throw named(error, list.length)
  }
  reader.len = outer
  return list
}

function writeOne({ number, codec }: Slot, value: unknown, out: ByteWriter, depth: number): void {
  writeVarint(number * 8 + codec.wireType, out)
  codec.write(value, out, depth)
}

function writeAll(slot: Slot, all: unknown, out: ByteWriter, depth: number): void {
  const isMap = slot.shape === 'map'
  if (!isMap && !Array.isArray(all)) refuse('a list', all)
  const items = isMap ? Object.entries(mapFields(all)).filter(([, item]) => item !== undefined) : (all as unknown[])
  if (items.length === 0) return
  if (slot.isPacked) writeVarint(slot.number * 8 + WIRE.sized, out)
  const mark = slot.isPacked ? beginSized(out) : 0
  let index = 0
  try {
    for (; index < items.length; index++) {
      if (slot.isPacked) slot.codec.write(items[index], out, depth)
      else writeOne(slot, items[index], out, depth + 1)
    }
  } catch (error) {
    throw named(error, isMap ? (items[index] as [string])[0] : index)
  }
  if (slot.isPacked) endSized(mark, out)
}

function shapeOf({ map, repeated }: protobuf.Field): Slot['shape'] {
  if (map) return 'map'
  return repeated ? 'list' : 'one'
}

/** The value of a field that was not sent. */
function zeroOf(shape: Slot['shape'], codec: FieldCodec): unknown {
  if (shape === 'one') return codec.zero
  return shape === 'list' ? [] : {}
}
