/**
 * DuckDB has nanoseconds only in timestamps with no zone: it cuts the others down to microseconds. The two differ by one
 * flag in a file's footer, so that flag is changed before a file is read, and after one is written.
 */

import { open } from 'node:fs/promises'

/** A timestamp's logical type in Thrift's compact form: the flag (0x11 is true, 0x12 false), and then the unit. */
// biome-ignore lint/suspicious/noControlCharactersInRegex: it matches bytes
const NANOSECOND_TYPE = /\x8c[\x11\x12]\x1c\x3c\0\0\0\0/g

/** `zoned` has an entry for each column of nanosecond timestamps, in the file's order. */
export async function flagNanoseconds(path: string, zoned: boolean[]): Promise<void> {
  const file = await open(path, 'r+')
  try {
    const { size } = await file.stat()
    const length = (await file.read(Buffer.alloc(4), 0, 4, size - 8)).buffer.readUInt32LE()
    const start = size - 8 - length
    const { buffer: footer } = await file.read(Buffer.alloc(length), 0, length, start)
    const found = [...footer.toString('latin1').matchAll(NANOSECOND_TYPE)]
    if (found.length < zoned.length) throw new Error('its footer does not show its timestamp columns')
    for (const [index, flag] of zoned.entries())
      await file.write(Buffer.of(flag ? 0x11 : 0x12), 0, 1, start + found[index].index + 1)
  } finally {
    await file.close()
  }
}
