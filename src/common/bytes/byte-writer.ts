/** Below this many bytes a loop beats a native call. */
const SHORT_BYTES = 48

export function varintBytes(value: number): number {
  if (value >= 0 && value < 8192) return value < 64 ? 1 : 2
  let bytes = 1
  for (let rest = value < 0 ? -2 * value - 1 : 2 * value; rest > 127; rest = Math.floor(rest / 128)) bytes++
  return bytes
}

let viewed: Uint8Array | undefined
let view = new DataView<ArrayBufferLike>(new ArrayBuffer(0))

/** A DataView, for reading several bytes at a time. Many records share one buffer, so the last view is cached. */
export function viewOf(bytes: Uint8Array): DataView {
  if (bytes !== viewed) {
    viewed = bytes
    view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length)
  }
  return view
}

/** A growing buffer. */
export class ByteWriter {
  at = 0

  constructor(public bytes: Buffer = Buffer.allocUnsafeSlow(1024)) {}

  reserve(count: number): void {
    if (this.at + count <= this.bytes.length) return
    const larger = Buffer.allocUnsafeSlow(Math.max(Math.ceil(this.bytes.length * 1.5), this.at + count))
    this.bytes.copy(larger, 0, 0, this.at)
    this.bytes = larger
  }

  byte(value: number): void {
    this.reserve(1)
    this.bytes[this.at++] = value
  }

  /** Zigzag, as in Kafka's records and Avro. Exact up to 2^52. */
  varint(value: number): void {
    this.reserve(10)
    const { bytes } = this
    let rest = value < 0 ? -2 * value - 1 : 2 * value
    for (; rest > 127; rest = rest < 2 ** 30 ? rest >> 7 : Math.floor(rest / 128)) bytes[this.at++] = (rest & 127) | 128
    bytes[this.at++] = rest
  }

  copy(source: Uint8Array, start = 0, end = source.length): void {
    const count = end - start
    this.reserve(count)
    const { bytes, at } = this
    if (count > 8 && count === source.length) bytes.set(source, at)
    else if (count < SHORT_BYTES) for (let i = 0; i < count; i++) bytes[at + i] = source[start + i]
    else bytes.set(new Uint8Array(source.buffer, source.byteOffset + start, count), at)
    this.at = at + count
  }

  text(text: string): void {
    const { length } = text
    this.reserve(length > 65_536 ? Buffer.byteLength(text) : length * 3)
    const { bytes, at } = this
    let written = 0
    if (length < SHORT_BYTES) {
      for (; written < length; written++) {
        const code = text.charCodeAt(written)
        if (code > 127) break
        bytes[at + written] = code
      }
    }
    this.at = at + (written === length ? length : bytes.write(text, at))
  }

  /** Leaves room for a length that is not known yet, and returns a mark for `endSized`. Most lengths take two bytes. */
  beginSized(): number {
    this.reserve(2)
    this.at += 2
    return this.at
  }

  /** Puts the varint length of what was written since `beginSized` in front of it. */
  endSized(mark: number): void {
    const length = this.at - mark
    const shift = varintBytes(length) - 2
    if (shift !== 0) {
      this.reserve(shift)
      this.bytes.copyWithin(mark + shift, mark, this.at)
    }
    this.at = mark - 2
    this.varint(length)
    this.at += length
  }

  /** The bytes written from `start` on. The view is valid until the next write. */
  view(start = 0): Buffer {
    return this.bytes.subarray(start, this.at)
  }
}
