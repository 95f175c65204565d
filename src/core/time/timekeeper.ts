import type { Carried, Due } from '../../common/carried.js'
import {
  type InputTime,
  NEVER,
  type Outlook,
  type Stamp,
  startOfTime,
  sumOf,
  type TaskTime,
  type Tick,
} from '../../common/time.js'
import { type Plan, type Stage, stateTableOf, stepsOf } from '../../config/compile/plan.js'
import type { Step } from '../../steps/row.js'
import { entriesIn, firstOf, type Moment, type Schedule, type StepState } from '../../steps/state.js'
import type { Job } from '../engine/job.js'
import type { Tables } from '../state/tables.js'
import { allAreIdle, leastOf, seenIdle, wake } from './feeders.js'
import type { Parking } from './parking.js'
import { type Broadcast, collect, type Report } from './reports.js'

/** What one attempt has made of its task's time. It counts only if the attempt does. */
export interface Draft {
  time: TaskTime
  broadcast?: Broadcast
}

/** How a piece leaves its task, and what it must tell other tasks. */
export interface Standing extends Draft {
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
  private quietMs: number | undefined
  private readonly states: [step: string, StepState][]
  /** In the order in which they take their turns. */
  private readonly schedules: Schedule[]
  private readonly closes: boolean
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
    this.closes = plan.stages[0].time?.atEnd === 'close'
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
    this.broadcast = this.quietMs = undefined
    this.reported = tick?.news ? undefined : this.summary()
    if (tick?.news) this.heed(tick.news)
  }

  draft(): Draft {
    return { time: structuredClone(this.time) }
  }

  settle({ time, broadcast }: Draft): void {
    this.time = time
    this.broadcast = broadcast ?? this.broadcast
  }

  /** Moves the watermark of the job's source partition for a record that has been read from it, and gives that record's stamp. */
  observe({ time: task }: Draft, time: number, now: number): Stamp {
    if (task.isReplay) return { time, watermark: task.watermark }
    const input = task.inputs.all[this.job.input]
    if (time > input.latest) input.latest = time
    input.watermark = Math.max(input.watermark, Math.min(time, now) - (this.stage.time?.graceMs ?? 0))
    input.gave = task.run
    if (input.quietMs !== undefined) wake(task.inputs, input)
    return { time, watermark: input.watermark }
  }

  /** Takes a report or a broadcast from the internal topic. */
  hear(draft: Draft, { kind, part }: Carried): void {
    const { time } = draft
    const sides = this.plan.stages.filter(each => each.next?.stage === this.stage.index).length
    const news =
      kind === 'report' ? collect(this.states[0][1], part as Report, sides, this.advanceUpTo()) : (part as Broadcast)
    if (!news) return
    if (kind === 'report') draft.broadcast = news
    time.watermark = Math.max(time.watermark, news.watermark)
    time.latest = Math.max(time.latest, news.latest)
    time.holder = news.holder
    time.isIdle = news.isIdle
    if (news.hasEnded && news.run > time.ended) time.ending = news.run
  }

  /** What is due next, all of one step, so that each step has given all before the next one's timers fire. Call it within `peek`. */
  *due({ now, updates = false }: Tick): Iterable<Due> {
    const { steps, parking } = this.parts
    this.followInputs()
    const closing = this.closes ? this.time.ending : undefined
    const hold = parking?.hold()
    const own: Moment = { watermark: this.time.watermark, now, closing, updates }
    const later = { ...own, watermark: this.stageWatermark(hold), closing: hold === undefined ? closing : undefined }
    for (const schedule of this.schedules) {
      let hasAny = false
      for (const due of schedule.due(
        schedule === steps[0]?.schedule && this.stage.steps[0]?.groups?.makesResults ? own : later,
      )) {
        hasAny = true
        yield due
      }
      if (hasAny) return
    }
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
      const hasUpdates = schedules.some(schedule => schedule.hasUpdates?.())
      return {
        isDue,
        wakeAt: Number.isFinite(wakeAt) ? wakeAt : undefined,
        hasUpdates,
        isFull: parking?.isFull() ?? false,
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

  private get inputs(): InputTime[] {
    return Object.values(this.time.inputs.all)
  }

  private heed({ idle = {}, ends, watermark = NEVER }: NonNullable<Tick['news']>): void {
    const { time, stage } = this
    // A stage that reads a source moves time on by itself only for timers of its own. The next stage knows of every partition.
    const advanceUpTo = stage.steps.some(step => step.timers === 'event') ? this.advanceUpTo() : undefined
    for (const [id, moreMs] of Object.entries(idle))
      if (!stage.repartition) seenIdle(time.inputs, time.inputs.all[id], moreMs, advanceUpTo)
    if (Object.keys(idle).length >= Math.max(1, this.inputs.length)) this.quietMs = Math.min(...Object.values(idle))
    for (const input of this.inputs) {
      input.watermark = Math.max(input.watermark, watermark)
      if (ends && input.gave !== time.run) input.excused = time.run
    }
    if (ends) time.ending ??= time.run
  }

  private advanceUpTo(): number | undefined {
    const { time } = this.plan.stages[0]
    return time?.whenIdle === 'advance' ? this.parts.now() - time.graceMs : undefined
  }

  private followInputs(): void {
    const { time } = this
    if (this.stage.repartition || time.isReplay) return
    const { watermark, holder } = leastOf(time.inputs, time.run)
    time.watermark = Math.max(time.watermark, watermark)
    time.latest = Math.max(time.latest, ...this.inputs.map(input => input.latest))
    time.holder = holder
    time.isIdle = allAreIdle(time.inputs)
  }

  /** As the steps after the first see it. */
  private stageWatermark(hold = Number.POSITIVE_INFINITY): number {
    return Math.max(NEVER, Math.min(this.time.watermark - this.lagMs, hold))
  }

  private end(run: number): void {
    const { time } = this
    time.ended = run
    time.ending = undefined
    if (this.closes && this.stage.repartition) time.closedAt = Math.max(time.closedAt, time.latest)
  }

  private summary(): string {
    const { passed, isIdle, ended } = this.time
    return `${passed} ${Boolean(isIdle)} ${ended}`
  }

  private report(): Report | undefined {
    const { time, stage, quietMs } = this
    const summary = this.summary()
    if (!stage.next || time.isReplay || summary === this.reported) return undefined
    this.reported = summary
    this.quietMs = undefined
    const hasEnded = time.ended >= time.run
    const isIdle = time.isIdle && time.passed >= this.stageWatermark() && sumOf(time.parked) === 0
    const isForgotten = this.closes && !stepsOf(this.plan).some(step => step.groups?.outlastsRuns)
    const isExcused =
      hasEnded && !stage.repartition && (isForgotten || this.inputs.every(input => input.excused === time.run))
    // No watermark is ever ahead of the wall clock. The margin is for clocks that differ, and for this report's own way.
    if (isExcused || (isIdle && quietMs !== undefined))
      time.wholeUntil = this.parts.now() + this.plan.settings.kafka.transactionTimeoutMs
    const { run, passed: watermark, holder, tasks } = time
    const latest = Math.max(time.latest, time.sent)
    return {
      from: [stage.name, stage.next.side, this.job.partition, tasks],
      run,
      watermark,
      latest,
      holder,
      isIdle,
      quietMs,
      hasEnded,
      isExcused,
    }
  }
}
