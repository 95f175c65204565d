import { Invalid } from '../../common/errors.js'
import { hasByteKeys, type Plan, type SinkPlan, type Stage } from '../../config/plan/plan.js'
import { lenientJson } from '../../formats/json/stringify.js'
import type { Registry } from '../../formats/registry/client.js'
import { placeOf, type RawRecord } from '../../model/chunk.js'
import {
  addCounts,
  addLateness,
  DEFAULT_SINK,
  type Destinations,
  emptyTally,
  type Failure,
  type Piece,
  type PreviewEvent,
  SOURCE_STEP,
  type TableWrite,
  type Tally,
  tableStep,
} from '../../model/piece.js'
import { type Row, StepFailure } from '../../steps/contract/row.js'
import { previewedOffset } from '../../steps/runtime/run-steps.js'
import type { AttemptDependencies, AttemptResult } from '../engine/attempt.js'
import { isForwarded } from '../engine/batch-reader.js'
import { addMetric } from '../engine/context.js'
import type { Job } from '../engine/job.js'
import { endSpan } from '../engine/record-spans.js'
import { withBytes } from '../repartition/carried.js'
import { RepartitionWriter } from '../repartition/writer.js'
import type { Standing } from '../time/timekeeper.js'
import { ChangelogWriter } from './changelog-writer.js'
import { DeadLetterWriter } from './dead-letter-writer.js'
import { OutputBuffer } from './output-buffer.js'
import { RoutedSink } from './routed-sink.js'
import type { ResultWriter } from './sink-writer.js'
import { SinkWriter } from './sink-writer.js'

const MAX_WARNINGS = 1000

const textOf = (field: unknown): string | null =>
  field === null ? null : Buffer.isBuffer(field) || typeof field === 'string' ? field.toString() : lenientJson(field)

/** What an attempt has written to one sink: how many results, and the earliest of their timestamps. */
interface Written {
  count: number
  oldest: number
}

type OutputParts = Pick<AttemptDependencies, 'plan' | 'stage' | 'steps' | 'decoder' | 'isPreview'>

/** The piece that a worker is building for one stage. */
export class Output {
  private readonly buffer = new OutputBuffer()
  private readonly deadLetters: DeadLetterWriter
  private readonly changelogs: ChangelogWriter
  private readonly repartitions: RepartitionWriter
  private job: Pick<Job, 'task' | 'defaultPartition'> = { task: { stage: 0, partition: 0 }, defaultPartition: 0 }
  private tally = emptyTally()
  private preview: PreviewEvent[] = []
  private completed = new Set<string>()
  private warnings: string[] = []
  private readonly warned = new Set<string>()

  private constructor(
    private readonly plan: Plan,
    private readonly stage: Stage,
    private readonly sinks: Map<string, ResultWriter>,
    { decoder, steps, isPreview }: OutputParts,
  ) {
    this.deadLetters = new DeadLetterWriter(plan, this.buffer)
    this.changelogs = new ChangelogWriter(plan, this.buffer)
    this.repartitions = new RepartitionWriter(plan, stage, this.buffer, decoder, steps.at(-1)?.combiner, isPreview)
    this.aim(new Map())
  }

  static async create(parts: OutputParts, registry: Registry | undefined): Promise<Output> {
    const { plan, stage, decoder } = parts
    const sinks = new Map<string, ResultWriter>()
    const create = (writing: SinkPlan): Promise<SinkWriter> => SinkWriter.create(writing, decoder, registry)
    for (const sink of plan.sinks)
      sinks.set(sink.name, sink.topicOf ? new RoutedSink(plan, sink, create, parts.isPreview) : await create(sink))
    return new Output(plan, stage, sinks, parts)
  }

  get bytes(): number {
    return this.buffer.arena.at
  }

  begin(job: Job, metrics: Tally['metrics']): void {
    this.clear()
    this.job = job
    this.tally.metrics = metrics
    this.deadLetters.refused = job.refusedLetters
    this.repartitions.clear()
  }

