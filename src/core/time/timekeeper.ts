import { firstOf } from '../../common/collections.js'
import type { Plan } from '../../config/plan/plan.js'
import type { Stage, StageEdge } from '../../config/plan/stage.js'
import { readsSource, sourceTimeOf } from '../../config/plan/stage.js'
import type { Due } from '../../model/due.js'
import type { TaskId } from '../../model/origin.js'
import type { Broadcast, Report } from '../../model/reports.js'
import type { Idleness, Tick, TickSignals, WakeUp } from '../../model/ticks.js'
import type { Stamp, TaskTime, Upstream } from '../../model/time.js'
import { NEVER, startOfTime } from '../../model/time.js'
import type { StateOf } from '../../steps/contract/state.js'
import { openState } from '../../steps/contract/state.js'
import type { Tables } from '../state/tables.js'
import type { AgendaParts } from './agenda.js'
import { Agenda } from './agenda.js'
import { advanceUpTo, Collector } from './collector.js'
import type { EmptyLook } from './reporter.js'
import { EdgeReporter } from './reporter.js'
import { beginEnding, closingOf, finishEnding, hearOfEnd } from './run-end.js'
import { Watermarks } from './watermarks.js'

/** What one attempt has made of its task's time. The changes count only if the attempt does. */
export interface PendingTime {
  time: TaskTime
  /** Works on `time.inputs`. */
  watermarks: Watermarks
  broadcast?: Broadcast
}

/** How a piece leaves its task, and what the piece must tell other tasks. */
export interface TaskSnapshot {
  time: TaskTime
  wakeUp: WakeUp
  reports: [StageEdge, Report][]
  broadcast: Broadcast | undefined
}

/** What a job says of its task's time. */
interface TimedJob {
  time?: TaskTime
  tick?: Tick
  input: string
  task: TaskId
}

export interface TimekeeperParts extends AgendaParts {
  tables: Tables
  now(): number
}

/**
 * Keeps the time of one stage's running task, in a worker. The time comes with each job, and goes back with each piece. A task that
 * reads a source takes its watermark from its records, and any other task takes it from broadcasts.
 */
export class Timekeeper {
  time = startOfTime()
  partition = 0
  readonly now: () => number
  /** The id of the source partition that the job is from. */
  private input = ''
  private broadcast: Broadcast | undefined
  /** Set from a tick that finds all of the task's sources empty, until the reports have said so. */
  private look: EmptyLook | undefined
  private readonly states: Map<string, StateOf<Record<never, never>>>
  private readonly agenda: Agenda
  private readonly reporters: EdgeReporter[]

  constructor(
    private readonly plan: Plan,
    private readonly stage: Stage,
    private readonly parts: TimekeeperParts,
  ) {
    this.now = parts.now
    this.states = new Map(
      stage.tables.flatMap(({ name, step }) => (step ? [[step, openState(parts.tables.stepState(name), {})]] : [])),
    )
    this.agenda = new Agenda(stage, parts)
    this.reporters = stage.outputs.map(edge => new EdgeReporter(plan, edge, this))
  }

  /** Input that came after the end of a run waits until the task has ended that run. */
  get takesInput(): boolean {
    const { retries, tables } = this.parts
    return (
      this.time.isReplay === true ||
      (this.time.endingRun === undefined && !(retries && tables.peek(() => retries.isFull())))
    )
  }

  /** What holds for all the sources behind the task. */
  get upstream(): Upstream {
    return readsSource(this.stage) ? new Watermarks(this.time.inputs).summary() : (this.time.upstream ?? {})
  }

  begin({ time = startOfTime(), tick, input, task }: TimedJob): void {
    this.time = structuredClone(time)
    this.input = input
    this.partition = task.partition
    this.broadcast = this.look = undefined
    for (const reporter of this.reporters) reporter.begin(tick?.signals !== undefined)
    if (tick?.signals) this.apply(tick.signals)
  }

  beginAttempt(): PendingTime {
    const time = structuredClone(this.time)
    return { time, watermarks: new Watermarks(time.inputs) }
  }

  keepAttempt({ time, broadcast }: PendingTime): void {
    this.time = time
    this.broadcast = broadcast ?? this.broadcast
  }

  /** Moves the watermark of the job's source partition for a record that has been read from there, and gives the record's stamp. */
  observe({ time: task, watermarks }: PendingTime, time: number, now: number): Stamp {
    if (task.isReplay) return { time, watermark: task.watermark }
    return { time, watermark: watermarks.read(this.input, time, now, sourceTimeOf(this.stage)?.graceMs ?? 0, task.run) }
  }

