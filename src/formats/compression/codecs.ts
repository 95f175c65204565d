import { createRequire } from 'node:module'
import { gunzipSync, gzipSync } from 'node:zlib'
import { BadData, codeOf, Fatal, messageOf } from '../../common/errors.js'
import { MAX_DECOMPRESSED_BYTES, MIB } from '../../common/limits.js'
import type { Compression } from '../../model/piece.js'
import { Zstd } from './zstd.js'

// Each codec is loaded on first use, since most pipelines need one at most.
const require = createRequire(import.meta.url)
const once = <T>(name: string, load = (): T => require(name)): (() => T) => {
  let loaded: T | undefined
  return () => {
    try {
      return (loaded ??= load())
    } catch (error) {
      throw new Fatal(`the package ${name} cannot be loaded on this machine: ${messageOf(error)}`)
    }
  }
}
const snappy = once<typeof import('snappy')>('snappy')
const lz4 = once<typeof import('lz4-napi')>('lz4-napi')
const zstd = once('@bokuweb/zstd-wasm', () => new Zstd())
const prepared = new Set<Compression>()

/** The framing that Java's Kafka client puts around Snappy blocks. */
const XERIAL_HEADER = Buffer.from('82534e41505059000000000100000001', 'hex')

const tooLarge = (): BadData => new BadData(`it decompresses to over the limit of ${MAX_DECOMPRESSED_BYTES / MIB} MiB`)

const cutOff = (codec: Compression): BadData => new BadData(`the ${codec} data is cut off`)

/** Whether decompression failed for want of a codec or of memory, so that the bytes are not to blame. */
export const isOurFault = (error: unknown): boolean =>
  error instanceof Fatal ||
  (error instanceof RangeError && /allocation failed/.test(error.message)) ||
  codeOf(error) === 'ERR_MEMORY_ALLOCATION_FAILED'

/** Loads a codec before it is needed. Throws if it cannot be loaded. */
export function prepareCompression(codec: Compression): void {
  if (!prepared.has(codec)) compress(codec, Buffer.alloc(0))
  prepared.add(codec)
}

/** Snappy is one raw block, which Kafka's clients and Avro's all read. */
export function compress(codec: Compression, bytes: Buffer): Buffer {
  switch (codec) {
    case 'none':
      return bytes
    case 'gzip':
      return gzipSync(bytes)
    case 'snappy':
      return snappy().compressSync(bytes)
    case 'lz4':
      return lz4().compressFrameSync(bytes)
    case 'zstd':
      return zstd().compress(bytes)
  }
}

function unsnappy(bytes: Buffer): Buffer {
  const framed = bytes.subarray(0, 8).equals(XERIAL_HEADER.subarray(0, 8))
  const blocks = framed ? [] : [bytes]
  for (let at = XERIAL_HEADER.length; framed && at < bytes.length; ) {
    if (at + 4 > bytes.length) throw cutOff('snappy')
    const end = at + 4 + bytes.readUInt32BE(at)
    blocks.push(bytes.subarray(at + 4, end))
    at = end
  }
  let total = 0
  for (const block of blocks) {
    for (let at = 0; at < 5 && (at === 0 || block[at - 1] > 127); at++) total += (block[at] & 127) * 128 ** at
  }
  if (total > MAX_DECOMPRESSED_BYTES) throw tooLarge()
  const parts = blocks.map(block => snappy().uncompressSync(block) as Buffer)
  return parts.length === 1 ? parts[0] : Buffer.concat(parts)
}

/**
 * The library takes no limit, so the size is added up from the frame first.
 * Frame: magic u32, flags, block descriptor, [content size u64], [dictionary u32], checksum; then blocks of
 * size u32 (top bit: stored), data, [checksum u32]. Data: token (literals, match - 4), literals, offset u16.
 */
function lz4Size(frame: Buffer): number {
  const flags = frame[4]
  let total = 0
  let at = 7 + (flags & 8 ? 8 : 0) + (flags & 1 ? 4 : 0)
  const extended = (start: number): number => {
    let length = start
    for (let more = start === 15; more && at < frame.length; more = frame[at++] === 255) length += frame[at]
    return length
  }
  for (;;) {
    if (at + 4 > frame.length) throw cutOff('lz4')
    const word = frame.readUInt32LE(at)
    if (word === 0) return total
    at += 4
    const end = Math.min(frame.length, at + (word & 0x7fffffff))
    if (word >>> 31) total += end - at
    while (!(word >>> 31) && at < end) {
      const token = frame[at++]
      const literals = extended(token >> 4)
      at += literals + 2
      total += literals + (at <= end ? extended(token & 15) + 4 : 0)
    }
    at = end + (flags & 16 ? 4 : 0)
  }
}

function unzstd(bytes: Buffer): Buffer {
  const plain = zstd().decompress(bytes, MAX_DECOMPRESSED_BYTES)
  if (!plain) throw tooLarge()
  return plain
}

/** Calls one of zlib's inflaters under the limit. */
export function inflateWith(inflate: typeof gunzipSync, bytes: Buffer): Buffer {
  try {
    return inflate(bytes, { maxOutputLength: MAX_DECOMPRESSED_BYTES })
  } catch (error) {
    throw codeOf(error) === 'ERR_BUFFER_TOO_LARGE' ? tooLarge() : error
  }
}

/** Throws if the bytes are damaged or would grow past the limit. */
export function decompress(codec: Compression, bytes: Buffer): Buffer {
  switch (codec) {
    case 'none':
      return bytes
    case 'gzip':
      return inflateWith(gunzipSync, bytes)
    case 'snappy':
      return unsnappy(bytes)
    case 'lz4':
      // LZ4 grows 255 times at most.
      if (bytes.length * 255 > MAX_DECOMPRESSED_BYTES && lz4Size(bytes) > MAX_DECOMPRESSED_BYTES) throw tooLarge()
      return lz4().decompressFrameSync(bytes)
    case 'zstd':
      return unzstd(bytes)
  }
}
