import type { Summary } from '../api/types.js'
import { chooseJsonPath, tombstoneRefusal } from '../compile/consequences.js'
import type { JsonPath, Plan } from '../compile/plan.js'
import { openRegistry } from '../formats/formats.js'
import type { RawRecord } from '../model/chunk.js'
import { Outage } from '../model/errors.js'
import { MIB } from '../model/limits.js'
import type { Failure, Piece } from '../model/piece.js'
import { StoredDataset } from '../state/datasets.js'
import { Tables } from '../state/tables.js'
import { Program } from '../steps/program.js'
import { StageFailure } from '../steps/row.js'
import { Attempt, type Workbench } from './attempt.js'
import { bisect, Cuts, type Verdict } from './bisect.js'
import { type CannedServices, Contexts, type Log } from './context.js'
import { reactTo, weightOf } from './failures.js'
import { Intake } from './intake.js'
import { type Job, type Progress, stagesOf } from './job.js'
import { Output } from './output.js'
import { type Records, unpack } from './unpack.js'

/** A job hands its input back past these, so that memory stays bounded and a slow partition lets others have a turn. */
const MAX_OUTPUT_BYTES = 6 * MIB
const MAX_JOB_MS = 500
const MAX_BATCH_BYTES = 4 * MIB

export interface EngineOptions {
  /** A directory of this run's own, which holds the store if there is one. */
  scratch: string
  /** For `preview`, `test` and `check`: note what happens to each record, and register no schema. */
  trial?: { offline: boolean; services?: CannedServices }
}

/** How a job ended. After an outage, `piece.next` is the offset that met it. */
export interface JobEnd {
  piece: Piece
  outage?: { reason: string; retryAfterMs: number | undefined }
}

/** Turns input bytes into output bytes. Running, retrying, previewing, testing and replaying all come down to `process`. */
export class Engine {
  private constructor(
    private readonly bench: Workbench,
    private readonly program: Program,
    private readonly refreshStore: () => void,
    readonly jsonPath: JsonPath,
  ) {}

  /** Throws Invalid if a step or format cannot start. */
  static async start(plan: Plan, { scratch, trial }: EngineOptions, progress: Progress, log: Log): Promise<Engine> {
    const store =
      plan.tables.length + plan.datasets.length > 0 ? new (await import('../state/store.js')).Store(scratch) : undefined
    const tables =
      store && plan.tables.length > 0
        ? new Tables(
            store,
            plan.tables.map(table => table.name),
          )
        : undefined
    const datasets = store
      ? plan.datasets.map((dataset, index) => new StoredDataset(store, dataset, index, () => progress.pulse()))
      : []
    const contexts = new Contexts(plan, { progress, log, tables, datasets, canned: trial?.services })
    const spillDirectory = `${scratch}/sql-${crypto.randomUUID()}`
    const program = await Program.start(plan, {
      contextFor: step => contexts.contextFor(step),
      datasets,
      spillDirectory,
    })
    const jsonPath = chooseJsonPath(plan, program.uses)
    const registry = trial?.offline ? undefined : await openRegistry(plan.registry)
    const intake = await Intake.create(
      plan,
      trial ? { kind: 'general', why: 'a trial shows whole values' } : jsonPath,
      registry,
    )
    const output = await Output.create(plan, intake, tables, trial ? undefined : registry)
    const stages = new Map(stagesOf(plan).map((stage, index) => [stage, index]))
    const bench = {
      plan,
      steps: program.steps,
      stages,
      intake,
      output,
      contexts,
      tables,
      progress,
      tombstoneRefusal: tombstoneRefusal(plan),
      tracing: trial !== undefined,
    }
    return new Engine(bench, program, () => store?.refresh(), jsonPath)
  }

