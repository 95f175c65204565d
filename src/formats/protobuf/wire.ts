/** The library's reader, made strict. Its own methods cut a number down to size, and repair invalid text, in silence. */

import { isUtf8 } from 'node:buffer'
import protobuf from 'protobufjs'
import type { ByteWriter } from '../../common/bytes/byte-writer.js'
import { BadData } from '../../common/errors.js'
import { MAX_CONTAINERS, TOO_MANY_CONTAINERS } from '../../common/limits.js'
import { Mismatch } from '../types/mismatch.js'
import { narrow } from '../types/numbers.js'

const SHARED_TEXT_BYTES = 8192

export const WIRE = { varint: 0, bits64: 1, sized: 2, startGroup: 3, endGroup: 4, bits32: 5 } as const

export class StrictReader extends protobuf.Reader {
  declare buf: Buffer
  private containers = 0
  private readonly start: number
  private readonly end: number
  /** The whole payload as text. Cutting ASCII strings out of it costs far less than a native call for each. */
  private whole: string | undefined

  /** `len` is the end of the current message. */
  constructor(bytes: Buffer, start: number, end: number) {
    super(bytes)
    this.pos = this.start = start
    this.len = this.end = end
  }

  /** A varint with no sign. */
  exact(): number | bigint {
    const { buf, pos: start } = this
    let value = 0
    for (let scale = 1; this.pos - start < 7; scale *= 128) {
      const byte = buf[this.take(1)]
      if (byte < 128) return value + byte * scale
      value += (byte & 127) * scale
    }
    let large = BigInt(value)
    for (let shift = 49n; shift < 70n; shift += 7n) {
      const byte = buf[this.take(1)]
      large |= BigInt(byte & 127) << shift
      if (byte < 128 && large < 2n ** 64n) return narrow(large)
    }
    throw new Mismatch('is a number beyond 64 bits')
  }

  /** Reads a length, and gives the position at which that many bytes end. */
  sizedEnd(): number {
    const end = Number(this.exact()) + this.pos
    if (end > this.len) throw new Mismatch('is cut off')
    return end
  }

  text(): string {
    const end = this.sizedEnd()
    const { buf, pos: start } = this
    this.pos = end
    let bits = this.end - this.start > SHARED_TEXT_BYTES ? 128 : 0
    for (let at = start; at < end && bits < 128; at++) bits |= buf[at]
    if (bits >= 128) {
      if (!isUtf8(buf.subarray(start, end))) throw new Mismatch('is not valid UTF-8')
      return buf.toString('utf8', start, end)
    }
    this.whole ??= buf.toString('latin1', this.start, this.end)
    return this.whole.substring(start - this.start, end - this.start)
  }

  copy(): Buffer {
    const end = this.sizedEnd()
    return Buffer.from(this.buf.subarray(this.take(end - this.pos), end))
  }

  /** Moves past some bytes, and gives the position of the first. */
  take(count: number): number {
    if (this.pos + count > this.len) throw new Mismatch('is cut off')
    return (this.pos += count) - count
  }

  /** Called for each message, list or map that is built. */
  count(): void {
    if (++this.containers > MAX_CONTAINERS) throw new BadData(TOO_MANY_CONTAINERS, TOO_MANY_CONTAINERS)
  }
}

/** A negative number takes all 64 bits. */
export function writeVarint(value: number | bigint, out: ByteWriter): void {
  out.reserve(10)
  const { bytes } = out
  if (typeof value === 'number' && value >= 0) {
    let rest = value
    for (; rest > 127; rest = rest < 2 ** 31 ? rest >> 7 : Math.floor(rest / 128)) bytes[out.at++] = (rest & 127) | 128
    bytes[out.at++] = rest
    return
  }
  let rest = BigInt.asUintN(64, BigInt(value))
  for (; rest > 127n; rest >>= 7n) bytes[out.at++] = Number(rest & 127n) | 128
  bytes[out.at++] = Number(rest)
}

/** Leaves room for a length that is not known yet, and gives a mark for `endSized`. */
export function beginSized(out: ByteWriter): number {
  out.byte(0)
  return out.at
}

export function endSized(mark: number, out: ByteWriter): void {
  const length = out.at - mark
  if (length < 128) {
    out.bytes[mark - 1] = length
    return
  }
  const shift = Math.ceil((32 - Math.clz32(length)) / 7) - 1
  out.reserve(shift + 10)
  out.bytes.copyWithin(mark + shift, mark, out.at)
  out.at = mark - 1
  writeVarint(length, out)
  out.at += length
}
