/** A page's header may hold a CRC-32 of its bytes, which DuckDB does not check. */

import { type FileHandle, open } from 'node:fs/promises'
import type { DuckDBConnection } from '@duckdb/node-api'
import { crc32 } from '@node-rs/crc32'
import { deserializeTCompactProtocol } from 'hyparquet/src/thrift.js'
import { sqlPath } from '../../common/host/duckdb.js'
import { MIB } from '../../common/limits.js'
import { readAt } from '../reading/read-at.js'
import { UnreadableFile } from '../reading/splitter.js'

/** A header is short, unless its statistics hold long values. */
const HEADER_BYTES = [1024, 64 * 1024, 16 * MIB]

interface Page {
  start: number
  end: number
  crc: number | undefined
}

/** Undefined if no header is there, which DuckDB will report if it matters. Field 3 is the stored size, and field 4 the CRC. */
async function pageAt(file: FileHandle, at: number, end: number): Promise<Page | undefined> {
  for (const length of HEADER_BYTES) {
    const bytes = await readAt(file, at, Buffer.allocUnsafeSlow(Math.min(length, end - at)))
    const reader = { view: new DataView(bytes.buffer, 0, bytes.length), offset: 0 }
    try {
      const { field_3: size, field_4: crc } = deserializeTCompactProtocol(reader)
      const start = at + reader.offset
      return size >= 0 && start + size <= end ? { start, end: start + size, crc } : undefined
    } catch {}
  }
  return undefined
}

async function isSound(file: FileHandle, { start, end, crc }: Page): Promise<boolean> {
  let found = 0
  for (let at = start; at < end; at += MIB)
    found = crc32(await readAt(file, at, Buffer.allocUnsafeSlow(Math.min(MIB, end - at))), found)
  return (found | 0) === crc
}

/** Throws UnreadableFile if a page does not match its checksum. */
export async function checkPages(connection: DuckDBConnection, path: string): Promise<void> {
  // Some writers give 0 as the offset of a dictionary or of data that is not there.
  const query = `SELECT row_group_id::INTEGER, path_in_schema, total_compressed_size::DOUBLE,
    least(nullif(dictionary_page_offset, 0), nullif(data_page_offset, 0))::DOUBLE AS start
    FROM parquet_metadata(${sqlPath(path)}) WHERE start > 0`
  const chunks = (await connection.runAndReadAll(query)).getRows() as [number, string, number, number][]
  const file = await open(path)
  try {
    for (const [group, column, size, start] of chunks) {
      const end = start + size
      // A writer gives checksums to all of a column's pages or to none. The dictionary page, which comes first, is an exception.
      for (let at = start, count = 0; at < end; count++) {
        const page = await pageAt(file, at, end)
        if (!page || (page.crc === undefined && count > 0)) break
        if (page.crc !== undefined && !(await isSound(file, page)))
          throw new UnreadableFile(
            `it is damaged: a page of the column "${column}" in row group ${group} does not match its checksum`,
          )
        at = page.end
      }
    }
  } finally {
    await file.close()
  }
}