  /** Only the task of partition 0 reads reports. It follows the broadcast that it writes for the other partitions. */
  hearReport(pending: PendingTime, report: Report, offset: number): void {
    const { reports } = this.states.get(this.stage.name) as StateOf<Record<never, never>>
    const collector = new Collector(this.plan, this.stage, reports.get([]))
    const broadcast = collector.take(report, offset, pending.time, this.now())
    reports.putIfChanged([], collector.reports)
    if (broadcast) followBroadcast(pending.time, (pending.broadcast = broadcast))
  }

  /** After an outage, partition 0 broadcasts again what a relay has broadcast for it in the meantime. A broadcast that is older than the last is ignored. */
  hearBroadcast({ time }: PendingTime, broadcast: Broadcast): void {
    if ((broadcast.offset ?? Number.POSITIVE_INFINITY) >= (time.upstream?.offset ?? 0)) followBroadcast(time, broadcast)
  }

  /** What is due next. Call this within `Tables.peek`. */
  due({ now, updates = false }: Tick): Iterable<Due> {
    this.followInputs()
    return this.agenda.due({
      watermark: this.time.watermark,
      now,
      updates,
      closing: closingOf(this.time, this.upstream),
    })
  }

  earliestResult(steps: string[]): number | undefined {
    return this.parts.tables.peek(() => this.agenda.earliestResult(steps))
  }

  /** For the piece that is being finished. It reads the state, and writes nothing there. `dueCount` is given after a tick. */
  finish(dueCount: number | undefined): TaskSnapshot {
    const { time, look, broadcast } = this
    const wakeUp = this.parts.tables.peek(() => this.findDueAndMoveOutput())
    finishEnding(time, wakeUp, this.stage)
    time.dueCount = dueCount ?? time.dueCount
    time.version++
    const reports = this.reporters.flatMap((reporter): TaskSnapshot['reports'] => {
      const report = time.isReplay ? undefined : reporter.report(look)
      return report ? [[reporter.edge, report]] : []
    })
    this.broadcast = this.look = undefined
    return { wakeUp, reports, broadcast, time: structuredClone(time) }
  }

  /** The output watermark moves only once nothing is due, so that no result is overtaken by it. */
  private findDueAndMoveOutput(): WakeUp {
    const { time, agenda, stage, states } = this
    const { retries } = this.parts
    // With no wall clock, only what the watermark has made due is listed.
    const isDue = firstOf(this.due({ now: NEVER })) !== undefined
    if (!isDue) time.outputWatermark = Math.max(time.outputWatermark, agenda.bodyWatermark(time.watermark))
    time.entries = Object.fromEntries(Array.from(states, ([step, state]) => [step, state.entries.value]))
    time.parked = retries?.counts() ?? {}
    const reports = !readsSource(stage) && this.partition === 0 ? states.get(stage.name)?.reports.get([]) : undefined
    return { isDue, at: agenda.wakeAt(), hasUpdates: agenda.hasUpdates(), isFull: retries?.isFull() ?? false, reports }
  }

  private apply({ idleness, endsRun, watermark = NEVER }: TickSignals): void {
    if (idleness) this.applyIdleness(idleness)
    for (const input of Object.values(this.time.inputs.byName)) input.watermark = Math.max(input.watermark, watermark)
    if (endsRun) beginEnding(this.time)
  }

  private applyIdleness({ moreMs, emptyAt }: Idleness): void {
    const { time, stage, plan } = this
    const sources = Object.keys(time.inputs.byName)
    // A source's task advances time by itself only for its own timers. For windows, the later stage does, which knows of every partition.
    const upTo = stage.body.some(node => node.step.timers) ? advanceUpTo(plan, this.now()) : undefined
    const watermarks = new Watermarks(time.inputs)
    for (const id of sources) if (id in moreMs) watermarks.foundEmpty(id, moreMs[id], emptyAt, upTo)
    // A later stage has no sources of its own, so it always passes the look on.
    if (sources.every(id => id in moreMs)) this.look = { quietMs: Math.min(...Object.values(moreMs)), emptyAt }
  }

  private followInputs(): void {
    const { time } = this
    if (!readsSource(this.stage) || time.isReplay) return
    const watermarks = new Watermarks(time.inputs)
    const { watermark, slowestPartition } = watermarks.least(time)
    time.watermark = Math.max(time.watermark, watermark)
    time.greatestTime = Math.max(time.greatestTime, watermarks.summary().greatestTime)
    time.slowestPartition = slowestPartition
    time.isIdle = watermarks.areAllIdle
  }
}

function followBroadcast(time: TaskTime, broadcast: Broadcast): void {
  const { run, lastRecordRun = run, earliestResult, emptyAt, offset } = broadcast
  time.watermark = Math.max(time.watermark, broadcast.watermark)
  time.greatestTime = Math.max(time.greatestTime, broadcast.greatestTime)
  time.slowestPartition = broadcast.slowestPartition
  time.isIdle = broadcast.isIdle
  time.upstream = { lastRecordRun, earliestResult, emptyAt, offset }
  if (broadcast.hasEnded) hearOfEnd(time, run)
}
