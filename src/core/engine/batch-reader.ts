import { Outage } from '../../common/errors.js'
import { hasByteKeys, mainTimeOf } from '../../config/plan/plan.js'
import { groupingOf } from '../../config/plan/stage.js'
import { lenientJson } from '../../formats/json/stringify.js'
import { envelopeOf } from '../../model/content.js'
import type { Failure, PreviewEvent } from '../../model/piece.js'
import { SOURCE_STEP } from '../../model/piece.js'
import type { RawRecord } from '../../model/raw-record.js'
import { dueOf } from '../../model/raw-record.js'
import type { Stamp } from '../../model/time.js'
import type { InputRecord, Row } from '../../steps/contract/row.js'
import { StepFailure } from '../../steps/contract/row.js'
import { noteClosedBeyond } from '../time/run-end.js'
import type { PendingTime } from '../time/timekeeper.js'
import { withBytes } from './due-records.js'
import { reactTo, weightOf } from './failures.js'
import { continueTrace } from './record-spans.js'
import type { StageParts } from './stage-parts.js'

/** What one reading of a batch gives. */
export interface Batch {
  rows: Row[]
  /** The tombstones that go around the steps. */
  tombstones: Row[]
  skipped: number
}

/** What a reading of a batch adds to. */
interface ReadState {
  batch: Batch
  pending: PendingTime | undefined
  preview: PreviewEvent[] | undefined
  now: number
}

/** Tells the records of one batch apart, and makes rows of the user's own. An attempt may read its batch several times. */
export class BatchReader {
  /** By index. A record that a step has failed has still been read, and has moved its partition's watermark. */
  readonly stamps: (Stamp | undefined)[] = []

  constructor(
    private readonly parts: StageParts,
    private readonly raws: RawRecord[],
    private readonly failures: Map<number, Failure>,
    private readonly warn: (message: string) => void,
  ) {}

  read(pending: PendingTime | undefined, preview: PreviewEvent[] | undefined): Batch {
    const reading: ReadState = {
      batch: { rows: [], tombstones: [], skipped: 0 },
      pending,
      preview,
      now: this.parts.now(),
    }
    this.parts.enter(SOURCE_STEP)
    for (let index = 0; index < this.raws.length; index++) {
      const raw = this.raws[index]
      const due = pending && dueOf(raw)
      if (due?.closesBeyond) noteClosedBeyond((pending as PendingTime).time, due.closesBeyond)
      if (!due || due.take()) this.readOne(raw, index, reading)
    }
    return reading.batch
  }

  private readOne(raw: RawRecord, index: number, reading: ReadState): void {
    const { timekeeper } = this.parts
    const { content } = raw
    const hasFailed = this.failures.size > 0 && this.failures.has(index)
    switch (content.kind) {
      case 'source':
        if (hasFailed) this.observeAgain(raw, index, reading)
        else this.readFromSource(raw, index, reading)
        break
      case 'report':
        timekeeper?.hearReport(reading.pending as PendingTime, content.report, raw.offset)
        break
      case 'broadcast':
        timekeeper?.hearBroadcast(reading.pending as PendingTime, content.broadcast)
        break
      // A clean-up has had all its effect by being taken, and the output deals with the other two.
      case 'clean-up':
      case 'kept-letter':
      case 'returning':
        break
      default:
        if (!hasFailed) this.addRow(raw, index, content.kind === 'tombstone', reading)
    }
  }

  /** A retried record moved its partition's watermark when it was first read, and this job may be for another partition. */
  private observeAgain({ arrival }: RawRecord, index: number, { pending, now }: ReadState): void {
    const stamp = this.stamps[index]
    if (stamp && pending && arrival.kind !== 'retry') this.parts.timekeeper?.observe(pending, stamp.time, now)
  }

