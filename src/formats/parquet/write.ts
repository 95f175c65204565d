/**
 * A Parquet file ends in a footer, so it cannot grow commit by commit. Its rows are first kept as lines of JSON, under a line
 * that gives their columns, and DuckDB makes the file of them. Rows with no schema are kept as they are, with no such line.
 * Whatever could fail is found when a row is encoded, so that it is a dead letter, and no file is left that cannot be made.
 */

import { createWriteStream } from 'node:fs'
import { rm } from 'node:fs/promises'
import { resolve } from 'node:path'
import { pipeline } from 'node:stream/promises'
import type { DuckDBConnection } from '@duckdb/node-api'
import { hasFields } from '../../api/fields.js'
import { BadData, Fatal, messageOf } from '../../common/errors.js'
import { openDuck, STREAMING, sqlName, sqlPath, sqlText } from '../../common/host/duckdb.js'
import { shortPath } from '../../common/host/paths.js'
import { MAX_RECORD_BYTES, MIB, RECORD_TOO_LARGE } from '../../common/limits.js'
import { linesOf } from '../../common/text/whole-lines.js'
import type { Compression } from '../../model/piece.js'
import type { Encoder, Section } from '../codec.js'
import { packValue, patchesOf, unpackValue } from '../json/exact.js'
import type { Finishing } from '../kind.js'
import type { Schema } from '../schema.js'
import { asBrokenResult, kindOf } from '../types/mismatch.js'
import type { RecordType } from '../types/value-type.js'
import { withoutNull } from '../types/value-type.js'
import type { Column } from './columns.js'
import { areColumnNames, recordColumn } from './columns.js'
import { flagNanoseconds } from './footer.js'
import { Inference } from './inference.js'
import { chooseInstantTypes, UNCHOSEN } from './instants.js'

/** Rows that have no column whose type is still to be chosen are marked as version 1, which earlier releases read. */
const ROWS_VERSION = 2
const USUAL_ROW_BYTES = 4 * MIB
const CODECS: Record<Compression, string> = {
  none: 'uncompressed',
  gzip: 'gzip',
  snappy: 'snappy',
  lz4: 'lz4_raw',
  zstd: 'zstd',
}

type Heading = Pick<Column, 'sql' | 'readAs' | 'nanos'> & { version: number }

const headingOf = ({ sql, readAs, nanos }: Column): string =>
  `${JSON.stringify({ version: sql.includes(UNCHOSEN) ? ROWS_VERSION : 1, sql, readAs, nanos })}\n`
const lineOf = (row: Column, value: unknown): string => `{"row":${row.spell(value, 0)}}\n`

/** A name that differs from an earlier one only in case gets a number, as DuckDB requires. */
function rowColumn(type: RecordType): Column {
  const taken = new Set<string>()
  const names = type.fields.map(({ name }) => {
    let free = name
    for (let count = 1; taken.has(free.toLowerCase()); count++) free = `${name}_${count}`
    taken.add(free.toLowerCase())
    return free
  })
  return recordColumn(type, [], names)
}

function checkLoose(given: unknown): string {
  // The file is made from what `toJSON` returns, so that result must be a row.
  const value = hasFields(given) && typeof given.toJSON === 'function' ? unpackValue(packValue(given)) : given
  if (!hasFields(value)) throw new BadData(`a Parquet row must have fields, but the value is of type ${kindOf(value)}`)
  if (!areColumnNames(Object.keys(value).filter(name => value[name] !== undefined)))
    throw new BadData(
      'the field names cannot be Parquet columns: there is none, one is empty, or two differ only in case',
    )
  const line = packValue(value)
  const unusual = line.includes('\\ud') || patchesOf(value).some(([, type]) => type === 'date' || type === 'decimal')
  if (unusual) {
    const own = new Inference()
    own.add(value, true)
    rowColumn(own.type as RecordType).spell(value, 0)
  }
  return `${line}\n`
}

