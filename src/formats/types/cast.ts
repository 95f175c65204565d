import { Decimal } from '../../api/decimal.js'
import { BadData } from '../../common/errors.js'
import { MAX_DEPTH } from '../../common/limits.js'
import { exactNumber, parseJson } from '../json/parse.js'
import { findFault } from '../json/scanner.js'
import { stringifyJson } from '../json/stringify.js'
import type { ValueType } from './value-type.js'

export const FIELD_TYPES = ['string', 'number', 'integer', 'decimal', 'boolean', 'date', 'timestamp', 'json'] as const
export type FieldType = (typeof FIELD_TYPES)[number]

/** A token is text that cannot be empty, such as an enum's symbol. */
export type CellType = FieldType | 'token'

const CELL_TYPES: Partial<Record<ValueType['kind'], CellType>> = {
  integer: 'integer',
  float: 'number',
  number: 'number',
  decimal: 'decimal',
  boolean: 'boolean',
  string: 'string',
  bytes: 'string',
  record: 'json',
  list: 'json',
  map: 'json',
}

/** How CSV cells become a record's fields. */
export function cellTypesOf(record: ValueType): [string, CellType][] {
  return (record.kind === 'record' ? record.fields : []).map(({ name, type }) => {
    const branches = type.kind === 'union' ? type.types.filter(branch => branch.kind !== 'null') : [type]
    // A union's branches that look alike are tagged, and a cell has no tag.
    const types = branches
      .map(branch => (branch.kind === 'record' && branch.isTag ? branch.fields[0].type : branch))
      .map(branch => CELL_TYPES[branch.kind] ?? 'token')
    if (types.length === 1) return [name, types[0]]
    return [name, types.includes('string') ? 'string' : 'token']
  })
}

const DATE = /^\d{4}-\d\d-\d\d$/
const TIMESTAMP = /^\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d)?$/

const isRealDay = (text: string): boolean => {
  const day = new Date(text.slice(0, 10))
  return !Number.isNaN(day.getTime()) && day.toISOString().startsWith(text.slice(0, 10))
}

function decimalOf(text: string, mark: string): Decimal | undefined {
  if (mark === ',' && text.includes('.')) return undefined
  const plain = text.replace(mark, '.')
  return /^[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?$/.test(plain) ? new Decimal(plain) : undefined
}

const numberOf = (text: string, mark: string): unknown => {
  const decimal = decimalOf(text, mark)
  return decimal && exactNumber(String(decimal))
}

/** Only a long text can exceed a limit. The text is a field, so its record counts as one level of nesting. */
const faultInLongJson = (text: string): string | undefined =>
  text.length >= 2 * MAX_DEPTH ? findFault(Buffer.from(text), 0, undefined, 1) : undefined

function jsonOf(text: string): unknown {
  if (faultInLongJson(text) !== undefined) return undefined
  try {
    return parseJson(text)
  } catch {
    return undefined
  }
}

function booleanOf(text: string): boolean | undefined {
  if (/^(true|1)$/i.test(text)) return true
  return /^(false|0)$/i.test(text) ? false : undefined
}

const MARK_ADVICE = 'a number with no grouping marks (csv.decimalMark sets the decimal mark)'

/** For each type, how a cell is read (undefined if it cannot be), and what was expected. Nothing is guessed. */
const READERS: Record<Exclude<FieldType, 'string'>, [(text: string, mark: string) => unknown, string]> = {
  number: [numberOf, MARK_ADVICE],
  decimal: [decimalOf, MARK_ADVICE],
  integer: [
    text => (/^[+-]?\d+$/.test(text) ? numberOf(text, '.') : undefined),
    'a whole number with no grouping marks',
  ],
  boolean: [booleanOf, 'true or false'],
  date: [text => (DATE.test(text) && isRealDay(text) ? text : undefined), 'a date such as 2024-01-31'],
  timestamp: [
    text =>
      TIMESTAMP.test(text) && isRealDay(text) && !Number.isNaN(Date.parse(text)) ? text.replace(' ', 'T') : undefined,
    'a time such as 2024-01-31T08:00:00Z',
  ],
  json: [jsonOf, 'JSON'],
}

/** A value as another type, by way of its text, or undefined if it does not convert exactly. Blank text becomes null. */
export function castTo(type: FieldType, value: unknown, decimalMark = '.'): unknown {
  const text = typeof value === 'string' ? value : stringifyJson(value)
  if (type === 'string') return text
  return text.trim() === '' ? null : READERS[type][0](text.trim(), decimalMark)
}

export function readCell(cell: string, column: string, type: CellType, decimalMark: string): unknown {
  if (type === 'token') return cell.trim() === '' ? null : cell
  const value = castTo(type, cell, decimalMark)
  if (value !== undefined || type === 'string') return value
  const advice = `column "${column}" must hold ${READERS[type][1]}`
  const fault = type === 'json' ? faultInLongJson(cell) : undefined
  if (fault !== undefined) throw new BadData(`${advice}, but ${fault}`, advice)
  throw new BadData(`${advice}, not ${JSON.stringify(cell.slice(0, 100))}`, advice)
}