  /** The registrations that these results need. Each must be awaited before the next is taken. */
  *register(rows: Row[]): Generator<Promise<void>> {
    for (const row of [...this.sinks.values()].some(sink => sink.registers) ? rows : []) {
      const waiting = row.shipment ? undefined : this.sinkOf(row).prepare(row)
      if (waiting) yield waiting
    }
  }

  /** Adds all of an attempt's result, or throws a StepFailure and adds none. */
  add(result: AttemptResult, writes: TableWrite[], enter: (step: string) => void): void {
    const { tally } = this
    this.changelogs.check(writes)
    const results = this.stage.next ? result.rows.filter(row => !row.shipment) : result.rows
    if (this.sinks.size === 0 && results.length > 0)
      throw new Invalid(
        'the pipeline has no sink, but it gives results. Add a sink. If the last step writes them itself, have it return { results: [] }, or end its chain with forEach.',
      )
    const mark = this.buffer.mark()
    try {
      if (this.stage.next) this.send(result)
      this.writeResults(results, enter)
    } catch (error) {
      this.buffer.rollBack(mark)
      throw error
    }
    this.repartitions.combine(result.rows)
    addLateness(tally, result.lateness)
    for (const table of new Set(writes.map(([name]) => name))) this.completed.add(tableStep(table))
    if (result.preview)
      this.preview = this.preview.concat(
        result.preview,
        results.map(row => this.previewOf(row)),
      )
    this.addInputs(result)
    tally.skipped += result.skipped
    tally.hasTime ||= result.hasTime
    addCounts(tally.steps, result.counts)
    for (const [step, { in: entered, failed }] of result.counts)
      if (entered > 0 && failed === 0) this.completed.add(step)
    for (const id of result.matchedPaths) tally.matchedPaths.add(id)
    for (const warning of result.warnings) this.warn(warning)
    for (const [name, { kind, values }] of result.metrics)
      for (const value of values) addMetric(tally.metrics, name, kind, value)
  }

  timeBatch(seconds: number): void {
    this.tally.batchSeconds.push(seconds)
  }

  /** Lays the piece out, in `memory` if that is given and large enough, and starts the next. */
  finish(next: number, writes: TableWrite[], standing: Standing | undefined, memory: ArrayBuffer | undefined): Piece {
    if (standing) this.repartitions.finish(standing)
    this.changelogs.write(writes, this.job.task.partition)
    const { tally, preview, warnings } = this
    tally.bytesOut = this.bytes
    const piece = {
      next,
      ...this.buffer.finish(memory),
      writes,
      tally,
      preview,
      warnings,
      completed: [...this.completed],
      ...(standing && { time: standing.time, outlook: standing.outlook }),
    }
    this.clear()
    return piece
  }

  aim(destinations: Destinations): void {
    for (const writer of [...this.sinks.values(), this.deadLetters, this.changelogs, this.repartitions])
      writer.aim(destinations)
  }

  private warn(message: string): void {
    if (this.warned.has(message) || this.warned.size > MAX_WARNINGS) return
    this.warned.add(message)
    this.warnings.push(message)
  }

  private sinkOf(row: Row): ResultWriter {
    return this.sinks.get(row.sink ?? DEFAULT_SINK) as ResultWriter
  }

  private send({ rows, raws }: AttemptResult): void {
    for (const row of rows) {
      try {
        if (row.shipment?.isCombined === false) this.repartitions.write(row, raws[0], this.job.task.partition)
      } catch (error) {
        throw new StepFailure(
          this.plan.stages[this.stage.next?.stage as number].name,
          'encode_failed',
          error,
          row.input,
        )
      }
    }
  }

