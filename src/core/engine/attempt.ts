import type { RawRecord } from '../../common/chunk.js'
import { Outage } from '../../common/errors.js'
import {
  countsOf,
  type Failure,
  type PreviewEvent,
  pathId,
  SOURCE_STEP,
  type StepCounts,
  type UserMetric,
} from '../../common/piece.js'
import { rekeyWarning } from '../../config/compile/consequences.js'
import { type Plan, type Stage, stepsOf } from '../../config/compile/plan.js'
import { type InputRecord, type Pass, type Row, type Step, StepFailure } from '../../steps/row.js'
import { previewText, runSteps } from '../../steps/run-steps.js'
import type { Tables } from '../state/tables.js'
import { Cuts } from './bisect.js'
import type { Contexts } from './context.js'
import { reactTo, weightOf } from './failures.js'
import type { Progress } from './job.js'
import type { RecordDecoder } from './record-decoder.js'
import { withTombstones } from './tombstones.js'

export interface AttemptDependencies {
  plan: Plan
  stage: Stage
  steps: Step[]
  decoder: RecordDecoder
  contexts: Contexts
  tables: Tables
  progress: Progress
  /** Notes what is running, in case it never returns. */
  enter(step: string): void
  tombstoneRefusal: string | undefined
  isPreview: boolean
}

/** All that came of one batch. Its table writes are still with the tables. */
export interface AttemptResult {
  raws: RawRecord[]
  rows: Row[]
  /** The inputs that are dead letters, by index. */
  failures: Map<number, Failure>
  rejectedAggregates: [Row, Failure][]
  skipped: number
  counts: Map<string, StepCounts>
  matchedPaths: Set<string>
  metrics: Map<string, UserMetric>
  warnings: Set<string>
  preview: PreviewEvent[] | undefined
}

/** One try at one batch, from its original bytes. It writes nothing. */
export class Attempt implements Pass {
  counts = new Map<string, StepCounts>()
  preview: PreviewEvent[] | undefined
  madeAggregate = false
  readonly enter: Pass['enter']
  /** They stay so when the batch is run again without them. */
  private readonly failures = new Map<number, Failure>()
  private rejectedAggregates: [Row, Failure][] = []
  private rejections: string[] = []
  private skipped = 0
  private rekeyedBy: string | undefined
  private readonly matchedPaths = new Set<string>()
  private readonly warnings = new Set<string>()

