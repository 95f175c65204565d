import { Decimal } from '../../api/decimal.js'
import { sqlName } from '../../common/host/duckdb.js'
import { stringifyJson, withTextForNaN } from '../json/stringify.js'
import { isRoundedByDouble } from '../types/digits.js'
import type { Logical } from '../types/logical.js'
import { dateType, decimalType, timestampType, timeType, uuidType } from '../types/logical.js'
import {
  bytesOf,
  integer,
  isRecord,
  Mismatch,
  mapFields,
  realNumber,
  refuse,
  wellFormed,
  within,
} from '../types/mismatch.js'
import { asDecimal } from '../types/numbers.js'
import type { RecordType, ValueType } from '../types/value-type.js'
import { withoutNull } from '../types/value-type.js'
import { type NanosColumn, UNCHOSEN } from './instants.js'

/** For each type of value, a Parquet column, and the spelling of values as JSON that DuckDB reads into it exactly. */

export interface Column {
  /** DuckDB's type. */
  sql: string
  /** The type that the column's JSON is read as, before it is cast. */
  readAs: string
  /** The timestamp columns inside this column that may be in nanoseconds, in order. */
  nanos: NanosColumn[]
  /** Throws a Mismatch. The value is not null. */
  spell(value: unknown, depth: number): string
}

export const MAX_PRECISION = 38
const MAX_NESTING = 30
/** DuckDB's running time doubles with each level of nested lists. */
const MAX_LISTS = 12
const LAST_NANOS = 2n ** 63n - 1n
/** The first whole second. DuckDB overflows on the text of an earlier time. */
const FIRST_NANOS = -9_223_372_036_000_000_000n
const INTEGER_TYPES: Record<number, string> = { 8: 'TINYINT', 16: 'SMALLINT', 32: 'INTEGER', 64: 'BIGINT' }

const leaf = (sql: string, spell: Column['spell'], readAs = sql): Column => ({ sql, readAs, nanos: [], spell })
const quoted = (value: unknown): string => JSON.stringify(wellFormed(value))

/** The column for values that have no single Parquet type. */
const asJson = leaf(
  'JSON',
  value => {
    const json = stringifyJson(withTextForNaN(value))
    // DuckDB refuses the escape that JSON gives to half of a surrogate pair.
    if (json.includes('\\ud'))
      wellFormed(
        json.replace(/\\(?:u(d[\da-f]{3})|.)/g, (_, code) =>
          code ? String.fromCharCode(Number.parseInt(code, 16)) : ' ',
        ),
      )
    return JSON.stringify(json)
  },
  'VARCHAR',
)

/** DuckDB knows the first and last times, which pandas uses for open ranges, only as infinities. */
function nanosecondText(ticks: bigint, text: string): string {
  if (ticks === LAST_NANOS || ticks === -LAST_NANOS) return ticks < 0n ? '-infinity' : 'infinity'
  if (ticks < FIRST_NANOS || ticks > LAST_NANOS)
    throw new Mismatch('is outside the range of a time in nanoseconds, from 1677 to 2262')
  return text.replace('Z', '')
}

function asText(sql: string, logical: Logical): Column {
  return leaf(sql, value => {
    const wire = logical.toWire(value)
    const isTicks = typeof wire === 'bigint' || Number.isInteger(wire)
    const text = isTicks || (Buffer.isBuffer(wire) && wire !== value) ? logical.toPlain(wire) : undefined
    if (typeof text !== 'string' && !(text instanceof Decimal)) throw new Mismatch(`must be ${logical.expected}`)
    return `"${sql === 'TIMESTAMP_NS' ? nanosecondText(BigInt(wire as bigint), String(text)) : text}"`
  })
}

function spellFloat(value: unknown, bits: 32 | 64): string {
  const number = realNumber(value, bits)
  return `"${Object.is(number, -0) ? '-0.0' : number}"`
}

const ESCAPES = Array.from({ length: 256 }, (_, byte) =>
  /[\w ]/.test(String.fromCharCode(byte)) ? String.fromCharCode(byte) : `\\\\x${byte.toString(16).padStart(2, '0')}`,
)

function spellBytes(value: unknown): string {
  let text = '"'
  for (const byte of bytesOf(value) ?? refuse('bytes or base64', value)) text += ESCAPES[byte]
  return `${text}"`
}

const orNull = (column: Column, key: string | number, value: unknown, depth: number): string =>
  value === null || value === undefined ? 'null' : (within(key, column.spell, value, depth) as string)

const nanosUnder = (name: string | null, { nanos }: Column): NanosColumn[] =>
  nanos.map(each => (Array.isArray(each) ? [name, ...each] : each))

const holding = (inner: Column, wrap: (type: string) => string, spell: Column['spell']): Column => ({
  sql: wrap(inner.sql),
  readAs: wrap(inner.readAs),
  nanos: nanosUnder(null, inner),
  spell,
})

/** Whether DuckDB can have these as the names of columns. */
export const areColumnNames = (names: string[]): boolean =>
  names.length > 0 &&
  names.every(name => /^[^\0]+$/.test(name) && name.isWellFormed()) &&
  new Set(names.map(name => name.toLowerCase())).size === names.length

