import type protobuf from 'protobufjs'
import type { ByteWriter } from '../../common/bytes/byte-writer.js'
import { bytesOf, integer, Mismatch, realNumber, refuse, wellFormed } from '../types/mismatch.js'
import { narrow, shortestFloat, wholeNumber } from '../types/numbers.js'
import type { ValueType } from '../types/value-type.js'
import { beginSized, endSized, type StrictReader, WIRE, writeVarint } from './wire.js'

/** Reads and writes one value of a field. Both throw a Mismatch. */
export interface FieldCodec {
  wireType: number
  type: ValueType
  /** The field's value when it is unset. Undefined for a message. */
  zero?: unknown
  read(reader: StrictReader, depth: number): unknown
  write(value: unknown, out: ByteWriter, depth: number): void
  /** Set for a message, which may come in several parts that are merged. */
  parts?: {
    add(draft: Draft | undefined, reader: StrictReader, depth: number): Draft
    finish(draft: Draft): unknown
  }
}

/** The values of a message's fields so far, by index. A field that holds a single message is a draft too. */
export type Draft = unknown[]

const signed = (raw: number | bigint): number | bigint =>
  typeof raw === 'number' ? raw : narrow(BigInt.asIntN(64, raw))

function unzigzag(raw: number | bigint): number | bigint {
  if (typeof raw === 'bigint') return narrow((raw >> 1n) ^ -(raw & 1n))
  return raw % 2 === 0 ? raw / 2 : -(raw + 1) / 2
}

function varint(bits: number, form: 'signed' | 'unsigned' | 'zigzag'): FieldCodec {
  const unsigned = form === 'unsigned'
  return {
    wireType: WIRE.varint,
    type: { kind: 'integer', bits, unsigned },
    zero: 0,
    read(reader) {
      const start = reader.pos
      const raw = reader.exact()
      let value = raw
      if (form === 'signed') value = signed(raw)
      else if (form === 'zigzag') value = unzigzag(raw)
      // Some writers give a negative int32 only its own 32 bits.
      if (bits === 32 && form === 'signed' && reader.pos - start === 5 && raw < 2 ** 32) return Number(raw) | 0
      return bits === 64 ? value : integer(value, bits, unsigned)
    },
    write(value, out) {
      const whole = integer(value, bits, unsigned)
      if (form !== 'zigzag') writeVarint(whole, out)
      else if (Math.abs(Number(whole)) < 2 ** 52) out.varint(Number(whole))
      else writeVarint((BigInt(whole) << 1n) ^ (BigInt(whole) >> 63n), out)
    },
  }
}

const fixed = (
  size: 4 | 8,
  type: ValueType,
  read: (bytes: Buffer, at: number) => unknown,
  write: (bytes: Buffer, value: unknown, at: number) => number,
): FieldCodec => ({
  wireType: size === 4 ? WIRE.bits32 : WIRE.bits64,
  type,
  zero: 0,
  read: reader => read(reader.buf, reader.take(size)),
  write(value, out) {
    out.reserve(size)
    out.at = write(out.bytes, value, out.at)
  },
})

const fixed32 = (unsigned: boolean): FieldCodec =>
  fixed(
    4,
    { kind: 'integer', bits: 32, unsigned },
    (bytes, at) => (unsigned ? bytes.readUInt32LE(at) : bytes.readInt32LE(at)),
    (bytes, value, at) => bytes.writeInt32LE(Number(integer(value, 32, unsigned)) | 0, at),
  )

const fixed64 = (unsigned: boolean): FieldCodec =>
  fixed(
    8,
    { kind: 'integer', bits: 64, unsigned },
    (bytes, at) => narrow(unsigned ? bytes.readBigUInt64LE(at) : bytes.readBigInt64LE(at)),
    (bytes, value, at) => bytes.writeBigUInt64LE(BigInt.asUintN(64, BigInt(integer(value, 64, unsigned))), at),
  )

export const SCALARS: Record<string, FieldCodec> = {
  int32: varint(32, 'signed'),
  int64: varint(64, 'signed'),
  uint32: varint(32, 'unsigned'),
  uint64: varint(64, 'unsigned'),
  sint32: varint(32, 'zigzag'),
  sint64: varint(64, 'zigzag'),
  fixed32: fixed32(true),
  sfixed32: fixed32(false),
  fixed64: fixed64(true),
  sfixed64: fixed64(false),
  float: fixed(
    4,
    { kind: 'float', bits: 32 },
    (bytes, at) => shortestFloat(bytes.readFloatLE(at)),
    (bytes, value, at) => bytes.writeFloatLE(realNumber(value, 32), at),
  ),
  double: fixed(
    8,
    { kind: 'float', bits: 64 },
    (bytes, at) => bytes.readDoubleLE(at),
    (bytes, value, at) => bytes.writeDoubleLE(realNumber(value, 64), at),
  ),
  bool: {
    wireType: WIRE.varint,
    type: { kind: 'boolean' },
    zero: false,
    read: reader => reader.exact() !== 0,
    write: (value, out) => out.byte(typeof value === 'boolean' ? Number(value) : refuse('true or false', value)),
  },
  string: {
    wireType: WIRE.sized,
    type: { kind: 'string' },
    zero: '',
    read: reader => reader.text(),
    write(value, out) {
      if (typeof value !== 'string') refuse('a string', value)
      const mark = beginSized(out)
      out.text(value)
      if (out.at - mark !== value.length) wellFormed(value)
      endSized(mark, out)
    },
  },
  bytes: {
    wireType: WIRE.sized,
    type: { kind: 'bytes' },
    zero: Buffer.alloc(0),
    read: reader => reader.copy(),
    write(value, out) {
      const bytes = bytesOf(value) ?? refuse('bytes or base64', value)
      writeVarint(bytes.length, out)
      out.copy(bytes)
    },
  },
}

/** A number that the enum does not name stays a number, as a later version's symbol may be. */
export function enumCodec({ values }: protobuf.Enum): FieldCodec {
  const numbers = new Map(Object.entries(values))
  const names = new Map([...numbers].toReversed().map(([name, number]) => [number, name]))
  const symbols = [...numbers.keys()]
  return {
    wireType: WIRE.varint,
    type: { kind: 'enum', symbols },
    zero: symbols[0],
    read(reader) {
      const number = SCALARS.int32.read(reader, 0) as number
      return names.get(number) ?? number
    },
    write(value, out) {
      const number = numbers.get(value as string) ?? wholeNumber(value, 32)
      if (number === undefined) throw new Mismatch(`must be one of the symbols ${symbols.join(', ')}`)
      writeVarint(number, out)
    },
  }
}
