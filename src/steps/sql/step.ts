import type { Fields } from '../../api/fields.js'
import type { Context, OutputRecord } from '../../api/types.js'
import { Invalid, messageOf } from '../../model/errors.js'
import type { StepPlan } from '../../model/plan.js'
import { Call, type Rules } from '../outcome.js'
import type { AnyRecord, Step } from '../row.js'
import { asRow, bindRows, type Database, ROWS, type SqlDataset } from './database.js'
import { addToStructs, NOTHING, type Shape, structureOf, widen } from './shape.js'
import { dropPadding, fromSql } from './values.js'

const MISSING_COLUMN =
  /Referenced column "?(?<plain>.+?)"? (?:was )?not found|(?:Table|Values list) "(?<table>.+?)" does not have a column named "(?<qualified>.+?)"|Column "(?<listed>.+?)" (?:does not exist on left side|in (?:EXCLUDE|REPLACE) list not found)/
const MISSING_ON_RIGHT = /Column "(.+?)" does not exist on right side/
const MISSING_KEY = /Could not find key "(.+?)" in struct/

class Query {
  private readonly text: string

  constructor(
    query: string,
    private readonly database: Database,
    readonly datasets: SqlDataset[],
  ) {
    this.text = `WITH input AS (${ROWS}) SELECT * FROM (\n${query}\n)`
  }

  /** A field that the query names and no record of the batch has is null, as it would be if just one record had it. */
  async run(rows: Fields[], shape: Shape, missing: (name: string) => void): Promise<Fields[]> {
    for (;;) {
      try {
        const reader = await this.database.connection.runAndReadAll(this.text, bindRows(rows, shape))
        const names = reader.deduplicatedColumnNames()
        return reader
          .convertRows(fromSql)
          .map(cells => Object.fromEntries(cells.map((cell, index) => [names[index], cell])))
      } catch (error) {
        const name = await this.supply(messageOf(error), shape)
        if (name === undefined) throw new Error(messageOf(error).replace(/\n+LINE \d+:[\s\S]*/, ''))
        missing(name)
      }
    }
  }

  /** Adds the column or nested field whose absence an error reports, and gives its name. */
  private async supply(message: string, shape: Shape): Promise<string | undefined> {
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

/** The query as one statement with no semicolon, and its syntax tree as JSON. Throws unless it is a single SELECT. */
async function parse(database: Database, query: string): Promise<{ statement: string; tree: string }> {
  const reader = await database.connection.runAndReadAll('SELECT json_serialize_sql($1::VARCHAR)', [query])
  const tree = String(reader.getRows()[0][0])
  const { error_message: fault, statements } = JSON.parse(tree)
  if (fault) throw new Error(/Only SELECT/.test(fault) ? 'it must be a SELECT' : fault)
  if (statements.length !== 1) throw new Error('it must be one statement')
  return { statement: query.replace(/;(\s|;|--[^\n']*)*$/, ''), tree }
}

export async function sqlStep(
  plan: StepPlan & { kind: 'sql' },
  database: Database,
  datasets: SqlDataset[],
  context: Context,
  rules: Rules,
): Promise<Step> {
  const emptyShape = (): Shape => widen(NOTHING, { _record: 0 })
  let query: Query
  let selectsAll: boolean
  try {
    const { statement, tree } = await parse(database, plan.query)
    selectsAll = tree.includes('"class":"STAR"')
    query = new Query(
      statement,
      database,
      datasets.filter(({ name }) => tree.toLowerCase().includes(`"table_name":"${name.toLowerCase()}"`)),
    )
    for (const dataset of query.datasets) await database.follow(dataset)
    // With no records there are no types, so only an unknown table or function is sure to be the query's fault.
    await query
      .run([], emptyShape(), () => {})
      .catch((error: Error) => {
        if (/^(Catalog|Parser|Permission) Error/.test(error.message)) throw error
      })
  } catch (error) {
    throw new Invalid([
      { where: plan.where, message: `the query cannot run: ${messageOf(error).split('\n').join(' ')}` },
    ])
  }

  const interrupt = (): void => database.connection.interrupt()
  const toResult = ({ _record, _key, ...value }: Fields, records: AnyRecord[], padded: unknown): OutputRecord => {
    if (_record === undefined || _record === null) return { value }
    const record = records[_record as number]
    if (!Number.isInteger(_record) || !record) throw new Error('_record must be passed on as it is')
    if (selectsAll) dropPadding(value, record.value, padded)
    return { ...record, value }
  }

  return {
    name: plan.name,
    uses: `the step "${plan.name}" is SQL`,
    async prepare() {
      for (const dataset of query.datasets) await database.follow(dataset)
    },
    async run(rows, pass, counts) {
      const call = new Call(rows, rules, pass)
      const table = call.records.map((record, _record) => asRow(record.value, { _record }))
      const shape = table.reduce<Shape>((all, row) => widen(all, row), NOTHING)
      const { signal } = context
      signal.addEventListener('abort', interrupt)
      try {
        const found = await query.run(table, shape, name =>
          pass.warn(`the step "${plan.name}" names "${name}", which no record of a batch had, so it was null`),
        )
        const place = (row: Fields): number => (typeof row._record === 'number' ? row._record : rows.length)
        const padded = structureOf(shape)
        const results = found.sort((a, b) => place(a) - place(b)).map(row => toResult(row, call.records, padded))
        return call.settle({ results }, counts)
      } finally {
        signal.removeEventListener('abort', interrupt)
      }
    },
  }
}
