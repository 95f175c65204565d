import { MIB } from '../limits.js'

const SMALLEST_POOLED_BYTES = 32 * 1024
const GRAIN_BYTES = 256 * 1024
const MAX_KEPT_BYTES = 24 * MIB

/**
 * Large buffers are reused, because V8 frees them only at a collection, which a thread that moves hundreds of megabytes
 * a second and makes few objects seldom has. Each buffer owns its memory, and so can be transferred.
 */
const free = new Map<number, ArrayBuffer[]>()
let keptBytes = 0

export function takeBuffer(bytes: number): Buffer {
  if (bytes < SMALLEST_POOLED_BYTES) return Buffer.allocUnsafeSlow(bytes)
  const capacity = bytes < GRAIN_BYTES ? 2 ** Math.ceil(Math.log2(bytes)) : Math.ceil(bytes / GRAIN_BYTES) * GRAIN_BYTES
  const memory = free.get(capacity)?.pop()
  if (memory) keptBytes -= capacity
  return Buffer.from(memory ?? Buffer.allocUnsafeSlow(capacity).buffer, 0, bytes)
}

/** The caller must hold the only views of this memory, and never use them again. */
export function returnBuffer(memory: ArrayBufferLike): void {
  const capacity = memory.byteLength
  if (capacity < SMALLEST_POOLED_BYTES || (capacity % GRAIN_BYTES !== 0 && GRAIN_BYTES % capacity !== 0)) return
  if (capacity > MAX_KEPT_BYTES / 4) return
  if (keptBytes + capacity > MAX_KEPT_BYTES) {
    // Sizes drift with the traffic. Emptying the pool keeps it from filling with sizes that nobody asks for.
    free.clear()
    keptBytes = 0
  }
  keptBytes += capacity
  const list = free.get(capacity)
  if (list) list.push(memory as ArrayBuffer)
  else free.set(capacity, [memory as ArrayBuffer])
}

/** A Buffer arrives from another thread as a plain Uint8Array. */
export const asBuffer = (bytes: Uint8Array): Buffer =>
  Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength)
