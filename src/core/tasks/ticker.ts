import type { Clock } from '../../common/time/clock.js'
import type { Plan } from '../../config/plan/plan.js'
import { leadsToSeveralInputs } from '../../config/plan/plan.js'
import { readsSource, sourceTimeOf } from '../../config/plan/stage.js'
import type { Position } from '../../model/ports.js'
import type { Tick, TickSignals } from '../../model/ticks.js'
import { isDueAt } from '../../model/ticks.js'
import type { TaskTime } from '../../model/time.js'
import { sumOf } from '../../model/time.js'
import type { IdlenessWatch, Instant } from './idleness.js'
import { instantOf, SourceIdleness, UpstreamIdleness } from './idleness.js'
import type { Task } from './task.js'

/** Work that must not be repeated until its last round has committed: giving the updates of open windows, and telling of idleness. */
type Paced = 'updates' | 'idleness'

/** Decides when one task needs a tick, and what the tick must tell the task. */
export class Ticker {
  /** By input: the offset at which a bounded run ends. */
  readonly ends = new Map<string, number>()
  /** A test case has asked for this watermark. */
  watermark: number | undefined
  /** Set if the task reads a source that has event time. */
  readonly sources: SourceIdleness | undefined
  private readonly idleness: IdlenessWatch | undefined
  private hasTicked = false
  private wasTickLast = false
  /** Versions of the task's time: the last that has committed, and the version after the last tick of each paced kind. */
  private committedVersion = -1
  private readonly lastVersion: Record<Paced, number> = { updates: -1, idleness: -1 }
  private running: Paced[] = []
  private idlenessCommittedAt: Instant

  constructor(
    private readonly task: Task,
    plan: Plan,
    private readonly clock: Clock,
  ) {
    const stage = plan.stages[task.stage]
    const time = sourceTimeOf(stage)
    this.sources = time && new SourceIdleness(task, time.idleAfterMs)
    this.idleness = !readsSource(stage) && leadsToSeveralInputs(plan, stage) ? new UpstreamIdleness(task) : this.sources
    this.idlenessCommittedAt = instantOf(clock)
  }

  /** One of the task's ticks, or some of its input, is done. */
  finished(wasTick: boolean): void {
    this.wasTickLast = wasTick
    if (wasTick)
      for (const kind of this.running.splice(0)) this.lastVersion[kind] = (this.task.time as TaskTime).version
  }

  committed({ time }: Position): void {
    const hadCommitted = this.hasCommitted('idleness')
    this.committedVersion = Math.max(this.committedVersion, time?.version ?? -1)
    if (!hadCommitted && this.hasCommitted('idleness')) this.idlenessCommittedAt = instantOf(this.clock)
  }

  /** Whether the task has had its first tick, and needs no other for now. */
  isSettled(now: number): boolean {
    const { wakeUp } = this.task
    return this.hasTicked && this.watermark === undefined && !wakeUp?.hasUpdates && !isDueAt(wakeUp, now)
  }

  /** The tick that the task should take next, if any. */
  next(now: number): Tick | undefined {
    const { task } = this
    if (task.state === 'waiting') this.sources?.interrupt()
    if (!this.isTurnOfTick()) return undefined
    const isFirst = !this.hasTicked
    const signals = this.takeSignals() ?? (isFirst ? {} : undefined)
    const updates = task.wakeUp?.hasUpdates && this.hasCommitted('updates')
    if (!signals && !updates && !isDueAt(task.wakeUp, now)) return undefined
    this.hasTicked = true
    this.running = [...(updates ? ['updates' as const] : []), ...(signals?.idleness ? ['idleness' as const] : [])]
    return { now, updates, isFirst, signals }
  }

  private hasCommitted(kind: Paced): boolean {
    return this.committedVersion >= this.lastVersion[kind]
  }

  /** What is due in event time goes before any input. Clock timers, which may keep coming due, take turns with the input. */
  private isTurnOfTick(): boolean {
    const {
      state,
      queue: [head],
      takesInput,
      wakeUp,
    } = this.task
    if (state !== 'running' || head?.tick || head?.state === 'running') return false
    return !head || !this.wasTickLast || !takesInput || wakeUp?.isDue === true
  }

  /** The end of a run and a test case's watermark both wait until the task's input has been through the steps. */
  private takeSignals(): TickSignals | undefined {
    const isEmpty = this.task.queue.length === 0
    const idleness = this.hasCommitted('idleness') ? this.idleness?.take(this.idlenessCommittedAt) : undefined
    const endsRun = isEmpty && this.hasReachedEnds()
    const watermark = isEmpty ? this.watermark : undefined
    if (isEmpty) this.watermark = undefined
    return idleness || endsRun || watermark !== undefined ? { idleness, endsRun, watermark } : undefined
  }

  private hasReachedEnds(): boolean {
    const { run, endedRun, endingRun, parked } = this.task.time as TaskTime
    const hasRead = Array.from(this.task.inputs).every(
      ([id, { position }]) => position.next >= (this.ends.get(id) ?? Number.POSITIVE_INFINITY),
    )
    return hasRead && endedRun < run && endingRun === undefined && sumOf(parked) === 0
  }
}
