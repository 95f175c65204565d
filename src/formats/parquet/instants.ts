/**
 * No Parquet type holds every Protobuf Timestamp: 64 bits of nanoseconds reach only from 1677 to 2262. So the type of
 * such a column is chosen when its file is made, as the first of nanoseconds, microseconds and text that holds all of it.
 */

import { type Fields, getField } from '../../api/fields.js'
import { linesOf } from '../../common/text/whole-lines.js'

/** The way to a column in a row. Null stands for each item of a list or a map. */
export type ColumnPath = (string | null)[]

/** For a column that may be in nanoseconds: whether it has a zone, or else its path if its type is still to be chosen. */
export type NanosColumn = boolean | ColumnPath

/** Stands in a row's SQL type for a type that is still to be chosen. No column's name can hold this character. */
export const UNCHOSEN = '\0'

/** Times are spelt in UTC with nine digits, so they sort as text. DuckDB takes the very last nanosecond for infinity. */
const [FIRST, LAST] = ['1677-09-21T00:12:44.000000000Z', '2262-04-11T23:47:16.854775806Z']
const MAY_BE_FAR = /"(?!1[7-9]|2[01])\d{4}-\d\d-\d\dT/

function timesAt(value: unknown, [name, ...rest]: ColumnPath): string[] {
  if (value === null || value === undefined) return []
  if (name === undefined) return [value as string]
  const parts = name === null ? Object.values(value as Fields) : [getField(value, [name])]
  return parts.flatMap(part => timesAt(part, rest))
}

/** The columns that have a time which passes a test. Only lines that match `sign` are looked into. */
async function columnsWith(
  rowsFile: string,
  paths: ColumnPath[],
  sign: RegExp,
  test: (time: string) => boolean,
): Promise<ColumnPath[]> {
  if (paths.length === 0) return []
  const left = new Set(paths)
  for await (const line of linesOf(rowsFile)) {
    if (!sign.test(line)) continue
    const { row } = JSON.parse(line)
    for (const path of left) if (timesAt(row, path).some(test)) left.delete(path)
    if (left.size === 0) break
  }
  return paths.filter(path => !left.has(path))
}

/** Gives the whole SQL type, and for each column that is in nanoseconds whether it has a zone. */
export async function chooseInstantTypes(
  rowsFile: string,
  sql: string,
  nanos: NanosColumn[],
): Promise<{ sql: string; zoned: boolean[] }> {
  const paths = nanos.filter(each => Array.isArray(each))
  const far = await columnsWith(rowsFile, paths, MAY_BE_FAR, time => time < FIRST || time > LAST)
  const alsoFine = await columnsWith(rowsFile, far, /(?<!000)Z"/, time => !time.endsWith('000Z'))
  const types = paths.map(path => {
    if (alsoFine.includes(path)) return 'VARCHAR'
    return far.includes(path) ? 'TIMESTAMPTZ' : 'TIMESTAMP_NS'
  })
  return {
    sql: sql.replaceAll(UNCHOSEN, () => types.shift() as string),
    zoned: nanos.filter(each => !far.includes(each as ColumnPath)).map(Boolean),
  }
}
