/** The columns that a file has only in the names of its folders. */

import { readdir } from 'node:fs/promises'
import { dirname } from 'node:path'
import { partitionIn } from '../hive.js'
import { UnreadableFile } from '../reading/splitter.js'
import type { Schema } from '../schema.js'
import { type ValueType, withoutNull } from '../types/value-type.js'
import type { Leaf } from './as-avro.js'

export interface FolderColumn {
  name: string
  value: string | null
  /** DuckDB's type. */
  type: string
  leaf: Leaf
}

/** Matches only integers that would be written the same way again, so that a code such as 007 stays text. */
const WHOLE = /^(0|-?[1-9]\d{0,17})$/
const ANY = /^/

function declaredIn(reader: Schema | undefined, name: string): ValueType | undefined {
  const row = reader && withoutNull(reader.valueType)
  const field = row?.kind === 'record' ? row.fields.find(each => each.name === name) : undefined
  return field && withoutNull(field.type)
}

/** DuckDB's type, and the text that it takes with no loss. Its casts would round, or drop a time or an offset. */
function castFor(type: ValueType): [type: string, text: RegExp] {
  switch (type.kind) {
    case 'integer':
      return [type.bits > 32 ? 'BIGINT' : 'INTEGER', /^-?\d+$/]
    case 'float':
      return [type.bits > 32 ? 'DOUBLE' : 'FLOAT', ANY]
    case 'decimal':
      return [`DECIMAL(${type.precision}, ${type.scale ?? 0})`, new RegExp(`^-?\\d+(\\.\\d{0,${type.scale ?? 0}}0*)?$`)]
    case 'timestamp':
      return [
        type.digits > 6 ? 'TIMESTAMP_NS' : 'TIMESTAMPTZ',
        new RegExp(
          `^[\\d-]{10}([T ][\\d:]+(\\.\\d{1,${type.digits}}0*)?${type.zoned ? `(Z${type.digits > 6 ? '' : '|[+-][\\d:]+'})?` : ''})?$`,
        ),
      ]
    case 'date':
      return ['DATE', /^\d{4}-\d\d-\d\d$/]
    default:
      return [type.kind === 'boolean' ? 'BOOLEAN' : 'VARCHAR', ANY]
  }
}

export const notOfItsType = (name: string): UnreadableFile =>
  new UnreadableFile(`the value of "${name}" in its folder’s name is not of the type that the source’s schema gives`)

/** A column's values in all the folders at the same depth, so that every file gives the column the same type. */
async function valuesBeside(top: string, names: string[]): Promise<(string | null)[]> {
  const folders = await readdir(top, { withFileTypes: true }).catch(() => [])
  const [wanted, ...deeper] = names
  const own = folders.flatMap(each =>
    each.isDirectory() && (partitionIn(each.name)?.name ?? each.name) === wanted ? each.name : [],
  )
  if (deeper.length === 0) return own.map(folder => partitionIn(folder)?.value ?? null)
  const values: (string | null)[][] = []
  for (const folder of own) values.push(await valuesBeside(`${top}/${folder}`, deeper))
  return values.flat()
}

/** Inferred types, by directory and columns. A source keeps the types that it began with, for as long as they fit. */
const inferred = new Map<string, Promise<boolean>>()

/** `name` is the end of `path` that lies below the source's directory. A type comes from the `reader` schema, or else from the values. */
export async function folderColumnsOf(path: string, name: string, reader: Schema | undefined): Promise<FolderColumn[]> {
  const folders = name.split('/').slice(0, -1)
  const top = folders.reduce(above => dirname(above), dirname(path))
  const names = folders.map(folder => partitionIn(folder)?.name ?? folder)
  const areWhole = (depth: number): Promise<boolean> => {
    const key = JSON.stringify([top, names.slice(0, depth + 1)])
    const test = (values: (string | null)[]): boolean => values.every(value => value === null || WHOLE.test(value))
    if (!inferred.has(key)) inferred.set(key, valuesBeside(top, names.slice(0, depth + 1)).then(test))
    return inferred.get(key) as Promise<boolean>
  }
  const columns = new Map<string, FolderColumn>()
  for (const [depth, folder] of folders.entries()) {
    const found = partitionIn(folder)
    if (!found) continue
    const wanted = declaredIn(reader, found.name)
    const [declared, text = ANY] = wanted ? castFor(wanted) : []
    if (found.value !== null && !text.test(found.value)) throw notOfItsType(found.name)
    const type = declared ?? (WHOLE.test(found.value ?? '0') && (await areWhole(depth)) ? 'BIGINT' : 'VARCHAR')
    columns.set(found.name, {
      ...found,
      type,
      leaf: wanted?.kind === 'timestamp' ? wanted : { digits: 6, zoned: false },
    })
  }
  return [...columns.values()]
}