  /** Works through as much of a job as it should at once. All pieces but the last go to `emit`, in order. */
  async process(job: Job, emit: (piece: Piece) => void): Promise<JobEnd> {
    const { output, tables, intake, contexts } = this.bench
    const started = performance.now()
    const run = new JobRun(this.bench, job, emit)
    const memory = job.bytes.buffer as ArrayBuffer
    output.clear()
    // What was measured outside any batch, as in `init`, goes with the next piece.
    output.tally.metrics = contexts.takeMetrics()
    output.home = job.home
    output.share = job.shareNumber
    output.letters.refused = job.refusedLetters
    if (job.destinations) output.aim(job.destinations)
    if (job.share) tables?.beginJob(job.share)
    this.refreshStore()
    try {
      await this.program.prepare()
      const records = unpack(job)
      for (
        let batch = takeBatch(records, job.maxRecords);
        batch.length > 0;
        batch = takeBatch(records, job.maxRecords)
      ) {
        await intake.prepare(batch)
        const pause = (): boolean =>
          performance.now() - started > MAX_JOB_MS ||
          output.outbox.arena.at + run.emittedBytes >
            Math.min(job.maxOutputBytes, Math.max(MAX_OUTPUT_BYTES, batch[0].bytes.length / 8))
        if ((run.next > job.from && pause()) || !(await run.settle(batch)))
          return { piece: output.finish(run.next, memory) }
      }
      return { piece: output.finish(job.to, memory) }
    } catch (error) {
      if (!(error instanceof Outage)) throw error
      return {
        piece: output.finish(run.next, memory),
        outage: { reason: error.message, retryAfterMs: error.retryAfterMs },
      }
    }
  }

  /** Tells the running steps that their work is no longer wanted. */
  cancel(): void {
    this.bench.contexts.cancel()
  }

  stop(summary: Summary | undefined): Promise<void> {
    this.bench.contexts.renew()
    return this.program.stop(summary)
  }
}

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
class JobRun {
  /** The offset after the last record that has been dealt with. */
  next: number
  emittedBytes = 0
  private emitted: number

  constructor(
    private readonly bench: Workbench,
    private readonly job: Job,
    private readonly emit: (piece: Piece) => void,
  ) {
    this.next = this.emitted = job.from
  }

  /** Returns false if the job should end here. Throws on an outage. */
  async settle(batch: RawRecord[]): Promise<boolean> {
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
    const { suspects, condemned } = this.job
    return (
      (suspects !== undefined && offset >= suspects.first && offset <= suspects.last) ||
      (condemned?.has(offset) ?? false)
    )
  }

  private async try(raws: RawRecord[]): Promise<Verdict> {
    const cancelled = (): boolean => this.bench.progress.get('cancelled') === 1
    if (cancelled()) return 'stop'
    // Once the suspects are through, the main thread may want smaller batches.
    if (raws[0].offset > (this.job.suspects?.last ?? Number.POSITIVE_INFINITY) && this.next > this.job.from)
      return 'stop'
    // If a suspect takes the worker with it, the next worker starts right there.
    if (this.isSuspect(raws[0])) this.flush()
    const attempt = new Attempt(this.bench, raws)
    let failure = this.job.condemned?.get(raws[0].offset)
    try {
      if (!failure) await attempt.run()
    } catch (error) {
      if (error instanceof Cuts) return { apart: error.indexes }
      if (!(error instanceof StageFailure)) throw error
      if (cancelled()) return 'stop'
      const reaction = reactTo(error)
      if (reaction instanceof Outage)
        throw new Outage(`the step "${error.stage}" met an outage: ${reaction.message}`, reaction.retryAfterMs)
      if (raws.length > 1) return { culprit: error.culprit?.index }
      failure = reaction
    }
    if (failure) this.deadLetter(attempt, raws[0], failure)
    this.next = raws[raws.length - 1].offset + 1
    return failure ? {} : 'passed'
  }

  private deadLetter(attempt: Attempt, raw: RawRecord, failure: Failure): void {
    const weight = weightOf(failure, this.bench.plan.settings.deadLetter.countDecodeFailures)
    if (weight > 0) this.flush()
    attempt.keepFailure(failure)
    this.next = raw.offset + 1
    if (weight > 0) this.flush({ step: failure.step, weight })
  }

  private flush(strike?: Piece['strike']): void {
    if (this.next === this.emitted) return
    const piece = this.bench.output.finish(this.next, undefined)
    this.emitted = this.next
    this.emittedBytes += piece.memory.byteLength
    this.emit({ ...piece, strike })
  }
}
