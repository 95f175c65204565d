import { createRequire } from 'node:module'
import { resolve } from 'node:path'
import { type DuckDBConnection, DuckDBInstance } from '@duckdb/node-api'

// The library reads every string with this decoder. Its default decoder drops a leading U+FEFF, with no way to turn that off.
createRequire(import.meta.url)('@duckdb/node-api/lib/vectors/dataAccessors.js').textDecoder = new TextDecoder('utf-8', {
  ignoreBOM: true,
})

export interface Duck {
  connection: DuckDBConnection
  close(): void
}

/** For one pass over a large file: nothing is cached or spilled, and freed memory goes back to the system at once. */
export const STREAMING = {
  enable_external_file_cache: 'false',
  temp_directory: '',
  allocator_bulk_deallocation_flush_threshold: '1MB',
}

/** A database in memory, with one thread, which fetches no extension. */
export async function openDuck(settings: Record<string, string>): Promise<Duck> {
  const instance = await DuckDBInstance.create(':memory:', {
    threads: '1',
    autoinstall_known_extensions: 'false',
    autoload_known_extensions: 'false',
    ...settings,
  })
  const connection = await instance.connect()
  await connection.run("SET TimeZone = 'UTC'")
  return {
    connection,
    close() {
      connection.closeSync()
      instance.closeSync()
    },
  }
}

export const sqlText = (text: string): string => `'${text.replaceAll("'", "''")}'`
export const sqlName = (name: string): string => `"${name.replaceAll('"', '""')}"`

/** A path as an SQL literal. Glob characters are escaped, since DuckDB reads a path as a glob. */
export const sqlPath = (path: string): string => sqlText(resolve(path).replace(/[[*?]/g, '[$&]'))
