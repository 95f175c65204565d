/** For each of DuckDB's types, an Avro type and a function that writes values as that Avro type. */

import { type DuckDBType, DuckDBTypeId as Id } from '@duckdb/node-api'
import type { WriteTap } from '../avro/taps.js'
import { ORIGINAL_TYPE } from '../avro/types.js'
import { UnreadableFile } from '../reading/splitter.js'
import { narrow, signedBytes } from '../types/numbers.js'

/** A column that holds values, and not other columns, as the file describes it. DuckDB's own type tells less. */
export interface Leaf {
  digits: number
  zoned: boolean
  isTimestamp?: boolean
}

interface Column {
  avro: unknown
  // biome-ignore lint/suspicious/noExplicitAny: each type has a value class of its own
  write(value: any, tap: WriteTap): void
}

const UNITS: Record<number, string> = { 3: 'millis', 6: 'micros', 9: 'nanos' }
const INTEGERS: Partial<Record<Id, string>> = {
  [Id.TINYINT]: 'int8',
  [Id.SMALLINT]: 'int16',
  [Id.INTEGER]: 'int32',
  [Id.BIGINT]: 'int64',
  [Id.UTINYINT]: 'uint8',
  [Id.USMALLINT]: 'uint16',
  [Id.UINTEGER]: 'uint32',
  [Id.UBIGINT]: 'uint64',
}

const writeSigned = (value: bigint, tap: WriteTap): void => tap.writeBytes(signedBytes(value) as Buffer)
const asText: Column = { avro: 'string', write: (value, tap) => tap.writeString(String(value)) }

function integers(name: string): Column {
  if (name === 'uint64')
    return {
      avro: { type: 'bytes', logicalType: 'decimal', precision: 20, scale: 0, [ORIGINAL_TYPE]: name },
      write: writeSigned,
    }
  const type = name === 'int64' || name === 'uint32' ? 'long' : 'int'
  return {
    avro: name === 'int32' || name === 'int64' ? type : { type, [ORIGINAL_TYPE]: name },
    write: (value, tap) => tap.writeLong(typeof value === 'bigint' ? narrow(value) : value),
  }
}

/** DuckDB gives milliseconds as microseconds. */
const ticks = (type: string, logicalType: string, digits: number): Column => ({
  avro: { type, logicalType },
  write: ({ micros, nanos }, tap) => tap.writeLong(narrow(nanos ?? (digits === 3 ? micros / 1000n : micros))),
})

function leafColumn(type: DuckDBType, { digits, zoned }: Leaf): Column {
  const name = INTEGERS[type.typeId]
  if (name) return integers(name)
  switch (type.typeId) {
    case Id.BOOLEAN:
      return { avro: 'boolean', write: (value, tap) => tap.writeBoolean(value) }
    case Id.FLOAT:
      return { avro: 'float', write: (value, tap) => tap.writeFloat(value) }
    case Id.DOUBLE:
      return { avro: 'double', write: (value, tap) => tap.writeDouble(value) }
    case Id.BLOB:
    case Id.GEOMETRY:
      return { avro: 'bytes', write: ({ bytes }, tap) => tap.writeBytes(bytes) }
    case Id.DECIMAL:
      return {
        avro: { type: 'bytes', logicalType: 'decimal', precision: type.width, scale: type.scale },
        write: ({ value }, tap) => writeSigned(value, tap),
      }
    case Id.UUID:
      return { ...asText, avro: { type: 'string', logicalType: 'uuid' } }
    case Id.DATE:
      return { avro: { type: 'int', logicalType: 'date' }, write: ({ days }, tap) => tap.writeInt(days) }
    case Id.TIME:
    case Id.TIME_TZ:
      return ticks(digits === 3 ? 'int' : 'long', `time-${digits === 3 ? 'millis' : 'micros'}`, digits)
    case Id.TIME_NS:
      return ticks('long', 'time-nanos', 9)
    case Id.TIMESTAMP:
    case Id.TIMESTAMP_TZ:
    case Id.TIMESTAMP_NS:
      return ticks('long', `${zoned ? '' : 'local-'}timestamp-${UNITS[digits]}`, digits)
    case Id.VARCHAR:
    case Id.ENUM:
    case Id.INTERVAL:
    case Id.SQLNULL:
      return asText
    default:
      throw new UnreadableFile(`it has a column of the type ${type}, which cannot be read`)
  }
}

function nullable({ avro, write }: Column): Column {
  return {
    avro: ['null', avro],
    write(value, tap) {
      tap.writeInt(value === null ? 0 : 1)
      if (value !== null) write(value, tap)
    },
  }
}

function repeated<Item>(items: readonly Item[], tap: WriteTap, write: (item: Item, tap: WriteTap) => void): void {
  if (items.length > 0) tap.writeInt(items.length)
  for (const item of items) write(item, tap)
  tap.writeInt(0)
}

/** `leaves` are in the file's order, and are used up. */
export function rowAsAvro(
  names: readonly string[],
  types: readonly DuckDBType[],
  leaves: Leaf[],
): { avro: unknown; fields: Column[] } {
  let records = 0
  const record = (names: readonly string[], types: readonly DuckDBType[]): { avro: unknown; fields: Column[] } => {
    const name = records++ === 0 ? 'Row' : `Row${records}`
    const fields = types.map(type => nullable(column(type)))
    return {
      fields,
      avro: {
        type: 'record',
        name,
        fields: fields.map(({ avro }, at) => ({ name: names[at], type: avro, default: null })),
      },
    }
  }
  const column = (type: DuckDBType): Column => {
    if (type.typeId === Id.STRUCT) {
      // DuckDB's library would lose the value of a field with this name.
      if (type.entryNames.includes('__proto__'))
        throw new UnreadableFile('it has a nested field named "__proto__", which cannot be read')
      const { avro, fields } = record(type.entryNames, type.entryTypes)
      return {
        avro,
        write({ entries }, tap) {
          for (const [at, name] of type.entryNames.entries()) fields[at].write(entries[name], tap)
        },
      }
    }
    if (type.typeId === Id.LIST) {
      const items = nullable(column(type.valueType))
      return {
        avro: { type: 'array', items: items.avro },
        write: (list, tap) => repeated(list.items, tap, items.write),
      }
    }
    if (type.typeId !== Id.MAP) return leafColumn(type, leaves.shift() ?? { digits: 6, zoned: false })
    column(type.keyType)
    const values = nullable(column(type.valueType))
    return {
      avro: { type: 'map', values: values.avro, [ORIGINAL_TYPE]: INTEGERS[type.keyType.typeId] },
      write: (map, tap) =>
        repeated<{ key: unknown; value: unknown }>(map.entries, tap, ({ key, value }) => {
          tap.writeString(String(key))
          values.write(value, tap)
        }),
    }
  }
  return record(names, types)
}
