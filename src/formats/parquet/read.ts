import { constants } from 'node:fs'
import { chmod, copyFile, mkdir } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { type DuckDBConnection, type DuckDBType, DuckDBTypeId as Id } from '@duckdb/node-api'
import { takeBuffer } from '../../common/bytes/buffer-pool.js'
import { ByteWriter } from '../../common/bytes/byte-writer.js'
import { codeOf, messageOf } from '../../common/errors.js'
import { openDuck, STREAMING, sqlName, sqlPath, sqlText } from '../../common/host/duckdb.js'
import { MAX_RECORD_BYTES, RECORD_TOO_LARGE } from '../../common/limits.js'
import { WriteTap } from '../avro/taps.js'
import type { Found } from '../reading/splitter.js'
import { Rows, UnreadableFile } from '../reading/splitter.js'
import type { Leaf } from './as-avro.js'
import { rowAsAvro } from './as-avro.js'
import { checkPages } from './checksums.js'
import { MAX_PRECISION } from './columns.js'
import { type FolderColumn, notOfItsType } from './folder-columns.js'
import { flagNanoseconds } from './footer.js'

const BLOCK_BYTES = 512 * 1024

interface Description {
  leaves: Leaf[]
  names: Set<string>
}

async function describe(connection: DuckDBConnection, path: string, remarks: string[]): Promise<Description> {
  const query = `SELECT name, type, converted_type, precision::INTEGER, logical_type FROM parquet_schema(${sqlPath(path)})`
  const rows = (await connection.runAndReadAll(query)).getRows() as [
    string,
    string | null,
    string | null,
    number | null,
    string | null,
  ][]
  const leaves = rows.slice(1).flatMap(([name, type, converted, precision, logical]): Leaf[] => {
    // DuckDB would read such a decimal as a double.
    if (converted === 'DECIMAL' && Number(precision) > MAX_PRECISION)
      throw new UnreadableFile(
        `its column "${name}" is a decimal of ${precision} digits, and the limit is ${MAX_PRECISION}`,
      )
    if (type === 'INT96')
      remarks.push(`its column "${name}" has the old type INT96, so any digits beyond microseconds are left out.`)
    const digits = fractionDigitsOf(logical, converted)
    const isInstant = logical
      ? logical.startsWith('TimestampType(isAdjustedToUTC=1')
      : Boolean(converted?.startsWith('TIMESTAMP'))
    return type === null ? [] : [{ digits, zoned: isInstant, isTimestamp: Boolean(logical?.startsWith('Timestamp')) }]
  })
  return { leaves, names: new Set(rows.map(([name]) => name)) }
}

function namesIn(type: DuckDBType): string[] {
  if (type.typeId === Id.STRUCT) return [...type.entryNames, ...type.entryTypes.flatMap(namesIn)]
  return type.typeId === Id.LIST || type.typeId === Id.MAP ? namesIn(type.valueType) : []
}

/** A column that the file has too is taken from the file. */
async function lackedBy(connection: DuckDBConnection, table: string, columns: FolderColumn[]): Promise<FolderColumn[]> {
  if (columns.length === 0) return []
  const own = (await connection.run(`SELECT * FROM ${table} LIMIT 0`)).columnNames().map(name => name.toLowerCase())
  return columns.filter(({ name }) => !own.includes(name.toLowerCase()))
}

async function selectionOf(connection: DuckDBConnection, { name, value, type }: FolderColumn): Promise<string> {
  // In hexadecimal, the text may hold any character.
  const text = value === null ? 'NULL' : `decode(from_hex(${sqlText(Buffer.from(value).toString('hex'))}))`
  const selection = `CAST(${text} AS ${type}) AS ${sqlName(name)}`
  await connection.run(`SELECT ${selection}`).catch(() => Promise.reject(notOfItsType(name)))
  return selection
}

