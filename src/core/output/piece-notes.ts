import { lenientJson } from '../../formats/json/stringify.js'
import { placeOf } from '../../model/origin.js'
import type { Failure, PreviewEvent, TableWrite, Tally } from '../../model/piece.js'
import { addCounts, addLateness, DEFAULT_SINK, emptyTally, SOURCE_STEP, tableStep } from '../../model/piece.js'
import type { RawRecord } from '../../model/raw-record.js'
import type { Row } from '../../steps/contract/row.js'
import { previewedOffset } from '../../steps/runtime/run-steps.js'
import type { AttemptResult } from '../engine/attempt.js'
import { addMetric } from '../engine/context.js'
import { endSpan } from '../engine/record-spans.js'
import type { Written } from './sinks.js'

const MAX_WARNINGS = 1000

function textOf(field: unknown): string | null {
  if (field === null) return null
  return Buffer.isBuffer(field) || typeof field === 'string' ? field.toString() : lenientJson(field)
}

function previewOf({ record, input, topic, sink = DEFAULT_SINK }: Row): PreviewEvent {
  const headers = record.headers.map(({ key, value }): [string, string | null] => [key, textOf(value)])
  return {
    kind: 'output',
    offset: previewedOffset(input?.raw),
    sink,
    topic,
    key: textOf(record.key),
    headers,
    value: lenientJson(record.value),
  }
}

/** All that a piece says besides its bytes: its counts, its warnings and its preview. */
export class PieceNotes {
  readonly tally: Tally
  readonly warnings: string[] = []
  preview: PreviewEvent[] = []
  /** The steps and encoders that have completed a record. */
  readonly completed = new Set<string>()

  /** `warned` outlasts the piece, so that a worker gives each warning once. */
  constructor(
    private readonly stage: string,
    private readonly warned: Set<string>,
  ) {
    this.tally = emptyTally(stage)
  }

  addAttempt(result: AttemptResult, results: Row[], writes: TableWrite[]): void {
    const { tally, completed } = this
    addLateness(tally, result.lateness)
    addCounts(tally.steps, result.counts)
    tally.skipped += result.skipped
    tally.hasTime ||= result.hasTime
    for (const table of new Set(writes.map(([name]) => name))) completed.add(tableStep(table))
    for (const [step, { in: entered, failed }] of result.counts) if (entered > 0 && failed === 0) completed.add(step)
    for (const id of result.matchedPaths) tally.matchedPaths.add(id)
    for (const warning of result.warnings) this.warn(warning)
    for (const [name, { kind, values }] of result.metrics)
      for (const value of values) addMetric(tally.metrics, name, kind, value)
    if (result.preview) this.preview = this.preview.concat(result.preview, results.map(previewOf))
    this.addInputs(result)
  }

  addResults(sink: string, { writer, count, oldest }: Written): void {
    for (const warning of [writer.warningOfAge(Date.now() - oldest), ...writer.caveats]) if (warning) this.warn(warning)
    this.tally.sinks.set(sink, (this.tally.sinks.get(sink) ?? 0) + count)
    this.completed.add(writer.step)
  }

  /** `event` is given in a dry run, which shows each dead letter in place of a warning. */
  addDeadLetter({ step, code, hint }: Failure, raw: RawRecord, event: PreviewEvent | undefined): void {
    const counted = this.tally.deadLetters.find(each => each.step === step && each.code === code)
    if (counted) counted.count++
    else this.tally.deadLetters.push({ step, code, count: 1, first: placeOf(raw) })
    if (event) this.preview.push(event)
    else if (hint && !counted) this.warn(`dead letters at "${step}" (${code}): ${hint}`)
  }

  /** A record counts as input once: when it is first read from its source, or from the dead letters. */
  private addInputs({ raws, failures }: AttemptResult): void {
    const { tally } = this
    tally.offsets = [tally.offsets?.[0] ?? raws[0].offset, raws[raws.length - 1].offset]
    let hasDecoded = false
    for (let index = 0; index < raws.length; index++) {
      const raw = raws[index]
      const { content, arrival } = raw
      const failure = failures.size > 0 ? failures.get(index) : undefined
      if (arrival.kind === 'replayed' || (arrival.kind === 'read' && content.kind === 'source')) this.addInput(raw)
      if (raw.span) (tally.spans ??= []).push(endSpan(raw, this.stage, failure))
      hasDecoded ||= content.kind !== 'kept-letter' && failure?.step !== SOURCE_STEP
    }
    if (hasDecoded) this.completed.add(SOURCE_STEP)
  }

  private addInput({ valueStart, valueEnd, timestamp }: RawRecord): void {
    const { tally } = this
    tally.records++
    if (valueStart >= 0) tally.bytesIn += valueEnd - valueStart
    if (timestamp < tally.timestamp && timestamp >= 0) tally.timestamp = timestamp
  }

  private warn(message: string): void {
    if (this.warned.has(message) || this.warned.size > MAX_WARNINGS) return
    this.warned.add(message)
    this.warnings.push(message)
  }
}
