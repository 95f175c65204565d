/** The built-in aggregates. Each total is JSON, is null until it has a value, and does not depend on the order of merging. */

import { Decimal } from '../../api/decimal.js'
import { reject } from '../../api/reject.js'
import { packValue, unpackValue } from '../../formats/json/exact.js'
import type { Stamp } from '../../model/time.js'
import { orderOf, type Row } from '../contract/row.js'
import { shortened } from '../contract/state.js'
import { groupOf } from '../grouping/key.js'
import { add, compare, meanOf, type Sum, sumOfOne, valueOfSum } from './sum.js'

/** A longer number would make every later addition slow. */
const MAX_DIGITS = 1000

export interface Aggregate<Total = unknown> {
  /** The total of one value, which is not null. Rejects the record if the value is unsuitable. */
  of(value: unknown, row: Row, field: string): Total
  /** `b` is the later total. `a` may be changed in place. */
  merge(a: Total, b: Total): Total
  result(total: Total): unknown
}

function describeNonNumber(value: unknown): string {
  if (typeof value === 'string')
    return 'text. Convert it, and give null for what is empty or missing, which Number would make 0: (value.x ?? "") === "" ? null : Number(value.x)'
  return typeof value === 'number' ? String(value) : `a value of type ${typeof value}`
}

function numeric(value: unknown, _row: Row, field: string): Sum {
  if (Number.isFinite(value)) return sumOfOne(value as number)
  if (typeof value !== 'bigint' && !(value instanceof Decimal))
    reject(`the aggregate "${field}" needs a number, but was given ${describeNonNumber(value)}.`)
  const [digits, exponent = 0] = String(value).split(/e/i)
  if (digits.length + Math.abs(Number(exponent)) > MAX_DIGITS)
    reject(`the aggregate "${field}" takes numbers of up to ${MAX_DIGITS} digits.`)
  return sumOfOne(value as bigint | Decimal)
}

type Placed = [time: number, order: string, packed: string]

const placed = (value: unknown, row: Row): Placed => [(row.stamp as Stamp).time, orderOf(row), packValue(value)]
const isBefore = (a: Placed, b: Placed): boolean => a[0] < b[0] || (a[0] === b[0] && a[1] < b[1])

const define = <Total>(aggregate: Aggregate<Total>): Aggregate => aggregate as Aggregate

export const AGGREGATES = {
  count: define<number>({ of: () => 1, merge: (a, b) => a + b, result: count => count }),
  sum: define<Sum>({ of: numeric, merge: add, result: valueOfSum }),
  mean: define<[Sum, number]>({
    of: (...given) => [numeric(...given), 1],
    merge: (a, b) => [add(a[0], b[0]), a[1] + b[1]],
    result: total => meanOf(...total),
  }),
  min: define<Sum>({ of: numeric, merge: (a, b) => (compare(b, a) < 0 ? b : a), result: valueOfSum }),
  max: define<Sum>({ of: numeric, merge: (a, b) => (compare(b, a) > 0 ? b : a), result: valueOfSum }),
  first: define<Placed>({
    of: placed,
    merge: (a, b) => (isBefore(b, a) ? b : a),
    result: total => unpackValue(total[2]),
  }),
  last: define<Placed>({
    of: placed,
    merge: (a, b) => (isBefore(b, a) ? a : b),
    result: total => unpackValue(total[2]),
  }),
  /** The total lists its members only until it reaches a window, which stores each under its own key, and counts them. */
  distinct: define<string[]>({
    of: value => [shortened(groupOf(value) as string)],
    merge(a, b) {
      for (const member of b) if (a.at(-1) !== member) a.push(member)
      return a
    },
    result: count => count,
  }),
}

export type AggregateName = keyof typeof AGGREGATES

export function mergeTotal(aggregate: Aggregate, a: unknown, b: unknown): unknown {
  if (a === null) return b
  return b === null ? a : aggregate.merge(a, b)
}