export function parquetEncoder(): Encoder {
  const known = new WeakMap<Schema, { row: Column; section: Section } | undefined>()
  const layoutOf = (schema: Schema): { row: Column; section: Section } | undefined => {
    if (!known.has(schema)) {
      const type = withoutNull(schema.valueType)
      const isTable =
        type.kind === 'record' &&
        !type.isOpen &&
        type.fields.every(({ name }) => areColumnNames([name])) &&
        type.fields.length > 0
      const row = isTable ? rowColumn(type) : undefined
      known.set(schema, row && { row, section: { header: Buffer.from(headingOf(row)) } })
    }
    return known.get(schema)
  }
  return {
    encode(value, schema, out) {
      const layout = schema && layoutOf(schema)
      const start = out.at
      try {
        if (schema?.origin === 'declared') schema.check(value)
        out.text(layout ? lineOf(layout.row, value) : checkLoose(value))
      } catch (error) {
        throw asBrokenResult(error)
      }
      if (out.at - start > MAX_RECORD_BYTES) throw new BadData(RECORD_TOO_LARGE, RECORD_TOO_LARGE)
      return layout?.section
    },
  }
}

async function giveColumns(from: string, to: string): Promise<void> {
  const inference = new Inference()
  for await (const line of linesOf(from)) inference.add(unpackValue(line), true)
  const row = rowColumn(inference.type as RecordType)
  await pipeline(async function* () {
    let block = headingOf(row)
    for await (const line of linesOf(from)) {
      block += lineOf(row, unpackValue(line))
      if (block.length < 65_536) continue
      yield block
      block = ''
    }
    yield block
  }, createWriteStream(to))
}

/**
 * Leaves out the columns that are in folder names, since Arrow refuses a column that is in both places. A column of
 * nanoseconds is kept, and so is a file's only column.
 */
async function columnsBut(connection: DuckDBConnection, sql: string, names: string[]): Promise<string> {
  if (names.length === 0) return '*'
  const empty = await connection.run(`SELECT unnest(CAST(NULL AS ${sql})) LIMIT 0`)
  const kept = empty
    .columnNames()
    .filter((name, at) => !names.includes(name) || String(empty.columnType(at)).includes('TIMESTAMP_NS'))
  return kept.map(sqlName).join(', ') || '*'
}

async function copyRows(
  from: string,
  to: string,
  { version, readAs, ...heading }: Heading,
  { compression, inFolders }: Finishing,
): Promise<void> {
  if (version > ROWS_VERSION) throw new Fatal(`${shortPath(from)} was written by a later release of Millrace`)
  const { sql, zoned } = await chooseInstantTypes(from, heading.sql, heading.nanos)
  const { connection, close } = await openDuck({
    ...STREAMING,
    preserve_insertion_order: 'false',
    write_buffer_row_group_count: '1',
  })
  // With one thread the rows keep their order all the same, and the size of a row group can be limited.
  const copy = (columns: string, rowBytes: number): Promise<unknown> =>
    connection.run(`COPY (
      SELECT ${columns} FROM (SELECT unnest(CAST("row" AS ${sql})) FROM read_json(${sqlPath(from)}, format = 'newline_delimited', compression = 'uncompressed',
        hive_partitioning = false, maximum_object_size = ${rowBytes}, columns = {'row': ${sqlText(readAs)}}) WHERE "row" IS NOT NULL)
    ) TO ${sqlText(resolve(to))} (FORMAT parquet, COMPRESSION ${CODECS[compression]}, ROW_GROUP_SIZE_BYTES '16MB', USE_TMP_FILE false)`)
  try {
    const columns = await columnsBut(connection, sql, inFolders)
    await copy(columns, USUAL_ROW_BYTES).catch(error =>
      messageOf(error).includes('maximum_object_size') ? copy(columns, 6 * MAX_RECORD_BYTES) : Promise.reject(error),
    )
  } finally {
    close()
  }
  if (zoned.includes(true)) await flagNanoseconds(to, zoned)
}

async function headingIn(path: string): Promise<Heading | undefined> {
  for await (const line of linesOf(path)) return line.startsWith('{') ? JSON.parse(line) : undefined
  return undefined
}

export async function finishParquet(from: string, to: string, finishing: Finishing): Promise<void> {
  const heading = await headingIn(from)
  if (heading) return copyRows(from, to, heading, finishing)
  const typed = to.replace(/\.part$/, '.typed.part')
  try {
    await giveColumns(from, typed)
    await copyRows(typed, to, (await headingIn(typed)) as Heading, finishing)
  } finally {
    await rm(typed, { force: true })
  }
}
