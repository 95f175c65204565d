import { rekeyWarning } from '../compile/consequences.js'
import { allSteps, type Plan } from '../compile/plan.js'
import type { RawRecord } from '../model/chunk.js'
import { Outage } from '../model/errors.js'
import {
  countsOf,
  type Failure,
  pathId,
  SOURCE_STAGE,
  type StepCounts,
  type TraceEvent,
  tableStage,
} from '../model/piece.js'
import type { Tables } from '../state/tables.js'
import { type Input, type Pass, type Row, StageFailure, type Step } from '../steps/row.js'
import { runSteps, traceText } from '../steps/run-steps.js'
import { Cuts } from './bisect.js'
import { addMetric, type Contexts } from './context.js'
import { reactTo, weightOf } from './failures.js'
import type { Intake } from './intake.js'
import type { Progress } from './job.js'
import type { Output } from './output.js'
import { withTombstones } from './tombstones.js'

/** What attempts work with. */
export interface Workbench {
  plan: Plan
  steps: Step[]
  stages: Map<string, number>
  intake: Intake
  output: Output
  contexts: Contexts
  tables: Tables | undefined
  progress: Progress
  tombstoneRefusal: string | undefined
  tracing: boolean
}

/** One try at one batch, from its original bytes. Unless `run` resolves, it leaves nothing behind. */
export class Attempt implements Pass {
  counts = new Map<string, StepCounts>()
  trace: TraceEvent[] | undefined
  madeAggregate = false
  /** Inputs that are dead letters, by index. They stay so when the batch is run again without them. */
  private readonly failures = new Map<number, Failure>()
  private rejectedAggregates: [Row, Failure][] = []
  private rejections: string[] = []
  private skipped = 0
  private rekeyedBy: string | undefined
  private readonly matches = new Set<string>()

  constructor(
    private readonly bench: Workbench,
    private readonly raws: RawRecord[],
  ) {
    this.trace = bench.tracing ? [] : undefined
  }

  reject(row: Row, step: string, reason: string): void {
    const failure: Failure = { code: 'rejected', step, reason }
    if (!row.input) this.rejectedAggregates.push([row, failure])
    else if (!row.input.failure) {
      row.input.failure = failure
      this.failures.set(row.input.index, failure)
      this.rejections.push(step)
    }
  }

  enter(stage: string): void {
    this.bench.progress.set('stage', this.bench.stages.get(stage) ?? 0)
  }

  /** An aggregate stands after all the inputs of its batch. */
  actFor(rows: Pick<Row, 'input'>[]): void {
    if (!this.bench.tables) return
    let [first, last] = [Number.POSITIVE_INFINITY, -1]
    for (const { input } of rows) {
      first = Math.min(first, input?.index ?? this.raws.length)
      last = Math.max(last, input?.index ?? this.raws.length)
    }
    this.bench.tables.conflicts.actFor(first, last)
  }

  rekeyed(step: string): void {
    if (this.rekeyedBy === undefined && this.bench.tables) this.bench.tables.used = false
    this.rekeyedBy ??= step
  }

  matched(step: string, path: string): void {
    this.matches.add(pathId(step, path))
  }

  warn(message: string): void {
    this.bench.output.warn(message)
  }

  /** Adds the batch's results and dead letters to the output, or throws a StageFailure. */
  async run(): Promise<void> {
    const { output, tables, progress } = this.bench
    const started = performance.now()
    progress.add('batches', 1)
    try {
      const rows = await this.transform()
      if (output.registers) await this.register(rows)
      const writes = tables?.attemptWrites() ?? []
      output.checkWrites(writes)
      output.writeResults(rows, stage => this.enter(stage))
      for (const table of new Set(writes.map(([name]) => name))) output.complete(tableStage(table))
      tables?.endAttempt(true)
      this.keep(rows)
      output.tally.batchSeconds.push((performance.now() - started) / 1000)
    } finally {
      this.bench.contexts.takeMetrics()
      tables?.endAttempt(false)
      progress.set('timed', 0)
    }
  }

  /** For a batch of one record that has failed: makes it a dead letter. */
  keepFailure(failure: Failure): void {
    if (allSteps(this.bench.plan.steps).some(step => step.name === failure.step)) {
      const counts = countsOf(this.counts, failure.step)
      counts.in ||= 1
      counts[failure.code === 'rejected' ? 'rejected' : 'failed']++
    }
    this.failures.set(0, failure)
    this.rejectedAggregates = []
    this.keep([])
  }

  /** A rejected input takes no other effect, so if it may have touched a table or an aggregate, the batch runs again. */
  private async transform(): Promise<Row[]> {
    let rows = await this.pass()
    const { counts } = this
    while (this.rejections.length > 0 && (this.madeAggregate || this.bench.tables?.attemptWrites().length)) {
      const failed = new Set(Array.from(this.failures.keys(), index => this.raws[index].offset))
      this.trace = this.trace?.filter(event => failed.has(event.offset as number))
      this.counts = new Map()
      rows = await this.pass().finally(() => (this.counts = counts))
      this.trace?.sort((a, b) => (a.offset ?? Number.MAX_VALUE) - (b.offset ?? Number.MAX_VALUE))
      // The first pass saw every input, so its counts stand, with any new rejections.
      for (const step of this.rejections) countsOf(counts, step).rejected++
    }
    return rows
  }

