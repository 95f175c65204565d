import { rekeyWarning } from '../../config/plan/analysis.js'
import { type Plan, type Stage, stepsOf } from '../../config/plan/plan.js'
import type { RawRecord } from '../../model/chunk.js'
import {
  countsOf,
  type Failure,
  type PreviewEvent,
  pathId,
  type StepCounts,
  type UserMetric,
} from '../../model/piece.js'
import type { TaskTime } from '../../model/time.js'
import type { Pass, Row, Step } from '../../steps/contract/row.js'
import { goingAround } from '../../steps/grouping/sender.js'
import type { Parking } from '../../steps/module/retry-queues.js'
import { previewedOffset, runSteps } from '../../steps/runtime/run-steps.js'
import type { RecordDecoder } from '../decoding/record-decoder.js'
import type { Tables } from '../state/tables.js'
import type { EventTime } from '../time/event-time.js'
import type { Draft, Timekeeper } from '../time/timekeeper.js'
import { BatchReader } from './batch-reader.js'
import { Cuts } from './bisect.js'
import type { Contexts } from './context.js'
import type { Progress } from './job.js'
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
  tombstones: Pass['tombstones']
  isPreview: boolean
  /** A module's calls to services can be tied to a record's span only if it has no other record. */
  tracesAlone: boolean
  /** Set if the plan has ticks. */
  timekeeper: Timekeeper | undefined
  eventTime: EventTime | undefined
  parking: Parking | undefined
  now(): number
}

/** All that came of one batch. Its table writes are still with the tables. */
export interface AttemptResult {
  raws: RawRecord[]
  rows: Row[]
  /** The inputs that are dead letters, by index. */
  failures: Map<number, Failure>
  rejectedAggregates: [Row, Failure][]
  skipped: number
  hasTime: boolean
  lateness: Pass['lateness']
  counts: Map<string, StepCounts>
  matchedPaths: Set<string>
  metrics: Map<string, UserMetric>
  warnings: Set<string>
  preview: PreviewEvent[] | undefined
}

const noLateness = (): Pass['lateness'] => ({ late: new Map(), graces: new Map() })

/** One try at one batch, from its original bytes. It writes nothing. */
export class Attempt implements Pass {
  counts = new Map<string, StepCounts>()
  preview: PreviewEvent[] | undefined
  madeAggregate = false
  lateness: Pass['lateness'] = noLateness()
  /** Of the latest pass. */
  draft: Draft | undefined
  readonly reader: BatchReader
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
    this.reader = new BatchReader(dependencies, raws, this.failures, message => this.warn(message))
  }

  get time(): TaskTime {
    return this.draft?.time as TaskTime
  }

  get tombstones(): Pass['tombstones'] {
    return this.dependencies.tombstones
  }

  reject(row: Row, step: string, reason: string, more?: Pick<Failure, 'code' | 'hint'>): void {
    const failure: Failure = { code: 'rejected', step, reason, ...more }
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
    const { counts, lateness } = this
    while (this.rejections.length > 0 && (this.madeAggregate || this.dependencies.tables.hasWritten)) {
      const failed = new Set(Array.from(this.failures.keys(), index => previewedOffset(this.raws[index])))
      this.preview = this.preview?.filter(event => event.offset !== undefined && failed.has(event.offset))
      this.counts = new Map()
      this.lateness = noLateness()
      rows = await this.pass().finally(() => Object.assign(this, { counts, lateness }))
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
      // A step with two halves has counted the record in where it was sent, and a timer is no input.
      const { repartition, name } = this.dependencies.stage
      if (!(repartition && name === failure.step) && this.raws[0].carried?.timer !== failure.step) counts.in ||= 1
      counts[failure.code === 'rejected' ? 'rejected' : 'failed']++
    }
    this.failures.set(0, failure)
    this.rejectedAggregates = []
    return this.result([], new Map())
  }

  /** For a batch of one record that has been parked: a result with nothing in it. */
  parked(): AttemptResult {
    this.counts = new Map()
    this.failures.clear()
    this.rejectedAggregates = []
    this.preview = this.preview?.filter(event => event.kind === 'input')
    return this.result([], new Map())
  }

  private result(rows: Row[], metrics: AttemptResult['metrics']): AttemptResult {
    const { raws, failures, rejectedAggregates, skipped, lateness, counts, matchedPaths, warnings, preview } = this
    return {
      raws,
      rows,
      failures,
      rejectedAggregates,
      skipped,
      hasTime: this.reader.stamps.some(stamp => stamp !== undefined),
      lateness,
      counts,
      matchedPaths,
      metrics,
      warnings,
      preview,
    }
  }

  private async pass(): Promise<Row[]> {
    const { steps, contexts, tables, progress, timekeeper } = this.dependencies
    progress.beginBatch(this.raws[0].offset, this.raws[this.raws.length - 1].offset)
    contexts.takeMetrics()
    contexts.renew()
    tables.beginAttempt()
    this.madeAggregate = false
    this.rekeyedBy = undefined
    this.rejectedAggregates = []
    this.rejections = []
    this.draft = timekeeper?.draft()
    const { rows, tombstones, skipped, entry, areResults } = this.reader.read(this.draft, this.preview)
    this.skipped = skipped
    if (this.dependencies.stage.next) for (const row of tombstones) row.shipment = goingAround(row)
    const [first, last] = [rows[0], rows.at(-1)]
    const results = await runSteps(entry === 0 ? steps : steps.slice(entry), rows, this, areResults)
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
}
