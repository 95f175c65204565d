import { firstOf } from '../../common/collections.js'
import { type Plan, type Stage, stateTableOf, stepsOf } from '../../config/plan/plan.js'
import type { RawRecord } from '../../model/chunk.js'
import type { Due } from '../../model/content.js'
import {
  type Idleness,
  isClosing,
  NEVER,
  type Outlook,
  type Period,
  type Stamp,
  startOfTime,
  sumOf,
  type TaskTime,
  type Tick,
  type Upstream,
} from '../../model/time.js'
import type { Step } from '../../steps/contract/row.js'
import { type Closing, entriesIn, type Moment, type Schedule, type StepState } from '../../steps/contract/state.js'
import type { Parking } from '../../steps/module/retry-queues.js'
import type { Job } from '../engine/job.js'
import type { Tables } from '../state/tables.js'
import { advanceUpTo, type Broadcast, REPORTS_KEY, type Report, Reports } from './reports.js'
import { gaveInRun, Watermarks } from './watermarks.js'

/** What one attempt has made of its task's time. It counts only if the attempt does. */
export interface Draft {
  time: TaskTime
  /** Of `time.inputs`. */
  watermarks: Watermarks
  broadcast?: Broadcast
}

/** How a piece leaves its task, and what it must tell other tasks. */
export interface Standing extends Omit<Draft, 'watermarks'> {
  outlook: Outlook
  report?: Report
}

export interface TimekeeperParts {
  tables: Tables
  steps: Step[]
  parking: Parking | undefined
  expiries: Schedule[]
  now(): number
}

/** Keeps the time of one stage's running task: its watermark, what has come due, and the end of a bounded run. */
export class Timekeeper {
  time = startOfTime()
  private job = { input: '', partition: 0 }
  private broadcast: Broadcast | undefined
  /** What the last report said, or undefined if one must be sent whatever it says. */
  private reported: string | undefined
  /** Set from a tick that finds all of the task's sources empty, until a report has said so. */
  private look: Pick<Report, 'quietMs' | 'emptyAt'> | undefined
  private readonly states: [step: string, StepState][]
  /** In the order in which they take their turns. */
  private readonly schedules: Schedule[]
  private readonly lagMs: number

  constructor(
    private readonly plan: Plan,
    private readonly stage: Stage,
    private readonly parts: TimekeeperParts,
  ) {
    this.states = stage.tables.flatMap(({ step }) => (step ? [[step, parts.tables.stepState(stateTableOf(step))]] : []))
    this.schedules = [parts.parking, ...parts.steps.map(step => step.schedule), ...parts.expiries].flatMap(
      each => each ?? [],
    )
    this.lagMs = stage.steps[0]?.groups?.lagMs ?? 0
  }

  /** Input that came after the end of a run waits until that has been dealt with. */
  get takesInput(): boolean {
    const { parking, tables } = this.parts
    return (
      this.time.isReplay === true ||
      (this.time.ending === undefined && !(parking && tables.peek(() => parking.isFull())))
    )
  }

  begin({ time = startOfTime(), tick, input, task }: Job): void {
    this.time = structuredClone(time)
    this.job = { input, partition: task.partition }
    this.broadcast = this.look = undefined
    this.reported = tick?.news ? undefined : this.summary()
    if (tick?.news) this.heed(tick.news)
  }

  draft(): Draft {
    const time = structuredClone(this.time)
    return { time, watermarks: new Watermarks(time.inputs) }
  }

  settle({ time, broadcast }: Draft): void {
    this.time = time
    this.broadcast = broadcast ?? this.broadcast
  }

  /** Moves the watermark of the job's source partition for a record that has been read from it, and gives that record's stamp. */
  observe({ time: task, watermarks }: Draft, time: number, now: number): Stamp {
    if (task.isReplay) return { time, watermark: task.watermark }
    return { time, watermark: watermarks.read(this.job.input, time, now, this.stage.time?.graceMs ?? 0, task.run) }
  }

  /** Takes a report or a broadcast from the internal topic. */
  hear(draft: Draft, { carried, offset }: RawRecord): void {
    const { time } = draft
    if (carried?.kind === 'report') {
      const broadcast = this.collect(carried.part as Report, offset, time)
      if (broadcast) this.follow(time, (draft.broadcast = broadcast))
      return
    }
    // After an outage, partition 0 broadcasts again what a relay has broadcast for it in the meantime.
    const broadcast = carried?.part as Broadcast
    if ((broadcast.offset ?? Number.POSITIVE_INFINITY) >= (time.upstream?.offset ?? 0)) this.follow(time, broadcast)
  }

