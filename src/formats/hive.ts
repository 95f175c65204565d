/** Folders named `name=value`, as Hive, Spark and Arrow keep a table's partitions. */

import { isUtf8 } from 'node:buffer'
import { unescape as decodeLeniently } from 'node:querystring'
import { Decimal } from '../api/decimal.js'
import { BadData } from '../common/errors.js'
import { kindOf } from './types/mismatch.js'

/** Stands for null, and for empty text. */
const NO_VALUE = '__HIVE_DEFAULT_PARTITION__'
/** What Hive escapes. On Windows it also escapes what no file's name may hold there. */
// biome-ignore lint/suspicious/noControlCharactersInRegex: they are what is escaped
const SPECIAL = /[\0-\x1f\x7f"#%'*/:=?\\{[\]^]/g
const SPECIAL_ON_WINDOWS = /[ <>|]|\.$/g
const MAX_NAME_BYTES = 255
export const MAX_PARTITION_COLUMNS = 10

const percent = (char: string): string => `%${char.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`

function textOf(value: unknown): string | undefined {
  if (value instanceof Date) return value.toJSON() ?? undefined
  if (Buffer.isBuffer(value)) return isUtf8(value) ? value.toString() : undefined
  const isScalar = ['string', 'number', 'bigint', 'boolean'].includes(typeof value) || value instanceof Decimal
  return isScalar && String(value).isWellFormed() ? String(value) : undefined
}

/** A folder's name starts with the column's name and holds no separator, so no value can lead out of the directory. */
export function folderFor(name: string, value: unknown): string {
  const refuse = (fault: string): BadData => new BadData(`partitionBy.${name} ${fault}`, `partitionBy.${name} ${fault}`)
  const text = textOf(value ?? '')
  if (text === undefined)
    throw refuse(
      `gives a value of type ${kindOf(value)} that cannot name a folder. It must be valid text, a number, a boolean, a date or null.`,
    )
  const escaped = text.replace(SPECIAL, percent).replace(NO_VALUE, percent('_') + NO_VALUE.slice(1))
  const folder = `${name}=${(process.platform === 'win32' ? escaped.replace(SPECIAL_ON_WINDOWS, percent) : escaped) || NO_VALUE}`
  if (Buffer.byteLength(folder) > MAX_NAME_BYTES)
    throw refuse(`gives a value that is too long, since a folder’s name may have ${MAX_NAME_BYTES} bytes`)
  return folder
}

/** Undefined for a folder that is not named `name=value`. */
export function partitionIn(folder: string): { name: string; value: string | null } | undefined {
  const [, name, value] = /^([^=]+)=(.*)$/s.exec(folder) ?? []
  if (name === undefined) return undefined
  return { name: decodeLeniently(name), value: value === NO_VALUE ? null : decodeLeniently(value) }
}
