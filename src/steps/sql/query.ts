import type { Fields } from '../../api/fields.js'
import { messageOf } from '../../common/errors.js'
import { bindRows, type Database, ROWS, type SqlDataset } from './database.js'
import { addToStructs, type InferredType, mixedPaths, NOTHING, shapeOf } from './shape.js'
import { fromSql } from './values.js'

const MISSING_COLUMN =
  /Referenced (?:column|table) "?(?<plain>.+?)"? (?:was )?not found|(?:Table|Values list) "(?<table>.+?)" does not have a column named "(?<qualified>.+?)"|Column "(?<listed>.+?)" (?:does not exist on left side|referenced that exists in the SELECT|in (?:EXCLUDE|REPLACE) list not found)/
const MISSING_ON_RIGHT = /Column "(.+?)" does not exist on right side/
const MISSING_KEY = /Could not find key "(.+?)" in struct/

/** With no records there are no types, so only these errors are sure to be the query's own. */
const OWN_FAULT = /(Catalog|Parser|Permission) Error|must appear in the GROUP BY/

/** A query's syntax tree, as JSON. */
async function treeOf(database: Database, query: string): Promise<string> {
  return String(
    (await database.connection.runAndReadAll('SELECT json_serialize_sql($1::VARCHAR)', [query])).getRows()[0][0],
  )
}

/** One SELECT, over the table `input` and the datasets. */
export class Query {
  readonly selectsAll: boolean
  readonly datasets: SqlDataset[]
  private readonly text: string
  private readonly tree: string

  private constructor(
    statement: string,
    tree: string,
    private readonly database: Database,
    datasets: SqlDataset[],
  ) {
    this.text = `WITH input AS (${ROWS}) SELECT * FROM (\n${statement}\n)`
    this.tree = tree.toLowerCase()
    this.selectsAll = tree.includes('"class":"STAR"')
    this.datasets = datasets.filter(({ name }) => this.tree.includes(`"table_name":"${name.toLowerCase()}"`))
  }

  /** Throws if the query can never run. */
  static async prepare(text: string, database: Database, datasets: SqlDataset[]): Promise<Query> {
    const tree = await treeOf(database, text)
    const { error_message: fault, statements } = JSON.parse(tree)
    if (fault) throw new Error(/Only SELECT/.test(fault) ? 'it must be a SELECT' : fault)
    if (statements.length !== 1) throw new Error('it must be one statement')
    // The query becomes a subquery, which cannot end in a semicolon. Only the parser knows which semicolon is the end.
    let statement = text
    for (const { index } of [...text.matchAll(/;/g)].reverse())
      if ((await treeOf(database, text.slice(0, index))) === tree) statement = text.slice(0, index)
    const query = new Query(statement, tree, database, datasets)
    await query.refresh()
    await query
      .run([], shapeOf([{ _record: 0 }]), () => {})
      .catch((error: Error) => OWN_FAULT.test(error.message) && Promise.reject(error))
    return query
  }

  namedAmong(paths: string[][]): string[][] {
    return paths.filter(path => path.some(name => this.names(name)))
  }

  /** The fields that `*` would select beside an alias or a dataset's column of their name, which then gets a suffix. */
  rivalsIn(shape: InferredType): string[] {
    if (!this.selectsAll || shape.kind !== 'struct') return []
    const columns = this.datasets.flatMap(({ name }) => [...(this.database.columnsOf(name)?.keys() ?? [])])
    const taken = new Set(columns.map(column => column.toLowerCase()))
    return [...shape.fields.keys()].filter(field => {
      const name = field.toLowerCase()
      return taken.has(name) || this.tree.includes(`"alias":${JSON.stringify(name)}`)
    })
  }

  /** The dataset columns of mixed type that the query names. A dataset cannot be split by type as a batch can. */
  mixedDatasetColumns(): string[] {
    return this.datasets.flatMap(({ name }) =>
      [...(this.database.columnsOf(name) ?? [])]
        .filter(([column, shape]) => this.names(column) && mixedPaths(shape, [column]).length > 0)
        .map(([column]) => `${name}.${column}`),
    )
  }

  async refresh(): Promise<void> {
    for (const dataset of this.datasets) await this.database.follow(dataset)
  }

  /** A field that the query names and no record of the batch has is null, as it would be if just one record had it. */
  async run(rows: Fields[], shape: InferredType, missing: (name: string) => void): Promise<Fields[]> {
    for (;;) {
      try {
        const reader = await this.database.connection.runAndReadAll(this.text, bindRows(rows, shape))
        const names = reader.deduplicatedColumnNames()
        const types = reader.columnTypes()
        return reader
          .getRows()
          .map(cells => Object.fromEntries(cells.map((cell, index) => [names[index], fromSql(cell, types[index])])))
      } catch (error) {
        const name = await this.supply(messageOf(error), shape)
        if (name === undefined) throw new Error(messageOf(error).replace(/\n+LINE \d+:[\s\S]*/, ''))
        missing(name)
      }
    }
  }

  private names(field: string): boolean {
    return this.tree.includes(JSON.stringify(field.toLowerCase()))
  }

  /** Adds the column or nested field whose absence an error reports, and gives its name. */
  private async supply(message: string, shape: InferredType): Promise<string | undefined> {
    if (!message.startsWith('Binder Error') || shape.kind !== 'struct') return undefined
    const key = MISSING_KEY.exec(message)?.[1]
    if (key) return addToStructs(shape, key) ? key : undefined
    const { plain, table, qualified, listed } = MISSING_COLUMN.exec(message)?.groups ?? {}
    const column = plain ?? qualified ?? listed
    const inDataset = this.datasets.some(dataset => dataset.name === table)
    if (column !== undefined && !inDataset && !shape.fields.has(column)) {
      shape.fields.set(column, NOTHING)
      return column
    }
    // A dataset that is still empty has no columns at all.
    const wanted = qualified ?? MISSING_ON_RIGHT.exec(message)?.[1]
    for (const { name } of this.datasets) {
      if (wanted !== undefined && (!inDataset || name === table) && (await this.database.addColumn(name, wanted)))
        return wanted
    }
    return undefined
  }
}
