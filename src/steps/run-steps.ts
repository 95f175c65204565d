import { inspect } from 'node:util'
import { stringifyJson } from '../formats/json/stringify.js'
import { countsOf } from '../model/piece.js'
import { type Pass, type Row, StageFailure, type Step } from './row.js'

/** A value as JSON for a trace. One that JSON cannot hold may yet be mended by a later step, so it is only described. */
export function traceText(value: unknown): string {
  try {
    return stringifyJson(value)
  } catch {
    return JSON.stringify(inspect(value))
  }
}

function applySchema(step: Step, rows: Row[]): void {
  for (const row of rows) {
    try {
      if (row.record.value !== null || row.input?.wasNull) step.schema?.check(row.record.value)
    } catch (error) {
      throw new StageFailure(step.name, 'encode_failed', error, row.input)
    }
    row.schema = step.schema
    row.schemaIsDeclared = true
  }
}

export async function runSteps(steps: Step[], input: Row[], pass: Pass): Promise<Row[]> {
  let rows = input
  for (const step of steps) {
    if (rows.length === 0) break
    const counts = countsOf(pass.counts, step.name)
    const started = performance.now()
    pass.enter(step.name)
    pass.actFor(rows)
    counts.in += rows.length
    try {
      rows = await step.run(rows, pass, counts)
    } catch (error) {
      throw error instanceof StageFailure ? error : new StageFailure(step.name, 'transform_threw', error)
    }
    // An input is dead-lettered whole, so its other results go no further.
    if (rows.some(row => row.input?.failure)) rows = rows.filter(row => !row.input?.failure)
    if (step.schema) applySchema(step, rows)
    counts.out += rows.length
    counts.seconds += (performance.now() - started) / 1000
    for (const row of pass.trace ? rows : []) {
      const value = traceText(row.record.value)
      pass.trace?.push({ kind: 'step', step: step.name, offset: row.input?.raw.offset, value, before: row.traced })
      row.traced = value
    }
  }
  return rows
}
