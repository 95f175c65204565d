/**
 * The reference zstd library, as WebAssembly. Its package starts it only asynchronously, and allocates whatever size a frame
 * claims, so the module under the package is used directly.
 */

import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { asBuffer } from '../../common/bytes/buffer-pool.js'
import { Fatal } from '../../common/errors.js'

interface Library {
  HEAPU8: Uint8Array
  instantiateWasm?(imports: object, receive: (instance: unknown) => void): void
  init(): void
  _malloc(bytes: number): number
  _free(address: number): void
  _ZSTD_compressBound(bytes: number): number
  _ZSTD_compress(to: number, room: number, from: number, bytes: number, level: number): number
  _ZSTD_decompress(to: number, room: number, from: number, bytes: number): number
}

declare const WebAssembly: Record<'Module' | 'Instance', new (...given: unknown[]) => unknown>

const LEVEL = 3
/** The library's error codes. */
const [NO_MEMORY, NO_ROOM] = [-64, -70]
/** The output size that is tried first, as a multiple of the compressed size, and its minimum in bytes. */
const [USUAL_RATIO, LEAST_ROOM_BYTES] = [16, 1024 * 1024]

const outOfMemory = (): Fatal => new Fatal('there is not enough memory for zstd')

export class Zstd {
  private readonly library: Library

  constructor() {
    const require = createRequire(createRequire(import.meta.url).resolve('@bokuweb/zstd-wasm'))
    const code = new WebAssembly.Module(readFileSync(require.resolve('./zstd.wasm')))
    this.library = require('./zstd.js').Module
    this.library.instantiateWasm = (imports, receive) => receive(new WebAssembly.Instance(code, imports))
    if (!this.library.HEAPU8) this.library.init()
  }

  compress(bytes: Buffer): Buffer {
    const { library } = this
    const room = library._ZSTD_compressBound(bytes.length)
    return this.convert(bytes, room, (to, from) =>
      library._ZSTD_compress(to, room, from, bytes.length, LEVEL),
    ) as Buffer
  }

  /** Undefined if there would be more than `maxBytes`. Throws if the bytes are damaged. */
  decompress(bytes: Buffer, maxBytes: number): Buffer | undefined {
    for (let wanted = Math.max(LEAST_ROOM_BYTES, USUAL_RATIO * bytes.length); ; wanted *= 8) {
      const room = Math.min(wanted, maxBytes)
      const plain = this.convert(bytes, room, (to, from) => this.library._ZSTD_decompress(to, room, from, bytes.length))
      if (plain || room === maxBytes) return plain
    }
  }

  /** Undefined if the result needs more room. */
  private convert(bytes: Buffer, room: number, run: (to: number, from: number) => number): Buffer | undefined {
    const { library } = this
    const from = library._malloc(bytes.length + room)
    if (from === 0) throw outOfMemory()
    try {
      const to = from + bytes.length
      library.HEAPU8.set(bytes, from)
      const size = run(to, from)
      if (size === NO_ROOM) return undefined
      if (size < 0) throw size === NO_MEMORY ? outOfMemory() : new Error(`the zstd data is damaged (error ${-size})`)
      return asBuffer(library.HEAPU8.slice(to, to + size))
    } finally {
      library._free(from)
    }
  }
}