export function recordColumn(
  type: RecordType,
  above: ValueType[] = [],
  names = type.fields.map(field => field.name),
): Column {
  const fields = type.fields.map((field, at) => ({
    ...field,
    key: `${JSON.stringify(names[at])}:`,
    column: columnOf(field.type, [...above, type]),
  }))
  const known = new Set(fields.map(field => field.name))
  const struct = (part: 'sql' | 'readAs'): string =>
    `STRUCT(${fields.map(({ column }, at) => `${sqlName(names[at])} ${column[part]}`).join(', ')})`
  return {
    sql: struct('sql'),
    readAs: struct('readAs'),
    nanos: fields.flatMap(({ column }, at) => nanosUnder(names[at], column)),
    spell(value, depth) {
      if (!isRecord(value)) return refuse('a record', value)
      for (const name in value)
        if (!known.has(name) && value[name] !== undefined) throw new Mismatch('is not in the schema', [name])
      let text = ''
      for (const { name, key, column, fallback } of fields) {
        const field = Object.hasOwn(value, name) ? value[name] : undefined
        text += `${text ? ',' : '{'}${key}${orNull(column, name, field === undefined ? fallback : field, depth)}`
      }
      return `${text}}`
    },
  }
}

function columnOf(given: ValueType, above: ValueType[]): Column {
  const type = withoutNull(given)
  if (above.includes(type) || above.length > MAX_NESTING) return asJson
  if (above.filter(each => each.kind === 'list' || each.kind === 'map').length > MAX_LISTS) return asJson
  switch (type.kind) {
    case 'boolean':
      return leaf('BOOLEAN', value => (typeof value === 'boolean' ? String(value) : refuse('true or false', value)))
    case 'integer':
      return leaf(`${type.unsigned ? 'U' : ''}${INTEGER_TYPES[type.bits]}`, value =>
        String(integer(value, type.bits, type.unsigned)),
      )
    case 'float':
      return leaf(type.bits === 32 ? 'FLOAT' : 'DOUBLE', value => spellFloat(value, type.bits))
    case 'number':
      return leaf('DOUBLE', value => {
        if (isRoundedByDouble(value)) throw new Mismatch('has more digits than its DOUBLE column can hold')
        return spellFloat(value, 64)
      })
    case 'null':
    case 'string':
      return leaf('VARCHAR', value => quoted(value))
    case 'enum':
      return type.symbols.every(symbol => typeof symbol === 'string' || symbol === null)
        ? leaf('VARCHAR', value => quoted(typeof value === 'number' ? String(value) : value))
        : asJson
    case 'bytes':
      return leaf('BLOB', spellBytes, 'VARCHAR')
    case 'uuid':
      return asText('UUID', uuidType(true))
    case 'decimal': {
      const { precision = Number.POSITIVE_INFINITY, scale = 0 } = type
      if (precision > MAX_PRECISION || scale > precision)
        return leaf('VARCHAR', value => `"${asDecimal(value) ?? refuse('a decimal', value)}"`)
      const logical = decimalType(precision, scale)
      // The decimal is copied, since a decimal that was read with too many digits would otherwise pass the check.
      return asText(`DECIMAL(${precision}, ${scale})`, {
        ...logical,
        toWire: value => logical.toWire(asDecimal(value)),
      })
    }
    case 'date':
      return asText('DATE', dateType)
    case 'time':
      return asText(type.digits === 9 ? 'TIME_NS' : 'TIME', timeType(type.digits))
    case 'timestamp': {
      const { digits, zoned } = type
      return {
        ...asText(timestampSql(digits, zoned), timestampType(digits, zoned ? 'Z' : '')),
        readAs: 'VARCHAR',
        nanos: digits === 9 ? [zoned] : [],
      }
    }
    case 'instant':
      return { ...asText(UNCHOSEN, timestampType(9, 'Z')), readAs: 'VARCHAR', nanos: [[]] }
    case 'list': {
      const items = columnOf(type.items, [...above, type])
      return holding(
        items,
        inner => `${inner}[]`,
        (list, depth) =>
          Array.isArray(list)
            ? `[${Array.from(list, (item, at) => orNull(items, at, item, depth)).join()}]`
            : refuse('a list', list),
      )
    }
    case 'map': {
      const [keys, values] = [type.keys ?? { kind: 'string' as const }, type.values].map(each =>
        columnOf(each, [...above, type]),
      )
      const keyOf = (key: string): string =>
        type.keys ? `"${within(key, keys.spell, /^(0|-?[1-9]\d*)$/.test(key) ? BigInt(key) : key, 0)}"` : quoted(key)
      return holding(
        values,
        inner => `MAP(${keys.sql}, ${inner})`,
        (map, depth) => {
          const entries = Object.entries(mapFields(map))
          return `{${entries.map(([key, value]) => `${keyOf(key)}:${orNull(values, key, value, depth)}`).join()}}`
        },
      )
    }
    case 'record':
      return areColumnNames(type.fields.map(field => field.name)) ? recordColumn(type, above) : asJson
    default:
      return asJson
  }
}

function timestampSql(digits: number, zoned: boolean): string {
  if (digits === 9) return 'TIMESTAMP_NS'
  if (zoned) return 'TIMESTAMPTZ'
  return digits === 3 ? 'TIMESTAMP_MS' : 'TIMESTAMP'
}
