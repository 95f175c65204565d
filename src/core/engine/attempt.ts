import { stepsOf } from '../../config/plan/plan.js'
import { rekeyWarning } from '../../config/plan/warnings.js'
import type { Content } from '../../model/content.js'
import { FROM_SOURCE } from '../../model/content.js'
import type { Failure, PreviewEvent, StepCounts, UserMetric } from '../../model/piece.js'
import { countsOf, pathId, SOURCE_STEP } from '../../model/piece.js'
import type { RawRecord } from '../../model/raw-record.js'
import type { TaskTime } from '../../model/time.js'
import type { Pass, Row, SetAside, SourceRules } from '../../steps/contract/row.js'
import { StepFailure } from '../../steps/contract/row.js'
import { goingAround } from '../../steps/grouping/sender.js'
import type { Entrance, FlowNode } from '../../steps/runtime/flow.js'
import { FlowRun } from '../../steps/runtime/flow.js'
import { countsAsInput, hasFailed, previewedOffset } from '../../steps/runtime/run-steps.js'
import type { Tables } from '../state/tables.js'
import type { PendingTime } from '../time/timekeeper.js'
import { BatchReader } from './batch-reader.js'
import { Cuts } from './bisect.js'
import type { StageParts } from './stage-parts.js'
import { entersAlike } from './stage-program.js'
import { withTombstones } from './tombstones.js'

/** All that came of one batch. The batch's table writes are still with the tables. */
export interface AttemptResult {
  raws: RawRecord[]
  /** The rows that have reached each of the stage's exits. */
  exits: Map<FlowNode, Row[]>
  /** The inputs that are dead letters, by index. */
  failures: Map<number, Failure>
  /** The rows that are dead letters by themselves: aggregates, which have no input, and rows whose input goes on in other branches. */
  failedRows: SetAside[]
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

const contentOf = (row: Row | undefined): Content => row?.input?.raw.content ?? FROM_SOURCE

/** One try at one batch, from its original bytes. An attempt writes nothing. */
export class Attempt implements Pass {
  counts = new Map<string, StepCounts>()
  preview: PreviewEvent[] | undefined
  madeAggregate = false
  lateness: Pass['lateness'] = noLateness()
  /** What the latest pass has made of the task's time. */
  pending: PendingTime | undefined
  readonly reader: BatchReader
  readonly enter: Pass['enter']
  /** These inputs stay dead letters when the batch is run again without them. */
  private readonly failures = new Map<number, Failure>()
  private failedRows: SetAside[] = []
  /** The step of each input that the latest pass has rejected. */
  private rejections: string[] = []
  private skipped = 0
  private rekeyedBy: string | undefined
  private flow: FlowRun | undefined
  private readonly matchedPaths = new Set<string>()
  private readonly warnings = new Set<string>()

  constructor(
    private readonly parts: StageParts,
    private readonly raws: RawRecord[],
  ) {
    this.preview = parts.isPreview ? [] : undefined
    this.enter = parts.enter
    this.reader = new BatchReader(parts, raws, this.failures, message => this.warn(message))
  }

  get stage(): string {
    return this.parts.stage.name
  }

  get time(): TaskTime {
    return this.pending?.time as TaskTime
  }

  sourceOf(row: Row): SourceRules {
    return this.parts.sources.of(row)
  }

  reject(row: Row, step: string, reason: string): void {
    this.failInput(row, { code: 'rejected', step, reason })
  }

  /** In a stage with only one way out, and at a stage's head, no other branch has the row, so its whole input is the dead letter. */
  setAside(setAside: SetAside): void {
    const { program, stage } = this.parts
    if (program.forks && setAside.failure.step !== stage.name) this.failedRows.push(setAside)
    else this.failInput(setAside.row, setAside.failure)
  }

  /** An aggregate stands after all the inputs of its batch. */
  actFor(rows: Pick<Row, 'input'>[]): void {
    if (this.parts.stage.tables.length === 0) return
    let [first, last] = [Number.POSITIVE_INFINITY, -1]
    for (const { input } of rows) {
      first = Math.min(first, input?.index ?? this.raws.length)
      last = Math.max(last, input?.index ?? this.raws.length)
    }
    this.parts.tables.conflicts.actFor(first, last)
  }

  rekeyed(step: string): void {
    if (this.rekeyedBy === undefined) this.parts.tables.used = false
    this.rekeyedBy ??= step
  }

  matched(step: string, path: string): void {
    this.matchedPaths.add(pathId(step, path))
  }

  warn(message: string): void {
    this.warnings.add(message)
  }

  /**
   * Throws a StepFailure, or Cuts. A rejected input takes no other effect, so if the input may have touched a table or an
   * aggregate, the batch runs again without it.
   */
  async run(): Promise<AttemptResult> {
    let exits = await this.pass()
    const { counts, lateness } = this
    while (this.rejections.length > 0 && (this.madeAggregate || this.parts.tables.hasWritten)) {
      const failed = new Set(Array.from(this.failures.keys(), index => previewedOffset(this.raws[index])))
      this.preview = this.preview?.filter(event => event.offset !== undefined && failed.has(event.offset))
      this.counts = new Map()
      this.lateness = noLateness()
      exits = await this.pass().finally(() => Object.assign(this, { counts, lateness }))
      this.preview?.sort((a, b) => (a.offset ?? Number.MAX_VALUE) - (b.offset ?? Number.MAX_VALUE))
      // The first pass saw every input, so its counts stand, with any new rejections.
      for (const step of this.rejections) countsOf(counts, step).rejected++
    }
    return this.result(exits, this.parts.contexts.takeMetrics())
  }