async function* rowsOf(
  connection: DuckDBConnection,
  path: string,
  { leaves, names }: Description,
  columns: FolderColumn[],
  remarks: string[],
): AsyncGenerator<Found> {
  const table = `read_parquet(${sqlPath(path)}, hive_partitioning = false)`
  const added = await lackedBy(connection, table, columns)
  const selected = ['*']
  for (const column of added) selected.push(await selectionOf(connection, column))
  const result = await connection.stream(`SELECT ${selected.join(', ')} FROM ${table}`)
  for (const name of [...result.columnNames(), ...result.columnTypes().flatMap(namesIn)])
    if (!names.has(name) && !added.some(column => column.name === name))
      remarks.push(
        `one of its columns has no name, or one that differs from another only in case. It is read as "${name}".`,
      )
  const { avro, fields } = rowAsAvro(result.columnNames(), result.columnTypes(), [
    ...leaves,
    ...added.map(column => column.leaf),
  ])
  const layout = { schema: JSON.stringify(avro) }
  const out = new ByteWriter()
  const tap = new WriteTap(out)
  let rows = new Rows()
  let count = 0
  const found = (): Found => {
    const bytes = takeBuffer(out.at)
    out.view().copy(bytes)
    const full = rows
    rows = new Rows()
    out.at = 0
    return { rows: full, bytes, layout }
  }
  for (let chunk = await result.fetchChunk(); chunk?.rowCount; chunk = await result.fetchChunk()) {
    const vectors = fields.map((_, at) => chunk.getColumnVector(at))
    for (let row = 0, { rowCount } = chunk; row < rowCount; row++) {
      const start = out.at
      for (let at = 0; at < fields.length; at++) fields[at].write(vectors[at].getItem(row), tap)
      if (out.at - start <= MAX_RECORD_BYTES) rows.add(start, out.at, ++count)
      else {
        out.at = start
        rows.add(-1, -1, ++count, RECORD_TOO_LARGE)
      }
      if (out.at >= BLOCK_BYTES) yield found()
    }
    // Otherwise the chunk's memory waits for the garbage collector, which cannot see how large the chunk is.
    chunk.reset()
  }
  if (rows.count > 0) yield found()
  // A stream that meets a damaged page may just end.
  const [[total]] = (await connection.runAndReadAll(`SELECT count(*) FROM ${table}`)).getRows()
  if (count < Number(total)) throw new UnreadableFile(`it is damaged: only ${count} of its ${total} rows can be read`)
}

/** `scratch` is a directory that may be made for a copy of the file. The caller removes it, since this process may be killed. */
export interface ParquetFile {
  path: string
  columns: FolderColumn[]
  scratch: string
}

/** A row's "line" is its number, from 1. */
export async function* readParquet({ path, columns, scratch }: ParquetFile, remarks: string[]): AsyncGenerator<Found> {
  const { connection, close } = await openDuck(STREAMING)
  try {
    const description = await describe(connection, path, remarks)
    await checkPages(connection, path)
    const nanos = description.leaves.filter(leaf => leaf.isTimestamp && leaf.digits === 9)
    const readable = nanos.some(leaf => leaf.zoned) ? join(scratch, 'copy.parquet') : path
    if (readable !== path) {
      await mkdir(scratch, { mode: 0o700 })
      await copyFile(path, readable, constants.COPYFILE_FICLONE)
      await chmod(readable, 0o600)
      await flagNanoseconds(
        readable,
        nanos.map(() => false),
      )
    }
    yield* rowsOf(connection, readable, description, columns, remarks)
  } catch (error) {
    if (error instanceof UnreadableFile) throw error
    throw new UnreadableFile(explainFailure(error, scratch))
  } finally {
    close()
  }
}

/** How many digits of a second a time has, by its column's logical type or its older converted type. */
function fractionDigitsOf(logical: string | null, converted: string | null): 3 | 6 | 9 {
  if (logical?.includes('NanoSeconds')) return 9
  return logical?.includes('MilliSeconds') || converted?.endsWith('_MILLIS') ? 3 : 6
}

function explainFailure(error: unknown, scratch: string): string {
  // DuckDB's message may quote a value.
  const [cause] = messageOf(error).split(/\n|: (?=")|value "/)
  if (codeOf(error)) return `a copy of it could not be made in ${dirname(scratch)}: ${cause}`
  if (/support/i.test(cause)) return `it uses a part of Parquet that cannot be read (${cause})`
  return `it is not a whole Parquet file (${cause})`
}
