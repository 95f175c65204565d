import { lenientJson } from '../../formats/json/stringify.js'
import type { RawRecord } from '../../model/chunk.js'
import { countsOf } from '../../model/piece.js'
import { type Pass, type Row, type Step, StepFailure } from '../contract/row.js'

/** The offset of the input that a preview shows a record as coming from. A window's result has none. */
export const previewedOffset = (raw: RawRecord | undefined): number | undefined =>
  raw?.carried ? raw.carried.previewed : raw?.due ? raw.due.parked?.record.offset : raw?.offset

function applySchema(step: Step, rows: Row[]): void {
  for (const row of rows) {
    try {
      if (!row.isTombstone) step.schema?.check(row.record.value)
    } catch (error) {
      throw new StepFailure(step.name, 'encode_failed', error, row.input)
    }
    row.takeSchema(step.schema, true)
  }
}

/** With `areResults`, the rows are what the first step has given, and it does not run on them. */
export async function runSteps(steps: Step[], input: Row[], pass: Pass, areResults = false): Promise<Row[]> {
  let rows = input
  for (const step of steps) {
    if (rows.length === 0) break
    const counts = countsOf(pass.counts, step.name)
    const started = performance.now()
    pass.enter(step.name)
    pass.actFor(rows)
    const hasRun = areResults && step === steps[0]
    if (!hasRun && step.half !== 'receiving' && !rows[0].input?.raw.carried?.timer) counts.in += rows.length
    try {
      if (!hasRun) rows = await step.run(rows, pass, counts)
    } catch (error) {
      throw error instanceof StepFailure ? error : new StepFailure(step.name, 'transform_threw', error)
    }
    // An input is dead-lettered whole, so its other results go no further.
    if (rows.some(row => row.input?.failure)) rows = rows.filter(row => !row.input?.failure)
    if (step.schema) applySchema(step, rows)
    counts.seconds += (performance.now() - started) / 1000
    if (step.half === 'sending') {
      for (const row of rows) if (row.shipment?.isCombined) counts.merged++
      break
    }
    counts.out += rows.length
    for (const row of pass.preview ? rows : []) {
      const value = lenientJson(row.record.value)
      pass.preview?.push({
        kind: 'step',
        step: step.name,
        offset: previewedOffset(row.input?.raw),
        value,
        before: row.previewed,
      })
      row.previewed = value
    }
  }
  return rows
}
