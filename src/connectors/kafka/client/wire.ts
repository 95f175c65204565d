/** Kafka's primitive types. kafkajs's own coders copy every byte several times, and get tagged fields wrong. */

import { ByteWriter } from '../../../common/bytes/byte-writer.js'
import { readInt64, writeInt64 } from '../../../formats/record-batch/layout.js'

const UUID_BYTES = 16
const NO_UUID = Buffer.alloc(UUID_BYTES).toString('base64url')

/** In a `flexible` version, lengths are varints of one more than the length, and each structure ends with tags. */
export class WireWriter {
  private readonly parts: Uint8Array[] = []
  private readonly out = new ByteWriter(Buffer.allocUnsafe(512))
  private cut = 0

  constructor(private readonly flexible = false) {
    this.tags()
  }

  int(bytes: 1 | 2 | 4, value: number): this {
    this.out.reserve(bytes)
    this.out.at = this.out.bytes.writeIntBE(value, this.out.at, bytes)
    return this
  }

  int64(value: number): this {
    this.out.reserve(8)
    writeInt64(this.out.bytes, value, this.out.at)
    this.out.at += 8
    return this
  }

  /** For a producer id, which may use all of its bits. */
  bigint(value: bigint): this {
    this.out.reserve(8)
    this.out.at = this.out.bytes.writeBigInt64BE(value, this.out.at)
    return this
  }

  uuid(id = NO_UUID): this {
    this.out.reserve(UUID_BYTES)
    this.out.bytes.fill(0, this.out.at, this.out.at + UUID_BYTES).write(id, this.out.at, UUID_BYTES, 'base64url')
    this.out.at += UUID_BYTES
    return this
  }

  string(text: string | null): this {
    this.length(2, text === null ? -1 : Buffer.byteLength(text))
    this.out.text(text ?? '')
    return this
  }

  /** The bytes are sent without being copied. */
  bytes(bytes: Uint8Array): this {
    this.length(4, bytes.length)
    this.parts.push(this.out.view(this.cut), bytes)
    this.cut = this.out.at
    return this
  }

  array<T>(items: readonly T[] | null, write: (item: T) => unknown): this {
    this.length(4, items?.length ?? -1)
    for (const item of items ?? []) write(item)
    return this
  }

  tags(): this {
    return this.flexible ? this.int(1, 0) : this
  }

  finish(): Uint8Array[] {
    return [...this.parts, this.tags().out.view(this.cut)]
  }

  private length(bytes: 2 | 4, length: number): void {
    if (!this.flexible) return void this.int(bytes, length)
    let rest = length + 1
    for (; rest > 127; rest >>>= 7) this.out.byte((rest & 127) | 128)
    this.out.byte(rest)
  }
}

export class WireReader {
  private at = 0

  constructor(
    private readonly payload: Buffer,
    private readonly flexible = false,
  ) {
    this.tags()
  }

  int(bytes: 1 | 2 | 4): number {
    return this.payload.readIntBE(this.take(bytes), bytes)
  }

  int64(): number {
    return readInt64(this.payload, this.take(8))
  }

  bigint(): bigint {
    return this.payload.readBigInt64BE(this.take(8))
  }

  /** In base64url, as Kafka prints it. All zeros stand for none. */
  uuid(): string | undefined {
    const id = this.payload.toString('base64url', this.take(UUID_BYTES), this.at)
    return id === NO_UUID ? undefined : id
  }

  /** Null is read as empty, here and below. */
  string(): string {
    return this.payload.toString('utf8', this.take(this.length(2)), this.at)
  }

  bytes(): Buffer {
    return this.payload.subarray(this.take(this.length(4)), this.at)
  }

  /** An array of structures. */
  array<T>(read: () => T): T[] {
    const items: T[] = []
    for (let left = this.length(4); left > 0; left--) {
      items.push(read())
      this.tags()
    }
    return items
  }

  skip(bytes: number): this {
    this.take(bytes)
    return this
  }

  /** Moves past an array of i32, whose items have no tags. */
  skipInts(): this {
    return this.skip(4 * this.length(4))
  }

  private tags(): void {
    for (let left = this.flexible ? this.unsigned() : 0; left > 0; left--) {
      this.unsigned()
      this.take(this.unsigned())
    }
  }

  private unsigned(): number {
    let value = 0
    for (let scale = 1; ; scale *= 128) {
      const byte = this.payload[this.take(1)]
      value += (byte & 127) * scale
      if (byte < 128) return value
    }
  }

  private length(bytes: 2 | 4): number {
    return Math.max(0, this.flexible ? this.unsigned() - 1 : this.int(bytes))
  }

  private take(bytes: number): number {
    if (this.at + bytes > this.payload.length) throw new RangeError('the reply is cut short')
    this.at += bytes
    return this.at - bytes
  }
}