  /** For a batch of one record that has failed: the result in which the record is a dead letter. */
  fail(failure: Failure): AttemptResult {
    const { plan, program } = this.parts
    const { step: name } = failure
    if (program.forks) {
      this.flow?.withdrawAll(name)
      this.withdrawFailedRows(() => true)
    } else this.failedRows = []
    if (stepsOf(plan).some(step => step.name === name)) {
      const counts = countsOf(this.counts, name)
      if (countsAsInput(program.steps.find(step => step.name === name) ?? { name }, this.raws[0].content))
        counts.in ||= 1
      counts[failure.code === 'rejected' ? 'rejected' : 'failed']++
    }
    this.failures.set(0, failure)
    return this.result(new Map(), new Map())
  }

  /** For a batch of one record that has been parked: a result with nothing in it. */
  parked(): AttemptResult {
    this.counts = new Map()
    this.lateness = noLateness()
    this.failures.clear()
    this.failedRows = []
    this.preview = this.preview?.filter(event => event.kind === 'input')
    return this.result(new Map(), new Map())
  }

  private failInput(row: Row, failure: Failure): void {
    if (!row.input) this.failedRows.push({ row, side: 0, failure })
    else if (!row.input.failure) {
      row.input.failure = failure
      this.failures.set(row.input.index, failure)
      this.rejections.push(failure.step)
    }
  }

  /** An input that has failed is one dead letter, even if a step had set one of its rows aside. */
  private withdrawFailedRows(isWithdrawn: (row: Row) => boolean): void {
    const { late } = this.lateness
    for (const { failure } of this.failedRows.filter(each => isWithdrawn(each.row))) {
      const counts = countsOf(this.counts, failure.step)
      counts.rejected--
      counts.withdrawn++
      const left = (late.get(failure.step) ?? 0) - Number(failure.code === 'late')
      if (left > 0) late.set(failure.step, left)
      else late.delete(failure.step)
    }
    this.failedRows = this.failedRows.filter(each => !isWithdrawn(each.row))
  }

  private result(exits: AttemptResult['exits'], metrics: AttemptResult['metrics']): AttemptResult {
    const { raws, failures, failedRows, skipped, lateness, counts, matchedPaths, warnings, preview } = this
    const hasTime = this.reader.stamps.some(stamp => stamp !== undefined)
    return {
      raws,
      exits,
      failures,
      failedRows,
      skipped,
      hasTime,
      lateness,
      counts,
      matchedPaths,
      metrics,
      warnings,
      preview,
    }
  }

  private async pass(): Promise<AttemptResult['exits']> {
    const { program, contexts, tables, progress, timekeeper } = this.parts
    progress.beginBatch(this.raws[0].offset, this.raws[this.raws.length - 1].offset)
    contexts.takeMetrics()
    contexts.renew()
    tables.beginAttempt()
    this.madeAggregate = false
    this.rekeyedBy = undefined
    this.failedRows = []
    this.rejections = []
    this.pending = timekeeper?.beginAttempt()
    const { rows, tombstones, skipped } = this.reader.read(this.pending, this.preview)
    this.skipped = skipped
    const [first, last] = [rows[0], rows.at(-1)]
    this.flow = new FlowRun(program, this)
    const exits = await this.flow.run(rows, this.entranceOf(rows))
    this.withdrawFailedRows(hasFailed)
    this.checkTableUse(tables)
    if (tombstones.length === 0) return exits
    const { tombstoneExit: exit } = program
    if (exit !== program.sinks) for (const row of tombstones) row.outgoing = goingAround(row)
    return exits.set(exit, withTombstones(exits.get(exit) ?? [], tombstones, first, last))
  }

  /** Throws Cuts unless all the rows enter the stage at one place. */
  private entranceOf(rows: Row[]): Entrance {
    const { program, timekeeper } = this.parts
    const content = contentOf(rows[0])
    if (timekeeper && rows.some(row => !entersAlike(contentOf(row), content)))
      throw new Cuts(rows.flatMap(row => ('step' in contentOf(row) ? (row.input?.index ?? []) : [])))
    const entrance = program.entranceOf(content)
    if (entrance) return entrance
    const reason = `it belongs to the step "${'step' in content && content.step}", which this stage no longer has`
    throw new StepFailure(SOURCE_STEP, 'decode_failed', reason, rows[0].input)
  }

  /** Throws Cuts unless the batch has used the tables as its records would have, one at a time. */
  private checkTableUse({ conflicts, readOwnWrites, used }: Tables): void {
    if (used && this.rekeyedBy !== undefined && this.parts.plan.settings.source.topics)
      this.warn(rekeyWarning(this.rekeyedBy))
    if (this.raws.length === 1) return
    if (conflicts.found) throw new Cuts()
    // A rejected input's writes are undone, so any other rejection, which may rest on those writes, must be decided again.
    if (readOwnWrites && this.rejections.length > 1) throw new Cuts([...this.failures.keys()])
  }
}
