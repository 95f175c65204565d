import type { ByteWriter } from '../../common/bytes/byte-writer.js'
import { BadData } from '../../common/errors.js'
import { MAX_CONTAINERS, MAX_DEPTH, TOO_DEEP, TOO_MANY_CONTAINERS } from '../../common/limits.js'
import { encodable, readUtf8 } from '../reading/utf8.js'
import { narrow } from '../types/numbers.js'

/** avsc reads and writes through a "tap". These replace avsc's tap, which trusts lengths: five bad bytes can exhaust the heap. */

/** Items such as nulls take no bytes, so a count may exceed the bytes that are left, by this much in one value. */
const MAX_EMPTY_ITEMS = 100_000

/** A schema can make any number of values out of no bytes. So a payload may hold SPARE_VALUES, plus VALUES_PER_BYTE per byte. */
export const [SPARE_VALUES, VALUES_PER_BYTE] = [2 * MAX_CONTAINERS + MAX_EMPTY_ITEMS, 32]
const TOO_MANY_VALUES = 'it holds far more values than bytes'

const SHARED_TEXT_BYTES = 8192

export class CutOff extends BadData {
  constructor() {
    super('the Avro payload is cut off, or gives an impossible length')
  }
}

export class ReadTap {
  private spareItems: number
  private depth = 0
  private containers = 0
  private readonly start: number
  /** The whole payload as text. Cutting ASCII strings out of it costs far less than a native call for each. */
  private text: string | undefined

  constructor(
    readonly buf: Buffer,
    public pos: number,
    readonly end: number,
    public spareValues = SPARE_VALUES + VALUES_PER_BYTE * (end - pos),
  ) {
    this.start = pos
    this.spareItems = MAX_EMPTY_ITEMS + 2 * (end - pos)
  }

  readExactLong(): number | bigint {
    const { buf, pos: start } = this
    let value = 0
    for (let scale = 1; this.pos - start < 7; scale *= 128) {
      const byte = buf[this.take(1)]
      value += (byte & 127) * scale
      if (byte < 128) return value % 2 === 0 ? value / 2 : -(value + 1) / 2
    }
    let large = BigInt(value)
    for (let shift = 49n; shift < 70n; shift += 7n) {
      const byte = buf[this.take(1)]
      large |= BigInt(byte & 127) << shift
      if (byte < 128 && large < 2n ** 64n) return narrow((large >> 1n) ^ -(large & 1n))
    }
    throw new BadData('the Avro payload has a number beyond 64 bits')
  }

  /** avsc calls this for a union's index. */
  readLong(): number {
    return Number(this.readExactLong())
  }

  /** The number of items in an array's or a map's next block. Zero ends it. */
  readCount(): number {
    const signed = Number(this.readExactLong())
    // A negative count is followed by the block's size.
    if (signed < 0) this.readExactLong()
    const count = Math.abs(signed)
    if (count > 64) this.spareItems -= count
    if (this.spareItems < 0) throw new CutOff()
    this.spend(count)
    return count
  }

  /** Called with the number of fields or items that are about to be read. */
  spend(values: number): void {
    this.spareValues -= values
    if (this.spareValues < 0) throw new BadData(TOO_MANY_VALUES, TOO_MANY_VALUES)
  }

  /** Goes through the blocks of an array or map. */
  eachItem(read: () => unknown): void {
    for (let count = this.readCount(); count !== 0; count = this.readCount()) for (; count > 0; count--) read()
  }

  /** Called at the start of each record, array or map that is built. */
  enter(fields: number): void {
    this.spend(fields)
    if (++this.depth > MAX_DEPTH) throw new BadData(TOO_DEEP, TOO_DEEP)
    if (++this.containers > MAX_CONTAINERS) throw new BadData(TOO_MANY_CONTAINERS, TOO_MANY_CONTAINERS)
  }

  leave(): void {
    this.depth--
  }

  readInt(): number {
    const value = Number(this.readExactLong())
    if (value !== (value | 0)) throw new BadData('the Avro payload has an int beyond 32 bits')
    return value
  }

  readBoolean(): boolean {
    const byte = this.buf[this.take(1)]
    if (byte > 1) throw new BadData('the Avro payload has a boolean that is neither 0 nor 1')
    return byte === 1
  }

  readFloat(): number {
    return this.buf.readFloatLE(this.take(4))
  }

  readDouble(): number {
    return this.buf.readDoubleLE(this.take(8))
  }

  readFixed(length: number): Buffer {
    return Buffer.from(this.buf.subarray(this.take(length), this.pos))
  }

  readBytes(): Buffer {
    return this.readFixed(this.readLength())
  }

  readString(): string {
    const start = this.take(this.readLength())
    const { buf, pos: end } = this
    let bits = this.end - this.start > SHARED_TEXT_BYTES ? 128 : 0
    for (let at = start; at < end && bits < 128; at++) bits |= buf[at]
    if (bits >= 128) return readUtf8(buf, start, end)
    this.text ??= buf.toString('latin1', this.start, this.end)
    return this.text.substring(start - this.start, end - this.start)
  }

  skipFixed(length: number): void {
    this.take(length)
  }

  skipBytes(): void {
    this.take(this.readLength())
  }

  private readLength(): number {
    const byte = this.buf[this.pos]
    if (this.pos >= this.end || (byte & 0x81) !== 0) return Number(this.readExactLong())
    this.pos++
    return byte >> 1
  }

  /** Moves past some bytes, and gives the position of the first. */
  private take(count: number): number {
    const start = this.pos
    if (count < 0 || start + count > this.end) throw new CutOff()
    this.pos += count
    return start
  }
}

export class WriteTap {
  constructor(private readonly out: ByteWriter) {}

  writeLong(value: number | bigint): void {
    if (typeof value === 'number' && Math.abs(value) < 2 ** 52) {
      this.out.varint(value)
      return
    }
    let rest = (BigInt(value) << 1n) ^ (BigInt(value) >> 63n)
    for (; rest > 127n; rest >>= 7n) this.out.byte(Number(rest & 127n) | 128)
    this.out.byte(Number(rest))
  }

  writeInt(value: number): void {
    this.out.varint(value)
  }

  writeBoolean(value: boolean): void {
    this.out.byte(value ? 1 : 0)
  }

  writeFloat(value: number): void {
    this.out.reserve(4)
    this.out.at = this.out.bytes.writeFloatLE(value, this.out.at)
  }

  writeDouble(value: number): void {
    this.out.reserve(8)
    this.out.at = this.out.bytes.writeDoubleLE(value, this.out.at)
  }

  writeFixed(value: Buffer): void {
    this.out.copy(value)
  }

  writeBytes(value: Buffer): void {
    this.out.varint(value.length)
    this.out.copy(value)
  }

  writeString(value: string): void {
    const { out } = this
    const start = out.at
    out.varint(value.length)
    const textStart = out.at
    out.text(value)
    if (out.at - textStart === value.length) return
    encodable(value)
    // The text was not ASCII, so its length in bytes differs from its length in characters.
    const length = out.at - textStart
    out.at = start
    out.varint(length)
    out.text(value)
  }
}
