import { Outage } from '../../common/errors.js'
import { MIB } from '../../common/limits.js'
import { hasByteKeys, inputTopicsOf } from '../../config/plan/plan.js'
import { readsSource } from '../../config/plan/stage.js'
import { type Records, unpack } from '../../formats/reading/unpack.js'
import type { Internal } from '../../model/content.js'
import type { Failure, Piece } from '../../model/piece.js'
import type { RawRecord } from '../../model/raw-record.js'
import { dueOf, dueResultOf } from '../../model/raw-record.js'
import type { Tick } from '../../model/ticks.js'
import { StepFailure } from '../../steps/contract/row.js'
import { countsAsInput } from '../../steps/runtime/run-steps.js'
import type { Output } from '../output/output.js'
import { readContent } from '../repartition/internal-records.js'
import type { Timekeeper } from '../time/timekeeper.js'
import { Attempt, type AttemptResult } from './attempt.js'
import { bisect, Cuts, type Verdict } from './bisect.js'
import { recordOfDue, withBytes } from './due-records.js'
import { reactTo, weightOf } from './failures.js'
import type { Job } from './job.js'
import { beginSpan } from './record-spans.js'
import type { StageParts } from './stage-parts.js'

/** Past these limits a job hands the rest of its input back, so that memory stays bounded and a slow task lets others have a turn. */
const MAX_OUTPUT_BYTES = 6 * MIB
const MAX_JOB_MS = 500
const MAX_BATCH_BYTES = 4 * MIB
/** This many records stay in the processor's cache from reading to writing, and few outlive a garbage collection. */
const SMALL_BATCH = 128

function takeBatch(records: Records, maxRecords: number, areInternal: boolean): RawRecord[] {
  const batch: RawRecord[] = []
  for (let bytes = 0; batch.length < maxRecords && bytes < MAX_BATCH_BYTES; ) {
    const raw = records.next()
    if (!raw) break
    batch.push(raw)
    bytes += dueOf(raw)?.bytes ?? (raw.valueStart < 0 ? 0 : raw.valueEnd - raw.valueStart)
    // The records that follow the end of a run must not be closed with that run.
    if (areInternal && endsRun(readContent(raw))) break
  }
  return batch
}

const endsRun = (content: Internal): boolean | undefined =>
  content.kind === 'report' ? content.report.hasEnded : content.kind === 'broadcast' && content.broadcast.hasEnded

/** One job's way through its batches. */
export class JobRun {
  /** The offset after the last record that has been dealt with. */
  next: number
  private emittedBytes = 0
  private emitted: number
  private readonly started = performance.now()

  constructor(
    private readonly parts: StageParts,
    private readonly output: Output,
    private readonly job: Job,
    private readonly emit: (piece: Piece) => void,
  ) {
    this.next = this.emitted = job.from
  }

  /** Works through as much of the job as it should at once, and says whether that was all. Throws on an outage. */
  async run(): Promise<boolean> {
    const { job } = this
    const { plan, decoder, stage, program } = this.parts
    const size = program.steps.every(step => step.isPerRecord) ? Math.min(job.maxRecords, SMALL_BATCH) : job.maxRecords
    const records = unpack(job)
    const take = (): RawRecord[] => (job.tick ? this.takeDue(job.tick) : takeBatch(records, size, !readsSource(stage)))
    for (let batch: RawRecord[]; (batch = take()).length > 0; ) {
      await decoder.prepare(batch, this.started - job.ageMs)
      if (plan.traces) for (const raw of batch) raw.span = beginSpan(raw, plan.traces)
      if ((this.next > job.from && this.hasDoneEnough(batch[0])) || !(await this.settle(batch))) return false
    }
    if (!job.tick) this.next = job.to
    return true
  }

  /** Ends the piece that is being built. */
  finishPiece(memory: ArrayBuffer | undefined): Piece {
    const { tables, timekeeper } = this.parts
    const snapshot = timekeeper?.finish(this.job.tick && this.next)
    return this.output.finish(this.next, tables.finishPiece(), snapshot, memory)
  }

  private takeDue(tick: Tick): RawRecord[] {
    const { plan, stage, tables, timekeeper, now } = this.parts
    const { suspects, poison, maxRecords, task } = this.job
    if (tick.isFirst) return []
    // One timer may move another, so a suspect's offset names the same timer again only if timers are listed one at a time.
    const isWary = this.next <= Math.max(suspects?.last ?? -1, ...(poison?.keys() ?? []))
    const topic = plan.settings.source.topics && (inputTopicsOf(plan, stage)[0] ?? stage.name)
    const source = topic ? { topic, partition: task.partition } : { file: `(${stage.name})` }
    return tables.peek(() => {
      const due = (timekeeper as Timekeeper).due(tick)[Symbol.iterator]()
      const time = now()
      let offset = this.next
      const next = (): RawRecord | undefined => {
        const { done, value } = due.next()
        return done ? undefined : recordOfDue(value, offset++, source, time)
      }
      const batch = takeBatch({ next }, isWary ? 1 : maxRecords, false)
      due.return?.()
      return batch
    })
  }

  private hasDoneEnough({ bytes }: RawRecord): boolean {
    if (!this.job.tick && this.parts.timekeeper?.takesInput === false) return true
    const mostBytes = Math.min(this.job.maxOutputBytes, Math.max(MAX_OUTPUT_BYTES, bytes.length / 8))
    return performance.now() - this.started > MAX_JOB_MS || this.output.bytes + this.emittedBytes > mostBytes
  }