  /** The end of a run has closed something that lay beyond all that was read. */
  closedBeyond({ time }: Draft, [first, last]: Period): void {
    const known = time.closedBeyond && time.closedBeyond[1] > time.latest ? time.closedBeyond : [first, last]
    time.closedBeyond = [Math.min(first, known[0]), Math.max(last, known[1])]
  }

  /**
   * What is due next, all of one step, so that each step has given all before the next one's timers fire. The end of a run
   * closes nothing until all that the watermark has made due has been given. Call it within `peek`.
   */
  *due({ now, updates = false }: Tick): Iterable<Due> {
    this.followInputs()
    const closing = this.closing()
    // An open window that is about to be closed need not be given as an update first.
    const hasAny = yield* this.dueAt({ now, updates: updates && !closing, closing: undefined })
    if (!hasAny && closing) yield* this.dueAt({ now, updates, closing })
  }

  /** For the piece that is being finished. It reads the state, and writes nothing. */
  finish(fired: number | undefined): Standing {
    const { time, parts, schedules } = this
    const { tables, parking } = parts
    const outlook = tables.peek((): Outlook => {
      const isDue = firstOf(this.due({ now: NEVER })) !== undefined
      if (!isDue) time.passed = Math.max(time.passed, this.stageWatermark(parking?.hold()))
      time.entries = Object.fromEntries(this.states.map(([step, state]) => [step, entriesIn(state)]))
      time.parked = parking?.counts() ?? {}
      const wakeAt = Math.min(...schedules.map(schedule => schedule.wakeAt?.() ?? Number.POSITIVE_INFINITY))
      return {
        isDue,
        wakeAt: Number.isFinite(wakeAt) ? wakeAt : undefined,
        hasUpdates: schedules.some(schedule => schedule.hasUpdates?.()),
        isFull: parking?.isFull() ?? false,
        reports: this.stage.repartition && this.job.partition === 0 ? this.states[0][1].get(REPORTS_KEY) : undefined,
      }
    })
    if (time.ending !== undefined && !outlook.isDue && !outlook.hasUpdates && sumOf(time.parked) === 0)
      this.end(time.ending)
    time.fired = fired ?? time.fired
    time.version++
    const standing = { outlook, report: this.report(), broadcast: this.broadcast, time: structuredClone(time) }
    this.broadcast = undefined
    return standing
  }

  private get upstream(): Upstream {
    const { time } = this
    return this.stage.repartition ? (time.upstream ?? {}) : new Watermarks(time.inputs).summary()
  }

  private collect(report: Report, offset: number, time: TaskTime): Broadcast | undefined {
    const [[, state]] = this.states
    const known = state.get(REPORTS_KEY)
    const reports = new Reports(this.plan, this.stage, known)
    const broadcast = reports.take(report, offset, time, this.parts.now())
    const { json } = reports
    if (json !== known) state.put(REPORTS_KEY, json)
    return broadcast
  }

  private follow(time: TaskTime, broadcast: Broadcast): void {
    const { run, gave = run, earliestResult, emptyAt, offset } = broadcast
    time.watermark = Math.max(time.watermark, broadcast.watermark)
    time.latest = Math.max(time.latest, broadcast.latest)
    time.holder = broadcast.holder
    time.isIdle = broadcast.isIdle
    time.upstream = { gave, earliestResult, emptyAt, offset }
    // A later run may have sent records already, which an earlier run's end must not close.
    if (broadcast.hasEnded && run > time.ended && run >= time.run) time.ending = run
  }

  private heed({ idle, ends, watermark = NEVER }: NonNullable<Tick['news']>): void {
    const { time } = this
    if (idle) this.heedIdleness(idle)
    for (const input of Object.values(time.inputs.all)) {
      input.watermark = Math.max(input.watermark, watermark)
      if (ends && !gaveInRun(input, time)) input.excused = time.run
    }
    if (ends) time.ending ??= time.run
  }

  private heedIdleness({ moreMs, emptyAt }: Idleness): void {
    const { time, stage, plan, parts } = this
    const sources = Object.keys(time.inputs.all)
    // A stage that reads a source moves time on by itself only for timers of its own. The next stage knows of every partition.
    const upTo = stage.steps.some(step => step.timers) ? advanceUpTo(plan, parts.now()) : undefined
    const watermarks = new Watermarks(time.inputs)
    for (const id of sources) if (id in moreMs) watermarks.foundEmpty(id, moreMs[id], emptyAt, upTo)
    if (sources.every(id => id in moreMs)) this.look = { quietMs: Math.min(...Object.values(moreMs)), emptyAt }
  }

