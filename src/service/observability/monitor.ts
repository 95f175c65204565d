import type { Logger } from 'pino'
import type { RecordSpan } from '../../common/network/trace-context.js'
import { listed } from '../../common/text/lists.js'
import { systemClock } from '../../common/time/clock.js'
import { namedEdgesOf } from '../../config/plan/lines.js'
import { isBounded, type Plan, sourceStagesOf, stepsOf } from '../../config/plan/plan.js'
import type { Log } from '../../core/engine/context.js'
import type { InputPartition } from '../../model/chunk.js'
import type { TaskId } from '../../model/origin.js'
import { type Piece, STEP_OUTCOMES } from '../../model/piece.js'
import type { Reporter } from '../../model/ports.js'
import type { TaskTime } from '../../model/time.js'
import { DeadLetterLog } from './dead-letter-log.js'
import { Metrics } from './metrics.js'
import { Stalls } from './stalls.js'
import { TaskTimes } from './task-times.js'
import { RunTotals } from './totals.js'
import { UnmatchedPaths } from './unmatched-paths.js'

/** Trouble that lasts is logged again this often. */
const REMIND_MS = 30_000
/** Every wait inside a session has a deadline far below this, so a loop that is silent for longer is stuck. */
const STUCK_MS = 300_000
const MAX_WARNINGS = 10_000
const LEAST_STALL_MS = 15_000
const STALL = 'no progress'

/** Takes reports from every part of a run, and keeps the run's log, metrics, totals and health. */
export class Monitor implements Reporter {
  readonly metrics: Metrics
  readonly runTotals: RunTotals
  readonly taskTimes: TaskTimes
  onSpan: (span: RecordSpan) => void = () => {}
  readonly lags = new Map<string, number>()
  private readonly troubles = new Map<string, { reason: string; logged: { reason: string; at: number } }>()
  private readonly preparations = new Map<string, string>()
  private readonly stalls: Stalls
  private readonly unmatched: UnmatchedPaths
  /** A bounded run prints its dead letters at its end instead. */
  protected readonly deadLetterLog: DeadLetterLog | undefined
  private readonly warned = new Set<string>()
  private phase: 'starting' | 'joining' | 'running' = 'starting'
  private beatAt = 0

  constructor(
    readonly plan: Plan,
    readonly logger: Logger,
    readonly clock = systemClock,
  ) {
    this.metrics = new Metrics(plan.settings.name, () => this.measure())
    this.taskTimes = new TaskTimes(plan)
    this.runTotals = new RunTotals(plan)
    const { batch, kafka } = plan.settings
    this.stalls = new Stalls(Math.max(LEAST_STALL_MS, batch.timeoutMs + kafka.transactionTimeoutMs))
    this.unmatched = new UnmatchedPaths(plan)
    this.deadLetterLog = isBounded(plan) ? undefined : new DeadLetterLog(logger)
    // Series start at 0, so that Prometheus sees their first increase.
    const { own } = this.metrics
    own.workers.set(plan.workers)
    for (const { name } of plan.sinks) own.records_out_total.inc({ sink: name }, 0)
    for (const { name } of sourceStagesOf(plan)) own.source_records_total.inc({ source: name }, 0)
    for (const { from, to } of namedEdgesOf(plan.graph)) own.graph_edges.inc({ from, to })
    for (const outcome of ['committed', 'aborted', 'unknown']) own.transactions_total.inc({ outcome }, 0)
    for (const code of ['transform_timeout', 'worker_crashed']) own.worker_restarts_total.inc({ code }, 0)
    for (const step of this.runTotals.steps.keys())
      for (const code of ['rejected', 'transform_threw']) own.dead_letters_total.inc({ step, code }, 0)
    own.dead_letters_total.inc({ step: 'source', code: 'decode_failed' }, 0)
    for (const { name, groups } of stepsOf(plan))
      if (groups?.makesResults) own.late_records_total.inc({ step: name }, 0)
  }

  /** Why `/readyz` fails. Empty when it does not. */
  get unreadiness(): string[] {
    const phase =
      this.phase === 'running'
        ? []
        : [this.phase === 'starting' ? 'starting' : 'not yet reading: joining the group, or recovering']
    return [
      ...phase,
      ...Array.from(this.preparations, ([subject, progress]) => `${subject}: ${progress}`),
      ...Array.from(this.troubles, ([subject, { reason }]) => `${subject}: ${reason}`),
    ]
  }

  /** False only if the loop itself is stuck. A restart would not end an outage, a long wait to join the group, or a restore. */
  get healthy(): boolean {
    return (
      this.phase !== 'running' ||
      this.clock.elapsedMs() - this.beatAt < STUCK_MS + 4 * this.plan.settings.kafka.transactionTimeoutMs
    )
  }

  readonly stepLog: Log = (level, step, message, fields) =>
    this.logger[level]({ step, ...(fields && { fields: JSON.parse(fields) }) }, message)

  info(message: string, fields: object = {}): void {
    this.logger.info(fields, message)
  }

  warn(message: string): void {
    if (this.warned.size >= MAX_WARNINGS || this.warned.has(message)) return
    this.warned.add(message)
    this.logger.warn(message)
  }

  trouble(subject: string, reason: string, cause?: string): void {
    const known = this.troubles.get(subject)
    const now = this.clock.elapsedMs()
    const isNews = !known || now - known.logged.at > (known.logged.reason === reason ? REMIND_MS : 1000)
    this.troubles.set(subject, { reason, logged: isNews ? { reason, at: now } : known.logged })
    if (isNews) this.logger.warn({ subject }, cause ? `${reason}: ${cause}` : reason)
  }

