import {
  type DuckDBType,
  DuckDBTypeId,
  type DuckDBValue,
  type DuckDBValueConverter,
  type Json,
  JsonDuckDBValueConverter,
} from '@duckdb/node-api'
import { hasFields } from '../../api/fields.js'
import { exactNumber, parseJson } from '../../formats/json/parse.js'
import { NO_FIELDS } from './shape.js'

/** A query's value as a transformer would give it: exact numbers, and times as ISO text. */
export function fromSql(value: DuckDBValue, type: DuckDBType): unknown {
  if (value === null) return null
  if (typeof value === 'bigint') return exactNumber(String(value))
  if (typeof value !== 'object') return type.alias === 'JSON' ? parseJson(String(value)) : value
  switch (type.typeId) {
    case DuckDBTypeId.DECIMAL:
      return exactNumber(String(value))
    case DuckDBTypeId.BLOB:
      return Buffer.from((value as { bytes: Uint8Array }).bytes)
    case DuckDBTypeId.TIMESTAMP:
    case DuckDBTypeId.TIMESTAMP_S:
    case DuckDBTypeId.TIMESTAMP_MS:
    case DuckDBTypeId.TIMESTAMP_NS:
      return String(value).replace(' ', 'T')
    case DuckDBTypeId.TIMESTAMP_TZ: {
      // The library would print the time in this machine's zone.
      const { micros } = value as { micros: bigint }
      const rest = ((micros % 1000n) + 1000n) % 1000n
      return new Date(Number((micros - rest) / 1000n))
        .toISOString()
        .replace('Z', rest ? `${String(rest).padStart(3, '0')}Z` : 'Z')
    }
    case DuckDBTypeId.STRUCT: {
      if (type.entryNames.includes('__proto__'))
        throw new Error('the query makes a struct with a field named "__proto__", whose value would be lost')
      const { entries } = value as { entries: Record<string, DuckDBValue> }
      return Object.fromEntries(
        type.entryNames.flatMap((name, index) =>
          name === NO_FIELDS ? [] : [[name, fromSql(entries[name], type.entryTypes[index])]],
        ),
      )
    }
    case DuckDBTypeId.MAP: {
      const { entries } = value as { entries: { key: DuckDBValue; value: DuckDBValue }[] }
      return Object.fromEntries(entries.map(entry => [String(entry.key), fromSql(entry.value, type.valueType)]))
    }
    case DuckDBTypeId.INTERVAL:
      return String(value)
    default:
      return JsonDuckDBValueConverter(value, type, fromSql as DuckDBValueConverter<Json>)
  }
}

/**
 * A table has a column for each field of any record, so a row has nulls for fields that only its neighbours had.
 * This takes them out again, so that a result does not depend on what shared its batch. `keepsNulls` spares the top level,
 * where the query has named each column.
 */
export function dropPadding(result: unknown, input: unknown, structure: unknown, keepsNulls = false): void {
  if (Array.isArray(structure)) dropPaddingInItems(result, input, structure[0])
  if (!hasFields(structure) || !hasFields(result) || !hasFields(input)) return
  for (const name of Object.keys(result)) {
    if (!Object.hasOwn(structure, name)) continue
    if (!keepsNulls && result[name] === null && !Object.hasOwn(input, name)) delete result[name]
    else dropPadding(result[name], input[name], structure[name])
  }
}

function dropPaddingInItems(result: unknown, input: unknown, structure: unknown): void {
  if (!Array.isArray(result) || !Array.isArray(input) || result.length !== input.length) return
  for (const [index, item] of result.entries()) dropPadding(item, input[index], structure)
}
