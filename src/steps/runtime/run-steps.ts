import { lenientJson } from '../../formats/json/stringify.js'
import type { Content } from '../../model/content.js'
import { envelopeOf } from '../../model/content.js'
import type { PreviewEvent } from '../../model/piece.js'
import { countsOf } from '../../model/piece.js'
import type { RawRecord } from '../../model/raw-record.js'
import type { Pass, Row, Step } from '../contract/row.js'
import { StepFailure } from '../contract/row.js'

/** The offset of the input that a preview shows a record as coming from. A window's result has none. */
export function previewedOffset(raw: RawRecord | undefined): number | undefined {
  if (raw?.content.kind !== 'source') return raw && envelopeOf(raw.content)?.previewed
  return raw.arrival.kind === 'retry' ? raw.arrival.record.offset : raw.offset
}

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

function notePreviews(step: Step, rows: Row[], preview: PreviewEvent[]): void {
  for (const row of rows) {
    const value = lenientJson(row.record.value)
    preview.push({
      kind: 'step',
      step: step.name,
      offset: previewedOffset(row.input?.raw),
      value,
      before: row.previewed,
    })
    row.previewed = value
  }
}

export const hasFailed = (row: Row): boolean => row.input?.failure !== undefined

/** Checks, counts and previews the rows that a step has given. */
export function takeResults(step: Step, given: Row[], pass: Pass): Row[] {
  // An input is a dead letter as a whole, so its other results go no further.
  const rows = given.some(hasFailed) ? given.filter(row => !hasFailed(row)) : given
  if (step.role === 'sender') return rows
  if (step.schema) applySchema(step, rows)
  countsOf(pass.counts, step.name).out += rows.length
  if (pass.preview) notePreviews(step, rows, pass.preview)
  return rows
}

/** Whether rows count as a step's input. A grouping step counts them in its sender, and a timer is no input to its own step. */
export function countsAsInput({ name, role }: Pick<Step, 'name' | 'role'>, content: Content | undefined): boolean {
  return role !== 'receiver' && !(content?.kind === 'timer' && content.step === name)
}

export async function runStep(step: Step, rows: Row[], pass: Pass): Promise<Row[]> {
  const counts = countsOf(pass.counts, step.name)
  const started = performance.now()
  pass.enter(step.name)
  pass.actFor(rows)
  if (countsAsInput(step, rows[0].input?.raw.content)) counts.in += rows.length
  try {
    return takeResults(step, await step.run(rows, pass, counts), pass)
  } catch (error) {
    throw error instanceof StepFailure ? error : new StepFailure(step.name, 'transform_threw', error)
  } finally {
    counts.seconds += (performance.now() - started) / 1000
  }
}

export async function runSteps(steps: Step[], input: Row[], pass: Pass): Promise<Row[]> {
  let rows = input
  for (const step of steps) if (rows.length > 0) rows = await runStep(step, rows, pass)
  return rows
}
