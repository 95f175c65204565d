import type { Plan } from '../compile/plan.js'
import type { Registry } from '../formats/avro/registry.js'
import { writeSized } from '../kafka/records/headers.js'
import { placeOf, type RawRecord } from '../model/chunk.js'
import {
  addCounts,
  DEFAULT_SINK,
  type Destinations,
  emptyTally,
  type Failure,
  type Piece,
  type StepCounts,
  type TableWrite,
  type TraceEvent,
  tableStage,
} from '../model/piece.js'
import type { Tables } from '../state/tables.js'
import { type Row, StageFailure } from '../steps/row.js'
import { traceText } from '../steps/run-steps.js'
import type { Intake } from './intake.js'
import { LetterWriter } from './letter-writer.js'
import { Outbox } from './outbox.js'
import { SinkWriter } from './sink-writer.js'
import { TopicOutlet } from './topic-outlet.js'

const textOf = (field: unknown): string | null =>
  field === null ? null : Buffer.isBuffer(field) || typeof field === 'string' ? field.toString() : traceText(field)

/** What an attempt has written to one sink: how many results, and the earliest of their timestamps. */
interface Written {
  count: number
  oldest: number
}

/** The piece that a worker is building. */
export class Output {
  readonly outbox = new Outbox()
  readonly letters: LetterWriter
  tally = emptyTally()
  trace: TraceEvent[] = []
  /** The partition for what has no key. */
  home = 0
  share = 0
  private completed = new Set<string>()
  private warnings: string[] = []
  private readonly warned = new Set<string>()
  private destinations: Destinations = new Map()
  private changelogs = new Map<string, TopicOutlet>()

  private constructor(
    private readonly plan: Plan,
    private readonly sinks: Map<string, SinkWriter>,
    private readonly tables: Tables | undefined,
  ) {
    this.letters = new LetterWriter(plan, this.outbox)
    this.aim(new Map())
  }

  static async create(
    plan: Plan,
    intake: Intake,
    tables: Tables | undefined,
    registry: Registry | undefined,
  ): Promise<Output> {
    const sinks = new Map<string, SinkWriter>()
    for (const writing of plan.sinks)
      sinks.set(writing.name, await SinkWriter.create(writing, plan.settings.source.keyFormat, intake, registry))
    return new Output(plan, sinks, tables)
  }

  get registers(): boolean {
    return [...this.sinks.values()].some(sink => sink.registers)
  }

  aim(destinations: Destinations): void {
    this.destinations = destinations
    for (const writer of [...this.sinks.values(), this.letters]) writer.aim(destinations)
    this.changelogs = new Map(
      this.plan.tables.flatMap(({ name, topic }) =>
        topic ? [[name, new TopicOutlet(topic, 'none', destinations)]] : [],
      ),
    )
  }

  warn(message: string): void {
    if (this.warned.has(message) || this.warned.size > 1000) return
    this.warned.add(message)
    this.warnings.push(message)
  }

  sinkOf(row: Row): SinkWriter {
    return this.sinks.get(row.sink ?? DEFAULT_SINK) as SinkWriter
  }

  /** Encodes all of an attempt's results, or throws and keeps none. */
  writeResults(rows: Row[], enter: (stage: string) => void): void {
    const { outbox, home } = this
    const mark = outbox.mark()
    const now = Date.now()
    const counts = new Map<string, Written>()
    let current: { name: string | undefined; sink: SinkWriter; counted: Written } | undefined
    for (const row of rows) {
      if (!current || current.name !== row.sink) {
        const name = row.sink ?? DEFAULT_SINK
        current = { name: row.sink, sink: this.sinkOf(row), counted: counts.get(name) ?? { count: 0, oldest: now } }
        counts.set(name, current.counted)
        enter(current.sink.stage)
      }
      try {
        current.sink.write(row, outbox, home, now)
        const { timestamp } = row.record
        current.counted.count++
        if (timestamp < current.counted.oldest && timestamp !== -1) current.counted.oldest = timestamp
      } catch (error) {
        outbox.rollBack(mark)
        throw new StageFailure(current.sink.stage, 'encode_failed', error, row.input)
      }
    }
    for (const [name, { count, oldest }] of counts) {
      this.checkAge(name, now - oldest)
      this.tally.sinks.set(name, (this.tally.sinks.get(name) ?? 0) + count)
      this.completed.add((this.sinks.get(name) as SinkWriter).stage)
    }
  }

  /** Throws if a changelog would refuse one of the writes. */
  checkWrites(writes: TableWrite[]): void {
    for (const [table, key, value] of writes) {
      const changelog = this.changelogs.get(table)
      if (!changelog || 3 * (key.length + (value?.length ?? 0)) + 100 < changelog.limits.maxBatchBytes) continue
      this.writeChange(key, value)
      try {
        changelog.checkSize(this.outbox, `a value for the table "${table}"`)
      } catch (error) {
        throw new StageFailure(tableStage(table), 'too_large', error)
      } finally {
        this.outbox.rollBack()
      }
    }
  }

  traceResults(rows: Row[]): void {
    for (const { record, input, sink = DEFAULT_SINK } of rows) {
      const headers = record.headers.map(({ key, value }): [string, string | null] => [key, textOf(value)])
      this.trace.push({
        kind: 'output',
        offset: input?.raw.offset,
        sink,
        key: textOf(record.key),
        headers,
        value: traceText(record.value),
      })
    }
  }

  countSteps(counts: Map<string, StepCounts>): void {
    addCounts(this.tally.steps, counts)
    for (const [step, { in: entered, failed }] of counts) if (entered > 0 && failed === 0) this.completed.add(step)
  }

  complete(stage: string): void {
    this.completed.add(stage)
  }

  countFailure(failure: Failure, raw: RawRecord, tracing: boolean): void {
    const { step, code, hint } = failure
    const counted = this.tally.deadLetters.find(each => each.step === step && each.code === code)
    if (counted) counted.count++
    else this.tally.deadLetters.push({ step, code, count: 1, first: placeOf(raw) })
    if (hint && !counted && !tracing) this.warn(`dead letters at "${step}" (${code}): ${hint}`)
  }

  finish(next: number, memory: ArrayBuffer | undefined): Piece {
    const writes = this.tables?.finishPiece() ?? []
    const now = Date.now()
    for (const [table, key, value] of writes) {
      const changelog = this.changelogs.get(table)
      if (!changelog) continue
      this.writeChange(key, value)
      this.outbox.add(changelog.target(this.share), now)
    }
    const { tally, trace, warnings } = this
    tally.bytesOut = this.outbox.arena.at
    const piece = {
      next,
      ...this.outbox.finish(memory),
      writes,
      tally,
      trace,
      warnings,
      completed: [...this.completed],
    }
    this.clear()
    return piece
  }

  clear(): void {
    this.outbox.rollBack(0)
    this.tally = emptyTally()
    this.trace = []
    this.warnings = []
    this.completed = new Set()
  }

  private checkAge(sink: string, ageMs: number): void {
    const topic = this.plan.sinks.find(each => each.name === sink)?.topic ?? ''
    const retentionMs = this.destinations.get(topic)?.retentionMs ?? Number.POSITIVE_INFINITY
    if (ageMs > retentionMs)
      this.warn(
        `some results have timestamps older than the retention of the topic "${topic}" (retention.ms is ${retentionMs}), so the broker may delete them at once. Raise that, or have a step set record.timestamp.`,
      )
  }

  private writeChange(key: string, value: string | null): void {
    writeSized(key, this.outbox.arena)
    writeSized(value, this.outbox.arena)
    this.outbox.arena.varint(0)
  }
}
