import { inspect } from 'node:util'
import { Decimal } from '../../api/decimal.js'
import { type Fields, hasFields } from '../../api/fields.js'
import { renderTable } from './table.js'

/** A value as a table shows it. */
export function cellText(value: unknown): string {
  if (value === undefined) return ''
  if (typeof value !== 'object' || value instanceof Decimal) return String(value)
  return inspect(value, { breakLength: Number.POSITIVE_INFINITY, compact: true, depth: 4 })
}

/** A value's cells by column. A value that has no fields goes in a column named `value`. */
export const cellsOf = (value: unknown): Map<string, unknown> =>
  new Map(Object.entries(hasFields(value) ? value : ({ value } as Fields)))

/** Prints the values of some records as an aligned table. */
export function show(records: readonly { value: unknown }[]): void {
  const rows = records.map(record => cellsOf(record.value))
  const columns = [...new Set(rows.flatMap(row => [...row.keys()]))]
  const cells = rows.map(row => columns.map(column => cellText(row.get(column))))
  process.stdout.write(`${rows.length === 0 ? '(no records)' : renderTable(columns, cells)}\n`)
}