  private async pass(): Promise<Row[]> {
    const { steps, contexts, tables, progress } = this.bench
    progress.add('clock', 1)
    progress.set('first', this.raws[0].offset)
    progress.set('last', this.raws[this.raws.length - 1].offset)
    progress.set('timed', 1)
    contexts.takeMetrics()
    contexts.renew()
    tables?.beginAttempt()
    this.madeAggregate = false
    this.rekeyedBy = undefined
    this.rejectedAggregates = []
    this.rejections = []
    const tombstones: Row[] = []
    const rows = this.decode(tombstones)
    const [first, last] = [rows[0], rows.at(-1)]
    const results = await runSteps(steps, rows, this)
    if (tables) this.checkTableUse(tables)
    return withTombstones(results, tombstones, first, last)
  }

  /** Throws Cuts unless the batch has used the tables as its records would have, one at a time. */
  private checkTableUse({ conflicts, readOwnWrites, used }: Tables): void {
    if (used && this.rekeyedBy !== undefined && this.bench.plan.settings.source.topics)
      this.warn(rekeyWarning(this.rekeyedBy))
    if (this.raws.length === 1) return
    if (conflicts.found) throw new Cuts()
    // A rejected input's writes are undone, so any other rejection, which may rest on them, must be decided again.
    if (readOwnWrites && this.rejections.length > 1) throw new Cuts([...this.failures.keys()])
  }

  /** The rows for the steps. Tombstones that go around them are added to `tombstones`. */
  private decode(tombstones: Row[]): Row[] {
    const { intake, plan, tombstoneRefusal } = this.bench
    const { range } = plan
    const policy = plan.settings.source.tombstones
    const rows: Row[] = []
    this.skipped = 0
    this.enter(SOURCE_STAGE)
    for (let index = 0; index < this.raws.length; index++) {
      const raw = this.raws[index]
      if (raw.replay === 'kept' || (this.failures.size > 0 && this.failures.has(index))) continue
      const isTombstone = raw.valueStart < 0 && raw.broken === undefined
      if (
        (range && !raw.replay && (raw.timestamp < range.fromMs || raw.timestamp >= range.toMs)) ||
        (isTombstone && policy === 'drop')
      )
        this.skipped++
      else if (isTombstone && tombstoneRefusal)
        this.failures.set(index, {
          code: 'rejected',
          step: SOURCE_STAGE,
          reason: tombstoneRefusal,
          hint: tombstoneRefusal,
        })
      else {
        const input: Input = {
          raw,
          index,
          failure: undefined,
          spans: undefined,
          original: undefined,
          wasNull: false,
          keySchema: undefined,
        }
        try {
          const row = intake.rowOf(input)
          ;(isTombstone && policy !== 'transform' ? tombstones : rows).push(row)
          if (this.trace)
            this.trace.push({ kind: 'input', offset: raw.offset, value: (row.traced = traceText(row.record.value)) })
        } catch (error) {
          this.undecodable(input, error)
        }
      }
    }
    return rows
  }

  private undecodable(input: Input, error: unknown): void {
    const thrown = new StageFailure(SOURCE_STAGE, 'decode_failed', error, input)
    const reaction = reactTo(thrown)
    if (reaction instanceof Outage || weightOf(reaction, this.bench.plan.settings.deadLetter.countDecodeFailures) > 0)
      throw thrown
    this.failures.set(input.index, reaction)
  }

  /** Waiting for the registry is not the batch's time. */
  private async register(rows: Row[]): Promise<void> {
    const { output, progress } = this.bench
    for (const row of rows) {
      const waiting = output.sinkOf(row).prepare(row)
      if (!waiting) continue
      progress.set('timed', 0)
      await waiting
      progress.add('clock', 1)
      progress.set('timed', 1)
    }
  }

  private keep(rows: Row[]): void {
    const { output, contexts, tracing } = this.bench
    const { tally, letters, home } = output
    output.trace = output.trace.concat(this.trace ?? [])
    if (tracing) output.traceResults(rows)
    let decoded = false
    tally.offsets = [tally.offsets?.[0] ?? this.raws[0].offset, this.raws[this.raws.length - 1].offset]
    for (let index = 0; index < this.raws.length; index++) {
      const raw = this.raws[index]
      const failure = this.failures.size > 0 ? this.failures.get(index) : undefined
      if (raw.replay === 'kept') {
        letters.keep(raw, home)
        continue
      }
      tally.records++
      if (raw.valueStart >= 0) tally.bytesIn += raw.valueEnd - raw.valueStart
      if (raw.timestamp < tally.timestamp && raw.timestamp >= 0) tally.timestamp = raw.timestamp
      decoded ||= failure?.step !== SOURCE_STAGE
      if (!failure) continue
      letters.write(raw, failure, home)
      output.countFailure(failure, raw, tracing)
      if (tracing) output.trace.push({ kind: 'failure', offset: raw.offset, failure })
    }
    for (const [row, failure] of this.rejectedAggregates) {
      letters.writeAggregate(row, this.raws, failure, home)
      output.countFailure(failure, this.raws[0], tracing)
      if (tracing) output.trace.push({ kind: 'failure', offset: undefined, failure })
    }
    if (decoded) output.complete(SOURCE_STAGE)
    tally.skipped += this.skipped
    for (const id of this.matches) tally.matchedPaths.add(id)
    output.countSteps(this.counts)
    for (const [name, { kind, values }] of contexts.takeMetrics())
      for (const value of values) addMetric(tally.metrics, name, kind, value)
  }
}
