import { type Fields, getField } from '../../api/fields.js'
import type { Context, OutputRecord } from '../../api/types.js'
import { Invalid, messageOf } from '../../common/errors.js'
import type { StepPlan } from '../contract/kind.js'
import type { AnyRecord, Step } from '../contract/row.js'
import { Call, type Rules } from '../runtime/outcome.js'
import { asRow, type Database, type SqlDataset } from './database.js'
import { Query } from './query.js'
import { type InferredType, mixedPaths, shapeAt, shapeOf, structureOf } from './shape.js'
import { dropPadding } from './values.js'

const DATASET_KEY = /^_key([_:]\d+)?$/

/**
 * A field that is text in one record and a number in another would be JSON in both, and behave as neither. So if the
 * query names such a field, the batch is split by the field's type, or by its nested names if those clash.
 * The batch is also split by the fields that would take a name from one of the query's other columns.
 */
function parted(rows: Fields[], query: Query): [Fields[], InferredType][] {
  const shape = shapeOf(rows)
  const mixed = query.namedAmong(mixedPaths(shape))
  const rivals = query.rivalsIn(shape)
  if (mixed.length + rivals.length === 0) return [[rows, shape]]
  const parts = new Map<string, Fields[]>()
  for (const row of rows) {
    const own = mixed.length > 0 ? shapeOf([row]) : undefined
    const kindAt = (path: string[]): string => {
      const found = shapeAt(own, path)
      return found.kind === 'struct' && shapeAt(shape, path).kind === 'struct'
        ? [...found.fields.keys()].join()
        : found.kind
    }
    const kinds = JSON.stringify([mixed.map(kindAt), rivals.map(name => Object.hasOwn(row, name))])
    if (!parts.get(kinds)?.push(row)) parts.set(kinds, [row])
  }
  return parts.size === 1 ? [[rows, shape]] : [...parts.values()].flatMap(part => parted(part, query))
}

/** Removes the `_key` columns that a join with a dataset has added, unless the input has a field of that name. */
function dropDatasetKeys(result: Fields, input: unknown): void {
  for (const name of Object.keys(result))
    if (DATASET_KEY.test(name) && getField(input, [name]) === undefined) delete result[name]
}

function resultOf({ _record, ...value }: Fields, records: AnyRecord[], structure: unknown, query: Query): OutputRecord {
  const record: AnyRecord | undefined = records[_record as number]
  if (query.datasets.length > 0) dropDatasetKeys(value, record?.value)
  if (_record === undefined || _record === null) return { value }
  if (!Number.isInteger(_record) || !record)
    throw new Error('the query changed _record, which links each result to its input record. Select it unchanged.')
  dropPadding(value, record.value, structure, !query.selectsAll)
  return { ...record, value }
}

export async function sqlStep(
  plan: StepPlan & { query: string },
  database: Database,
  datasets: SqlDataset[],
  context: Context,
  rules: Rules,
): Promise<Step> {
  const query = await Query.prepare(plan.query, database, datasets).catch(error => {
    throw new Invalid([
      { where: plan.where, message: `the query cannot run: ${messageOf(error).split('\n').join(' ')}` },
    ])
  })
  const interrupt = (): void => database.connection.interrupt()
  return {
    name: plan.name,
    uses: `the step "${plan.name}" is SQL`,
    prepare: () => query.refresh(),
    async run(rows, pass, counts) {
      const call = new Call(rows, rules, pass)
      const missing = (name: string): void =>
        pass.warn(`the step "${plan.name}" names "${name}", which no record of a batch had, so it was null`)
      for (const column of query.mixedDatasetColumns())
        pass.warn(`the step "${plan.name}" sees ${column} as JSON, since the dataset’s rows differ in its type`)
      const found: { place: number; result: OutputRecord }[] = []
      const { signal } = context
      signal.addEventListener('abort', interrupt)
      try {
        for (const [part, shape] of parted(
          call.records.map((record, _record) => asRow(record.value, { _record })),
          query,
        )) {
          const answer = await query.run(part, shape, missing)
          const structure = structureOf(shape)
          for (const row of answer)
            found.push({
              place: Number(row._record ?? rows.length),
              result: resultOf(row, call.records, structure, query),
            })
        }
      } finally {
        signal.removeEventListener('abort', interrupt)
      }
      return call.settle({ results: found.sort((a, b) => a.place - b.place).map(each => each.result) }, counts)
    },
  }
}