  private followInputs(): void {
    const { time } = this
    if (this.stage.repartition || time.isReplay) return
    const watermarks = new Watermarks(time.inputs)
    const { watermark, holder } = watermarks.least(time)
    time.watermark = Math.max(time.watermark, watermark)
    time.latest = Math.max(time.latest, watermarks.summary().latest)
    time.holder = holder
    time.isIdle = watermarks.areAllIdle
  }

  private closing(): Closing | undefined {
    const { time } = this
    if (!isClosing(time)) return undefined
    const run = time.ending as number
    // If the next stage has gone on without this task, a result at the task's own greatest time would be late there.
    const earlyAt = Math.max(time.latest, time.wholeUntil)
    return { run, lastReadIn: this.upstream.gave ?? run, latest: time.latest, earlyAt }
  }

  /** Returns whether anything was due. */
  private *dueAt(moment: Omit<Moment, 'watermark'>): Generator<Due, boolean> {
    const { steps, parking } = this.parts
    const hold = parking?.hold()
    const head = this.stage.steps[0]?.groups?.makesResults ? steps[0].schedule : undefined
    const own = { ...moment, watermark: this.time.watermark }
    const later = {
      ...moment,
      watermark: this.stageWatermark(hold),
      closing: hold === undefined ? moment.closing : undefined,
    }
    for (const schedule of this.schedules) {
      let hasAny = false
      for (const due of schedule.due(schedule === head ? own : later)) {
        hasAny = true
        yield due
      }
      if (hasAny) return true
    }
    return false
  }

  /** As the steps after the first see it. */
  private stageWatermark(hold = Number.POSITIVE_INFINITY): number {
    return Math.max(NEVER, Math.min(this.time.watermark - this.lagMs, hold))
  }

  private end(run: number): void {
    const { time } = this
    if (isClosing(time) && this.stage.repartition) time.closedAt = Math.max(time.closedAt, time.latest)
    time.ended = run
    time.ending = undefined
  }

  /** The earliest event time of a result that the task, or one before it, may give with no new record from a source. */
  private earliestResult(): number | undefined {
    const own = this.parts.tables.peek(() => this.schedules.map(schedule => schedule.earliestResult?.()))
    const times = [...own, this.upstream.earliestResult].filter(time => time !== undefined)
    return times.length > 0 ? Math.max(this.time.passed, Math.min(...times)) : undefined
  }

  /** What the next stage must be told as soon as it changes. */
  private status(): Pick<Report, 'watermark' | 'isIdle' | 'hasEnded' | 'earliestResult'> {
    const { passed, isIdle: sourcesAreIdle = false, parked, ended, run } = this.time
    const [isIdle, hasEnded] = [sourcesAreIdle && sumOf(parked) === 0, ended >= run]
    return {
      watermark: passed,
      isIdle,
      hasEnded,
      earliestResult: isIdle || hasEnded ? this.earliestResult() : undefined,
    }
  }

  private summary(): string {
    return this.stage.next ? JSON.stringify(this.status()) : ''
  }

  /** Whether the next stage need not wait for this task in the rest of a run, once the task has ended it. */
  private isExcused(): boolean {
    const { time, plan, stage } = this
    const isForgotten = time.atEnd === 'close' && !stepsOf(plan).some(step => step.groups?.outlastsRuns)
    return (isForgotten && !stage.repartition) || !gaveInRun(this.upstream, time)
  }

  private report(): Report | undefined {
    const { time, stage, look } = this
    if (!stage.next || time.isReplay) return undefined
    const status = this.status()
    const summary = JSON.stringify(status)
    if (summary === this.reported) return undefined
    this.reported = summary
    this.look = undefined
    const isExcused = status.hasEnded && this.isExcused()
    // No watermark is ever ahead of the wall clock. The margin is for clocks that differ, and for this report's own way.
    if (isExcused || (status.isIdle && look))
      time.wholeUntil = Math.max(time.wholeUntil, this.parts.now() + this.plan.settings.kafka.transactionTimeoutMs)
    const { run, latest, holder, tasks } = time
    const from: Report['from'] = [stage.name, stage.next.side, this.job.partition, tasks]
    return { from, run, latest, holder, gave: this.upstream.gave, ...status, ...look, isExcused }
  }
}
