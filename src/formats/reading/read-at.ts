import type { FileHandle } from 'node:fs/promises'

/** Reads from a position into a buffer, and returns the part of the buffer that was filled. */
export async function readAt(handle: FileHandle, position: number, into: Buffer): Promise<Buffer> {
  return into.subarray(0, (await handle.read(into, 0, into.length, position)).bytesRead)
}