  /** Returns false if the job should end here. */
  private async settle(batch: RawRecord[]): Promise<boolean> {
    const { cuts = [] } = this.job
    for (let start = 0, end = 0; start < batch.length; start = end) {
      for (; cuts[0] <= batch[start].offset; cuts.shift()) this.flush()
      end = cuts.length > 0 ? batch.findIndex(raw => raw.offset >= cuts[0]) : -1
      if (end < 0) end = batch.length
      const goesOn = await bisect(
        end - start === batch.length ? batch : batch.slice(start, end),
        raw => this.isSuspect(raw) || (raw.span !== undefined && this.parts.tracesAlone),
        raws => this.try(raws),
      )
      if (!goesOn) return false
    }
    return true
  }

  private isSuspect({ offset }: RawRecord): boolean {
    const { suspects, poison } = this.job
    return (
      (suspects !== undefined && offset >= suspects.first && offset <= suspects.last) || (poison?.has(offset) ?? false)
    )
  }

  private get isCancelled(): boolean {
    return this.parts.progress.get('cancelled') === 1
  }

  private async try(raws: RawRecord[]): Promise<Verdict> {
    const [first] = raws
    // Once the suspects are through, the main thread may want smaller batches.
    const isPastSuspects =
      first.offset > (this.job.suspects?.last ?? Number.POSITIVE_INFINITY) && this.next > this.job.from
    if (this.isCancelled || isPastSuspects) return 'stop'
    // If a suspect takes the worker with it, the next worker starts right there.
    if (this.isSuspect(first)) this.flush()
    const attempt = new Attempt(this.parts, raws)
    const poison = this.job.poison?.get(first.offset)
    if (poison) return this.deadLetter(attempt, first, poison)
    try {
      await this.carryOut(attempt)
    } catch (error) {
      if (error instanceof Cuts) return { apart: error.indexes }
      if (!(error instanceof StepFailure)) throw error
      return this.isCancelled ? 'stop' : this.react(attempt, raws, error)
    }
    this.next = raws[raws.length - 1].offset + 1
    return 'passed'
  }

  /** A batch that has failed is halved. A record that has failed alone is parked, or is a dead letter. Throws on an outage. */
  private react(attempt: Attempt, raws: RawRecord[], thrown: StepFailure): Verdict {
    const reaction = reactTo(thrown)
    const outage = reaction instanceof Outage ? reaction : undefined
    const mayPark =
      this.mayPark(raws[0], thrown.step) && (reaction instanceof Outage || reaction.code === 'transform_threw')
    if (outage && !mayPark)
      throw new Outage(`the step "${thrown.step}" met an outage: ${outage.message}`, outage.retryAfterMs)
    if (raws.length > 1) return { culprit: thrown.culprit?.index }
    if (!mayPark || !this.park(attempt, raws[0], thrown.step, outage))
      return this.deadLetter(attempt, raws[0], reaction as Failure)
    this.next = raws[0].offset + 1
    return {}
  }

  /** Unless this resolves, the attempt leaves nothing behind. */
  private async carryOut(attempt: Attempt): Promise<void> {
    const { tables, progress, contexts, timekeeper } = this.parts
    const started = performance.now()
    progress.add('batches', 1)
    try {
      const result = await attempt.run()
      for (const waiting of this.output.register(result)) await progress.untimed(waiting)
      this.output.add(result, tables.attemptWrites())
      this.output.timeBatch((performance.now() - started) / 1000)
      tables.endAttempt(true)
      if (attempt.pending) timekeeper?.keepAttempt(attempt.pending)
    } finally {
      contexts.takeMetrics()
      tables.endAttempt(false)
      progress.set('timed', 0)
    }
  }

  private mayPark({ content }: RawRecord, step: string): boolean {
    return (
      (this.parts.retries?.covers(step) ?? false) && countsAsInput({ name: step }, content) && !this.job.time?.isReplay
    )
  }

  /** False if the record has had its last try. */
  private park(attempt: Attempt, raw: RawRecord, step: string, outage: Outage | undefined): boolean {
    const { plan, retries } = this.parts
    return this.keep(attempt, () => {
      if (dueResultOf(raw) && !dueOf(raw)?.take()) return attempt.parked()
      const parking = {
        raw: withBytes(raw, hasByteKeys(plan)),
        stamp: attempt.reader.stamps[0],
        hold: attempt.time.outputWatermark,
      }
      if (!retries?.park(parking, step, outage)) return undefined
      attempt.warn(
        `the step "${step}" is parking records to try them again${outage ? `, since it met an outage: ${outage.message}` : ''}`,
      )
      return attempt.parked()
    })
  }

  /** After a failed attempt at one record: keeps what `settle` gives and writes, if it gives anything. */
  private keep(attempt: Attempt, settle: () => AttemptResult | undefined): boolean {
    const { tables, timekeeper } = this.parts
    tables.beginAttempt()
    const result = settle()
    if (result) this.output.add(result, [])
    tables.endAttempt(result !== undefined)
    if (result && attempt.pending) timekeeper?.keepAttempt(attempt.pending)
    return result !== undefined
  }

  private deadLetter(attempt: Attempt, raw: RawRecord, failure: Failure): Verdict {
    const weight = weightOf(failure, this.parts.plan.settings.deadLetter.countDecodeFailures)
    if (weight > 0) this.flush()
    let isTaken = true
    this.keep(attempt, () => {
      // A timer that has lost its turn stays set, and fails when it is listed again.
      isTaken = (dueOf(raw)?.take() ?? true) || !dueResultOf(raw)
      return isTaken ? attempt.fail(failure) : attempt.parked()
    })
    this.next = raw.offset + 1
    if (weight > 0 && isTaken) this.flush({ step: failure.step, weight })
    return {}
  }

  private flush(counted?: Piece['counted']): void {
    if (this.next === this.emitted) return
    const piece = this.finishPiece(undefined)
    this.emitted = this.next
    this.emittedBytes += piece.memory.byteLength
    this.emit({ ...piece, counted })
  }
}
