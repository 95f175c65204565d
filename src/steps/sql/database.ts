import { type DuckDBConnection, LIST, listValue, VARCHAR } from '@duckdb/node-api'
import { type Fields, hasFields } from '../../api/fields.js'
import { openDuck } from '../../common/host/duckdb.js'
import { parseJson } from '../../formats/json/parse.js'
import { stringifyJson } from '../../formats/json/stringify.js'
import { type InferredType, NOTHING, shapeOf, structureOf, toJson } from './shape.js'

/** A dataset, as SQL needs it. */
export interface SqlDataset {
  name: string
  version: number
  get(key: string): unknown
  entries(): Iterable<[key: string, value: unknown]>
  changedSince(version: number): Set<string> | undefined
}

const ROWS_AT_ONCE = 5000

/** A value with no fields is a row with one column, `value`. */
export const asRow = (value: unknown, extra: Fields): Fields => ({
  ...(hasFields(value) ? value : { value }),
  ...extra,
})

/**
 * A dataset's row, made fit for SQL, since one odd row must not stop every batch. Names that differ only in case share a
 * column, under the spelling in `spellings`; and text that is not valid Unicode is fixed.
 */
function datasetRow(key: string, value: unknown, spellings: Map<string, string>): Fields {
  const text = stringifyJson(value)
  const sound = text.includes('\\ud')
    ? parseJson(text.replace(/\\(?:\\|ud[89a-f]\w\w)/g, found => (found.length > 2 ? '\ufffd' : found)))
    : value
  const named = Object.entries(asRow(sound, { _key: key })).filter(([name]) => /^[^\0]+$/.test(name))
  for (const [name] of named) if (!spellings.has(name.toLowerCase())) spellings.set(name.toLowerCase(), name)
  return Object.fromEntries(named.map(([name, field]) => [spellings.get(name.toLowerCase()), field]))
}

/** Rows as a query. Their values and field names are bound parameters, and never part of its text. */
export const ROWS = 'SELECT unnest(r) FROM (SELECT unnest(from_json($rows, $structure)) AS r)'

export function bindRows(rows: Fields[], shape: InferredType): { rows: string; structure: string } {
  const structure = structureOf(shape)
  if (typeof structure === 'string')
    throw new Error('the field names cannot be SQL columns: one is empty, or two differ only in case')
  return { rows: toJson([structure], rows), structure: JSON.stringify([structure]) }
}

/** One worker's DuckDB, which can reach no file, network or extension. */
export class Database {
  private readonly copies = new Map<string, { version: number; shape: InferredType; spellings: Map<string, string> }>()

  private constructor(readonly connection: DuckDBConnection) {}

  static async open(memoryMb: number, spillDirectory: string): Promise<Database> {
    const { connection } = await openDuck({ memory_limit: `${memoryMb}MiB`, temp_directory: spillDirectory })
    await connection.run('SET enable_external_access = false; SET lock_configuration = true')
    return new Database(connection)
  }

  /** Brings a dataset's table up to date: by its latest changes if they fit its columns, and otherwise whole. */
  async follow(dataset: SqlDataset): Promise<void> {
    const { name, version } = dataset
    const copy = this.copies.get(name)
    if (copy?.version === version) return
    const table = `"${name}"`
    const spellings = copy?.spellings ?? new Map<string, string>()
    function* rowsOf(entries: Iterable<[string, unknown]>): Generator<Fields> {
      for (const [key, value] of entries) if (value !== undefined) yield datasetRow(key, value, spellings)
    }
    const keys = copy && dataset.changedSince(copy.version)
    const changed = [...rowsOf(Array.from(keys ?? [], key => [key, dataset.get(key)]))]
    const columns = copy && JSON.stringify(structureOf(copy.shape))
    let shape = shapeOf(changed, copy?.shape)
    this.copies.delete(name)
    if (keys && JSON.stringify(structureOf(shape)) === columns) {
      await this.connection.run(
        `DELETE FROM ${table} WHERE _key IN (SELECT unnest($1))`,
        [listValue([...keys])],
        [LIST(VARCHAR)],
      )
      await this.insert(table, changed, shape)
    } else {
      shape = shapeOf(rowsOf(dataset.entries()), shapeOf([{ _key: '' }]))
      // No wait may come between the two scans, or the second could see rows that do not have this shape.
      await this.insert(table, rowsOf(dataset.entries()), shape, `CREATE OR REPLACE TABLE ${table} AS`)
    }
    this.copies.set(name, { version, shape, spellings })
  }

  columnsOf(dataset: string): Map<string, InferredType> | undefined {
    const shape = this.copies.get(dataset)?.shape
    return shape?.kind === 'struct' ? shape.fields : undefined
  }

  /** Adds a column of nulls to a dataset that lacks the column, and says whether it was added. */
  async addColumn(dataset: string, column: string): Promise<boolean> {
    const columns = this.columnsOf(dataset)
    if (!columns || columns.has(column)) return false
    columns.set(column, NOTHING)
    await this.connection.run(`ALTER TABLE "${dataset}" ADD COLUMN "${column.replaceAll('"', '""')}" "NULL"`)
    return true
  }

  /** `first`, if given, replaces the INSERT clause for the first rows. */
  private async insert(table: string, all: Iterable<Fields>, shape: InferredType, first?: string): Promise<void> {
    const rows: Fields[] = []
    let start = first
    const flush = async (): Promise<void> => {
      await this.connection.run(`${start ?? `INSERT INTO ${table} BY NAME`} ${ROWS}`, bindRows(rows.splice(0), shape))
      start = undefined
    }
    for (const row of all) if (rows.push(row) === ROWS_AT_ONCE) await flush()
    await flush()
  }
}