  private writeResults(rows: Row[], enter: (step: string) => void): void {
    const { buffer } = this
    const { defaultPartition } = this.job
    const now = Date.now()
    const counts = new Map<string, Written>()
    let current: { name: string | undefined; sink: ResultWriter; written: Written } | undefined
    for (const row of rows) {
      if (!current || current.name !== row.sink) {
        const name = row.sink ?? DEFAULT_SINK
        current = { name: row.sink, sink: this.sinkOf(row), written: counts.get(name) ?? { count: 0, oldest: now } }
        counts.set(name, current.written)
        enter(current.sink.step)
      }
      try {
        current.sink.write(row, buffer, defaultPartition, now)
      } catch (error) {
        throw new StepFailure(current.sink.step, 'encode_failed', error, row.input)
      }
      const { timestamp } = row.record
      current.written.count++
      if (timestamp < current.written.oldest && timestamp !== -1) current.written.oldest = timestamp
    }
    for (const [name, { count, oldest }] of counts) {
      const sink = this.sinks.get(name) as ResultWriter
      for (const warning of [sink.warningOfAge(now - oldest), ...sink.caveats]) if (warning) this.warn(warning)
      this.tally.sinks.set(name, (this.tally.sinks.get(name) ?? 0) + count)
      this.completed.add(sink.step)
    }
  }

  /** Counts the inputs, and writes those that are dead letters. */
  private addInputs({ raws, failures, rejectedAggregates, preview }: AttemptResult): void {
    const { tally, deadLetters, plan } = this
    const { defaultPartition, task } = this.job
    let decoded = false
    tally.offsets = [tally.offsets?.[0] ?? raws[0].offset, raws[raws.length - 1].offset]
    for (let index = 0; index < raws.length; index++) {
      const raw = raws[index]
      const failure = failures.size > 0 ? failures.get(index) : undefined
      if (raw.replay === 'kept') {
        deadLetters.keep(raw, defaultPartition)
        continue
      }
      if (raw.replay || !(raw.carried ?? raw.due)) {
        tally.records++
        if (raw.valueStart >= 0) tally.bytesIn += raw.valueEnd - raw.valueStart
        if (raw.timestamp < tally.timestamp && raw.timestamp >= 0) tally.timestamp = raw.timestamp
      }
      if (raw.replay && !failure && isForwarded(raw, plan.stages))
        this.repartitions.forward(
          raw,
          plan.stages.findIndex(stage => stage.name === raw.carried?.task?.[0]),
          raw.replay.attempts,
        )
      if (raw.span) (tally.spans ??= []).push(endSpan(raw, this.stage.name, failure))
      decoded ||= failure?.step !== SOURCE_STEP
      if (!failure) continue
      deadLetters.write(
        withBytes(raw, hasByteKeys(plan), failure.step),
        failure,
        defaultPartition,
        [this.stage.name, task.partition],
        raw.due?.result?.describe?.(),
      )
      this.countFailure(failure, raw, preview && { kind: 'failure', offset: previewedOffset(raw), failure })
    }
    for (const [row, failure] of rejectedAggregates) {
      deadLetters.writeAggregate(row, raws, failure, defaultPartition)
      this.countFailure(failure, raws[0], preview && { kind: 'failure', offset: undefined, failure })
    }
    if (decoded) this.completed.add(SOURCE_STEP)
  }

  private countFailure({ step, code, hint }: Failure, raw: RawRecord, event: PreviewEvent | undefined): void {
    const counted = this.tally.deadLetters.find(each => each.step === step && each.code === code)
    if (counted) counted.count++
    else this.tally.deadLetters.push({ step, code, count: 1, first: placeOf(raw) })
    if (event) this.preview.push(event)
    else if (hint && !counted) this.warn(`dead letters at "${step}" (${code}): ${hint}`)
  }

  private previewOf({ record, input, topic, sink = DEFAULT_SINK }: Row): PreviewEvent {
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

  private clear(): void {
    this.buffer.rollBack(0)
    this.tally = emptyTally(this.stage.name)
    this.preview = []
    this.warnings = []
    this.completed = new Set()
  }
}