  recovered(subject: string): void {
    if (this.troubles.delete(subject)) this.logger.info({ subject }, 'no longer held up')
  }

  preparing(subject: string, progress: string | undefined): void {
    if (progress === undefined) this.preparations.delete(subject)
    else this.preparations.set(subject, progress)
  }

  lag({ id, topic, partition }: InputPartition, records: number | undefined, isHeld = false): void {
    this.stalls.expect(id, !isHeld && (records ?? 0) > 0, this.clock.elapsedMs())
    if (records === undefined) this.lags.delete(id)
    else this.lags.set(id, records)
    if (topic === undefined) return
    const labels = { topic, partition }
    if (records === undefined) this.metrics.own.consumer_lag.remove(labels)
    else this.metrics.own.consumer_lag.set(labels, records)
  }

  taskTime(task: TaskId, time: TaskTime | undefined): void {
    this.taskTimes.set(task, time)
  }

  progressed(inputs: Iterable<string>): void {
    const now = this.clock.elapsedMs()
    for (const id of inputs) this.stalls.progressed(id, now)
  }

  /** Logs the warnings that have come due, and checks for stalls. A run calls this about once a second. */
  review(): void {
    const now = this.clock.elapsedMs()
    this.tell(now)
    for (const warning of this.taskTimes.warnings(now)) this.warn(warning)
    const stalled = this.stalls.stalled(now).filter(id => !this.troubles.has(id))
    if (stalled.length === 0) this.recovered(STALL)
    else
      this.trouble(
        STALL,
        `input is waiting on ${listed(stalled)}, but none has committed for ${this.stalls.limitMs / 1000} s`,
      )
  }

  /** Logs the dead-letter counts and path warnings that are still waiting, at the end of a run. */
  conclude(): void {
    this.tell(Number.POSITIVE_INFINITY)
  }

  beat(): void {
    this.beatAt = this.clock.elapsedMs()
  }

  inSession(yes: boolean): void {
    this.phase = yes ? 'running' : 'joining'
    this.beat()
  }

  rebalanced(): void {
    this.metrics.own.rebalances_total.inc()
    this.recovered('group')
  }

  retried(): void {
    this.metrics.own.retries_total.inc()
  }

  workerRestarted(code: string): void {
    this.metrics.own.worker_restarts_total.inc({ code })
    this.logger.warn({ code }, 'replacing a worker')
  }

  workerBusy(seconds: number): void {
    this.metrics.own.worker_busy_seconds_total.inc(seconds)
  }

  transaction(outcome: string, seconds: number): void {
    this.metrics.own.transactions_total.inc({ outcome })
    if (outcome === 'committed') this.metrics.own.commit_duration_seconds.observe(seconds)
  }

  committed(pieces: Piece[]): void {
    const { own } = this.metrics
    const added = new RunTotals(this.plan)
    let [oldest, bytesIn, bytesOut] = [Number.POSITIVE_INFINITY, 0, 0]
    for (const { tally, warnings } of pieces) {
      added.add(tally)
      for (const span of tally.spans ?? []) this.onSpan(span)
      this.runTotals.add(tally)
      this.deadLetterLog?.add(tally.deadLetters)
      this.unmatched.matched(tally.matchedPaths)
      oldest = Math.min(oldest, tally.timestamp)
      bytesIn += tally.bytesIn
      bytesOut += tally.bytesOut
      for (const seconds of tally.batchSeconds) own.batch_duration_seconds.observe(seconds)
      for (const fault of [
        ...warnings,
        ...Array.from(tally.metrics, ([name, metric]) => this.metrics.addUsers(name, metric)),
      ])
        if (fault) this.warn(fault)
    }
    own.records_in_total.inc(added.totals.in)
    own.records_skipped_total.inc(added.totals.skipped)
    own.bytes_in_total.inc(bytesIn)
    own.bytes_out_total.inc(bytesOut)
    if (Number.isFinite(oldest)) own.record_age_seconds.observe(Math.max(0, this.clock.now() - oldest) / 1000)
    for (const [source, count] of added.sources) if (count > 0) own.source_records_total.inc({ source }, count)
    for (const [step, count] of added.late) own.late_records_total.inc({ step }, count)
    for (const [sink, count] of added.sinks) own.records_out_total.inc({ sink }, count)
    for (const { step, code, count } of added.deadLetters.values()) own.dead_letters_total.inc({ step, code }, count)
    for (const [step, counts] of added.steps) {
      own.step_inputs_total.inc({ step }, counts.in)
      own.step_seconds_total.inc({ step }, counts.seconds)
      for (const outcome of STEP_OUTCOMES)
        if (counts[outcome] > 0) own.step_records_total.inc({ step, outcome }, counts[outcome])
    }
    this.tell(this.clock.elapsedMs())
  }

  private measure(): void {
    const { own } = this.metrics
    own.ready.set(this.unreadiness.length === 0 ? 1 : 0)
    own.watermark_seconds.reset()
    for (const { name: stage, watermark, entries, parked } of this.taskTimes.summaries()) {
      if (watermark !== undefined) own.watermark_seconds.set({ stage }, watermark / 1000)
      for (const [step, count] of Object.entries(entries)) own.state_entries.set({ step }, count)
      for (const [step, count] of Object.entries(parked)) own.parked_records.set({ step }, count)
    }
  }

  private tell(now: number): void {
    this.deadLetterLog?.flush(now)
    for (const warning of this.unmatched.warnings(this.runTotals.steps, now)) this.warn(warning)
  }
}