  constructor(
    private readonly dependencies: AttemptDependencies,
    private readonly raws: RawRecord[],
  ) {
    this.preview = dependencies.isPreview ? [] : undefined
    this.enter = dependencies.enter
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

  /** An aggregate stands after all the inputs of its batch. */
  actFor(rows: Pick<Row, 'input'>[]): void {
    if (this.dependencies.stage.tables.length === 0) return
    let [first, last] = [Number.POSITIVE_INFINITY, -1]
    for (const { input } of rows) {
      first = Math.min(first, input?.index ?? this.raws.length)
      last = Math.max(last, input?.index ?? this.raws.length)
    }
    this.dependencies.tables.conflicts.actFor(first, last)
  }

  rekeyed(step: string): void {
    if (this.rekeyedBy === undefined) this.dependencies.tables.used = false
    this.rekeyedBy ??= step
  }

  matched(step: string, path: string): void {
    this.matchedPaths.add(pathId(step, path))
  }

  warn(message: string): void {
    this.warnings.add(message)
  }

  /**
   * Throws a StepFailure, or Cuts. A rejected input takes no other effect, so if it may have touched a table or an
   * aggregate, the batch runs again without it.
   */
  async run(): Promise<AttemptResult> {
    let rows = await this.pass()
    const { counts } = this
    while (this.rejections.length > 0 && (this.madeAggregate || this.dependencies.tables.hasWritten)) {
      const failed = new Set(Array.from(this.failures.keys(), index => this.raws[index].offset))
      this.preview = this.preview?.filter(event => failed.has(event.offset as number))
      this.counts = new Map()
      rows = await this.pass().finally(() => (this.counts = counts))
      this.preview?.sort((a, b) => (a.offset ?? Number.MAX_VALUE) - (b.offset ?? Number.MAX_VALUE))
      // The first pass saw every input, so its counts stand, with any new rejections.
      for (const step of this.rejections) countsOf(counts, step).rejected++
    }
    return this.result(rows, this.dependencies.contexts.takeMetrics())
  }

  /** For a batch of one record that has failed: the result in which it is a dead letter. */
  fail(failure: Failure): AttemptResult {
    if (stepsOf(this.dependencies.plan).some(step => step.name === failure.step)) {
      const counts = countsOf(this.counts, failure.step)
      counts.in ||= 1
      counts[failure.code === 'rejected' ? 'rejected' : 'failed']++
    }
    this.failures.set(0, failure)
    this.rejectedAggregates = []
    return this.result([], new Map())
  }

  private result(rows: Row[], metrics: AttemptResult['metrics']): AttemptResult {
    const { raws, failures, rejectedAggregates, skipped, counts, matchedPaths, warnings, preview } = this
    return { raws, rows, failures, rejectedAggregates, skipped, counts, matchedPaths, metrics, warnings, preview }
  }

  private async pass(): Promise<Row[]> {
    const { steps, contexts, tables, progress } = this.dependencies
    progress.beginBatch(this.raws[0].offset, this.raws[this.raws.length - 1].offset)
    contexts.takeMetrics()
    contexts.renew()
    tables.beginAttempt()
    this.madeAggregate = false
    this.rekeyedBy = undefined
    this.rejectedAggregates = []
    this.rejections = []
    const tombstones: Row[] = []
    const rows = this.decode(tombstones)
    const [first, last] = [rows[0], rows.at(-1)]
    const results = await runSteps(steps, rows, this)
    this.checkTableUse(tables)
    return withTombstones(results, tombstones, first, last)
  }

  /** Throws Cuts unless the batch has used the tables as its records would have, one at a time. */
  private checkTableUse({ conflicts, readOwnWrites, used }: Tables): void {
    if (used && this.rekeyedBy !== undefined && this.dependencies.plan.settings.source.topics)
      this.warn(rekeyWarning(this.rekeyedBy))
    if (this.raws.length === 1) return
    if (conflicts.found) throw new Cuts()
    // A rejected input's writes are undone, so any other rejection, which may rest on them, must be decided again.
    if (readOwnWrites && this.rejections.length > 1) throw new Cuts([...this.failures.keys()])
  }

  /** The rows for the steps. Tombstones that go around them are added to `tombstones`. */
  private decode(tombstones: Row[]): Row[] {
    const { decoder, plan, tombstoneRefusal: refusal } = this.dependencies
    const { range } = plan
    const policy = plan.settings.source.tombstones
    const rows: Row[] = []
    this.skipped = 0
    this.enter(SOURCE_STEP)
    for (let index = 0; index < this.raws.length; index++) {
      const raw = this.raws[index]
      if (raw.replay === 'kept' || (this.failures.size > 0 && this.failures.has(index))) continue
      const isTombstone = raw.valueStart < 0 && raw.broken === undefined
      const isOutside = range && !raw.replay && (raw.timestamp < range.fromMs || raw.timestamp >= range.toMs)
      if (isOutside || (isTombstone && policy === 'drop')) this.skipped++
      else if (isTombstone && refusal)
        this.failures.set(index, { code: 'rejected', step: SOURCE_STEP, reason: refusal, hint: refusal })
      else {
        const input: InputRecord = {
          raw,
          index,
          failure: undefined,
          spans: undefined,
          original: undefined,
          wasNull: false,
          keySchema: undefined,
        }
        try {
          const row = decoder.rowOf(input)
          ;(isTombstone && policy !== 'transform' ? tombstones : rows).push(row)
          this.preview?.push({
            kind: 'input',
            offset: raw.offset,
            value: (row.previewed = previewText(row.record.value)),
          })
        } catch (error) {
          this.undecodable(input, error)
        }
      }
    }
    return rows
  }

  private undecodable(input: InputRecord, error: unknown): void {
    const thrown = new StepFailure(SOURCE_STEP, 'decode_failed', error, input)
    const reaction = reactTo(thrown)
    const { countDecodeFailures } = this.dependencies.plan.settings.deadLetter
    if (reaction instanceof Outage || weightOf(reaction, countDecodeFailures) > 0) throw thrown
    this.failures.set(input.index, reaction)
  }
}