  private readFromSource(raw: RawRecord, index: number, reading: ReadState): void {
    const {
      plan: { range },
      sources,
    } = this.parts
    const { tombstones } = sources.first
    const reason = sources.tombstoneRefusal
    const isTombstone = raw.valueStart < 0 && raw.broken === undefined
    const isOutside =
      range && raw.arrival.kind === 'read' && (raw.timestamp < range.fromMs || raw.timestamp >= range.toMs)
    if (isOutside || (isTombstone && tombstones === 'drop')) reading.batch.skipped++
    else if (isTombstone && reason)
      this.failures.set(index, { code: 'rejected', step: SOURCE_STEP, reason, hint: reason })
    else this.addRow(raw, index, isTombstone && tombstones !== 'transform', reading)
  }

  private addRow(raw: RawRecord, index: number, goesAround: boolean, reading: ReadState): void {
    const { batch, pending, preview } = reading
    const input: InputRecord = {
      raw,
      index,
      failure: undefined,
      fieldRanges: undefined,
      original: undefined,
      wasNull: false,
      keySchema: undefined,
    }
    const row = this.decode(input)
    if (!row) return
    if (raw.span) continueTrace(row.record.headers, raw.span)
    if (preview) {
      row.previewed = lenientJson(row.record.value)
      if (raw.content.kind === 'source' && !dueOf(raw))
        preview.push({ kind: 'input', offset: raw.offset, value: row.previewed })
    }
    if (pending && (!this.stamp(row, input, goesAround, reading) || this.waitsForRetry(input, pending))) return
    ;(goesAround ? batch.tombstones : batch.rows).push(row)
  }

  private decode(input: InputRecord): Row | undefined {
    const { decoder, enter } = this.parts
    const { arrival } = input.raw
    const maker = arrival.kind === 'result' ? arrival.result.step : undefined
    try {
      if (maker) enter(maker)
      return decoder.rowOf(input, this.warn)
    } catch (error) {
      this.fail(new StepFailure(maker ?? SOURCE_STEP, maker ? 'transform_threw' : 'decode_failed', error, input))
      return undefined
    }
  }

  /** Gives a row its place in event time. False if the record has no time that can be believed. */
  private stamp(row: Row, input: InputRecord, goesAround: boolean, { pending, now }: ReadState): boolean {
    const { plan, eventTime, timekeeper } = this.parts
    const { content, arrival } = input.raw
    let stamp = arrival.kind === 'retry' ? arrival.stamp : envelopeOf(content)?.stamp
    try {
      if (eventTime && content.kind === 'source' && arrival.kind !== 'retry' && !goesAround)
        stamp = timekeeper?.observe(pending as PendingTime, eventTime.of(row.record, now, this.warn), now)
    } catch (error) {
      this.fail(new StepFailure(SOURCE_STEP, 'bad_time', error, input))
      return false
    }
    this.stamps[input.index] = stamp
    if (mainTimeOf(plan)) row.stampWith(stamp)
    if (content.kind !== 'source') input.taskWatermark = pending?.time.watermark
    return true
  }

  /** Parks a record behind the parked records with its key, if there are any, and if the record could reach the step that retries. */
  private waitsForRetry({ raw, index }: InputRecord, { time }: PendingTime): boolean {
    const { plan, stage, retries } = this.parts
    if (!retries || time.isReplay || raw.arrival.kind === 'retry') return false
    const { kind } = raw.content
    const isTakenByHead = (kind === 'repartitioned' || kind === 'totals') && groupingOf(stage)?.makesResults
    if (kind === 'timer' || kind === 'set-aside' || isTakenByHead || retries.isEmpty()) return false
    return retries.joinsQueue({
      raw: withBytes(raw, hasByteKeys(plan)),
      stamp: this.stamps[index],
      hold: time.outputWatermark,
    })
  }

  /** A failure that counts towards `stopAfter` needs a piece of its own, so it ends the attempt, as an outage does. */
  private fail(thrown: StepFailure): void {
    const reaction = reactTo(thrown)
    const { countDecodeFailures } = this.parts.plan.settings.deadLetter
    if (reaction instanceof Outage || weightOf(reaction, countDecodeFailures) > 0) throw thrown
    this.failures.set(thrown.culprit?.index as number, reaction)
  }
}
