/** What the steps that run an expression on each row have in common. */

import { Decimal } from '../../api/decimal.js'
import { copyAlong, removeField, setField } from '../../api/fields.js'
import { Rejection, reject } from '../../api/reject.js'
import type { StepCounts } from '../../model/piece.js'
import { type AnyRecord, type Pass, type Row, type Step, StepFailure } from '../contract/row.js'
import type { Expression } from './expression.js'

export type Evaluate = (record: AnyRecord) => unknown

export function evaluator({ code }: Expression): Evaluate {
  const body = `'use strict'; return ({ value, key, headers, origin }) => (${code}\n)`
  return new Function('reject', 'Decimal', body)(reject, Decimal)
}

export function usesOf(step: string, expressions: Expression[], written: (readonly string[])[] = []): Step['uses'] {
  if (expressions.some(expression => !expression.fields))
    return `an expression in the step "${step}" uses the whole value`
  const read = expressions.flatMap(expression => expression.fields ?? [])
  return [...read.map(path => ({ path, read: true })), ...written.map(path => ({ path, read: false }))]
}

/** Deals with what one row's expression or change has thrown. */
export function blame(error: unknown, row: Row, step: string, pass: Pass, counts: StepCounts): void {
  if (!(error instanceof Rejection)) throw new StepFailure(step, 'transform_threw', error, row.input)
  if (!row.input?.failure) counts.rejected++
  pass.reject(row, step, error.reason)
}

/** A step that keeps the rows for which `visit` gives true. */
export function eachRow(name: string, uses: Step['uses'], visit: (row: Row, pass: Pass) => boolean): Step {
  return {
    name,
    uses,
    isPerRecord: true,
    run(rows, pass, counts) {
      const kept: Row[] = []
      for (const row of rows) {
        try {
          if (visit(row, pass)) kept.push(row)
          else counts.dropped++
        } catch (error) {
          blame(error, row, name, pass, counts)
        }
      }
      return kept
    },
  }
}

/** The row's value, made safe to change along a path. */
function writable(row: Row, path: readonly string[]): unknown {
  if (row.shared) row.record.value = copyAlong(row.record.value, path)
  return row.record.value
}

export function assigning(name: string, uses: Step['uses'], fields: [readonly string[], Evaluate][]): Step {
  return eachRow(name, uses, row => {
    if (row.isTombstone) return true
    for (const [path, evaluate] of fields) {
      const field = evaluate(row.record)
      // An object may stand in two places: at both ends of a copy, or as a constant in every record.
      row.shared ||= typeof field === 'object'
      if (field === undefined) removeField(writable(row, path), path)
      else setField(writable(row, path), path, field)
    }
    return true
  })
}
