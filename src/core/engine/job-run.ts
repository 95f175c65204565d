import type { RawRecord } from '../../common/chunk.js'
import { Outage } from '../../common/errors.js'
import { MIB } from '../../common/limits.js'
import type { Failure, Piece } from '../../common/piece.js'
import { type Records, unpack } from '../../formats/unpack.js'
import { StepFailure } from '../../steps/row.js'
import { Attempt, type AttemptDependencies } from './attempt.js'
import { bisect, Cuts, type Verdict } from './bisect.js'
import { reactTo, weightOf } from './failures.js'
import type { Job } from './job.js'
import type { Output } from './output.js'

/** A job hands its input back past these, so that memory stays bounded and a slow task lets others have a turn. */
const MAX_OUTPUT_BYTES = 6 * MIB
const MAX_JOB_MS = 500
const MAX_BATCH_BYTES = 4 * MIB

function takeBatch(records: Records, maxRecords: number): RawRecord[] {
  const batch: RawRecord[] = []
  for (let bytes = 0; batch.length < maxRecords && bytes < MAX_BATCH_BYTES; ) {
    const raw = records.next()
    if (!raw) break
    batch.push(raw)
    if (raw.valueStart >= 0) bytes += raw.valueEnd - raw.valueStart
  }
  return batch
}

/** One job's way through its batches. */
export class JobRun {
  /** The offset after the last record that has been dealt with. */
  next: number
  private emittedBytes = 0
  private emitted: number
  private readonly started = performance.now()

  constructor(
    private readonly dependencies: AttemptDependencies,
    private readonly output: Output,
    private readonly job: Job,
    private readonly emit: (piece: Piece) => void,
  ) {
    this.next = this.emitted = job.from
  }

  /** Works through as much as it should at once, and says whether that was all. Throws on an outage. */
  async run(): Promise<boolean> {
    const { job } = this
    const records = unpack(job)
    for (let batch: RawRecord[]; (batch = takeBatch(records, job.maxRecords)).length > 0; ) {
      await this.dependencies.decoder.prepare(batch)
      if ((this.next > job.from && this.hasDoneEnough(batch[0])) || !(await this.settle(batch))) return false
    }
    this.next = job.to
    return true
  }

  private hasDoneEnough({ bytes }: RawRecord): boolean {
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
        raw => this.isSuspect(raw),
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

  private async try(raws: RawRecord[]): Promise<Verdict> {
    const cancelled = (): boolean => this.dependencies.progress.get('cancelled') === 1
    if (cancelled()) return 'stop'
    // Once the suspects are through, the main thread may want smaller batches.
    if (raws[0].offset > (this.job.suspects?.last ?? Number.POSITIVE_INFINITY) && this.next > this.job.from)
      return 'stop'
    // If a suspect takes the worker with it, the next worker starts right there.
    if (this.isSuspect(raws[0])) this.flush()
    const attempt = new Attempt(this.dependencies, raws)
    let failure = this.job.poison?.get(raws[0].offset)
    try {
      if (!failure) await this.carryOut(attempt)
    } catch (error) {
      if (error instanceof Cuts) return { apart: error.indexes }
      if (!(error instanceof StepFailure)) throw error
      if (cancelled()) return 'stop'
      const reaction = reactTo(error)
      if (reaction instanceof Outage)
        throw new Outage(`the step "${error.step}" met an outage: ${reaction.message}`, reaction.retryAfterMs)
      if (raws.length > 1) return { culprit: error.culprit?.index }
      failure = reaction
    }
    if (failure) this.deadLetter(attempt, raws[0], failure)
    this.next = raws[raws.length - 1].offset + 1
    return failure ? {} : 'passed'
  }

  /** Unless this resolves, the attempt leaves nothing behind. */
  private async carryOut(attempt: Attempt): Promise<void> {
    const { tables, progress, contexts, enter } = this.dependencies
    const started = performance.now()
    progress.add('batches', 1)
    try {
      const result = await attempt.run()
      for (const waiting of this.output.register(result.rows)) await progress.untimed(waiting)
      this.output.add(result, tables.attemptWrites(), enter)
      this.output.timeBatch((performance.now() - started) / 1000)
      tables.endAttempt(true)
    } finally {
      contexts.takeMetrics()
      tables.endAttempt(false)
      progress.set('timed', 0)
    }
  }

  private deadLetter(attempt: Attempt, raw: RawRecord, failure: Failure): void {
    const weight = weightOf(failure, this.dependencies.plan.settings.deadLetter.countDecodeFailures)
    if (weight > 0) this.flush()
    this.output.add(attempt.fail(failure), [], this.dependencies.enter)
    this.next = raw.offset + 1
    if (weight > 0) this.flush({ step: failure.step, weight })
  }

  private flush(counted?: Piece['counted']): void {
    if (this.next === this.emitted) return
    const piece = this.output.finish(this.next, this.dependencies.tables.finishPiece(), undefined)
    this.emitted = this.next
    this.emittedBytes += piece.memory.byteLength
    this.emit({ ...piece, counted })
  }
}
