import type { Clock } from '../../common/time/clock.js'
import { leadsToJoin, type Plan } from '../../config/plan/plan.js'
import type { Position } from '../../model/ports.js'
import { isDueAt, sumOf, type TaskTime, type Tick } from '../../model/time.js'
import { type Instant, instantOf, type Lookout, SourceLookout, UpstreamLookout } from './idleness.js'
import type { Task } from './task.js'

/** Decides when one task needs a tick, and what that must tell it. */
export class Ticker {
  isReady = false
  /** By input. */
  readonly ends = new Map<string, number>()
  /** A case has asked for this watermark. */
  watermark: number | undefined
  /** Set if the task reads a source that has event time. */
  readonly sources: SourceLookout | undefined
  private readonly lookout: Lookout | undefined
  private hasGreeted = false
  private wasLast = false
  /** The versions of the task's time: as last committed, and after the last tick that gave updates or told of idleness. */
  private committedVersion = -1
  private readonly waitsFor = { updates: -1, idle: -1 }
  private running: (keyof Ticker['waitsFor'])[] = []
  private idleCommittedAt: Instant

  constructor(
    private readonly task: Task,
    plan: Plan,
    private readonly clock: Clock,
  ) {
    const stage = plan.stages[task.stage]
    this.sources = stage.time && new SourceLookout(task, stage.time.idleAfterMs)
    this.lookout = stage.repartition && leadsToJoin(plan, stage) ? new UpstreamLookout(task) : this.sources
    this.idleCommittedAt = instantOf(clock)
  }

  /** Some work of the task's is done. */
  finished(wasTick: boolean): void {
    this.wasLast = wasTick
    for (const kind of wasTick ? this.running.splice(0) : []) this.waitsFor[kind] = (this.task.time as TaskTime).version
  }

  committed({ time }: Position): void {
    const { idle } = this.waitsFor
    const version = time?.version ?? -1
    if (this.committedVersion < idle && version >= idle) this.idleCommittedAt = instantOf(this.clock)
    this.committedVersion = Math.max(this.committedVersion, version)
  }

  /** Whether it has had its first tick, and needs none for now. */
  isSettled(now: number): boolean {
    const { outlook } = this.task
    return this.hasGreeted && this.watermark === undefined && !outlook?.hasUpdates && !isDueAt(outlook, now)
  }

  /** The tick that the task should take next, if any. */
  next(now: number): Tick | undefined {
    const { task, waitsFor, committedVersion } = this
    const { outlook, queue } = task
    const time = task.time as TaskTime
    const [head] = queue
    if (task.state === 'waiting') this.sources?.interrupt()
    if (!this.isReady || task.state !== 'running' || head?.tick || head?.state === 'running') return undefined
    // Timers that keep coming due take turns with the input.
    if (head && this.wasLast && task.takesInput && !outlook?.isDue) return undefined
    const hasRead = Array.from(task.inputs).every(
      ([id, { position }]) => position.next >= (this.ends.get(id) ?? Number.NaN),
    )
    const ends = hasRead && !head && time.ended < time.run && time.ending === undefined && sumOf(time.parked) === 0
    const idle = committedVersion >= waitsFor.idle ? this.lookout?.take(this.idleCommittedAt) : undefined
    const onlyLooks = !this.hasGreeted
    const updates = outlook?.hasUpdates && committedVersion >= waitsFor.updates
    const watermark = head ? undefined : this.watermark
    const hasNews = onlyLooks || ends || idle !== undefined || watermark !== undefined
    if (!hasNews && !updates && !isDueAt(outlook, now)) return undefined
    this.hasGreeted = true
    if (watermark !== undefined) this.watermark = undefined
    this.running = [...(updates ? ['updates' as const] : []), ...(idle ? ['idle' as const] : [])]
    return { now, updates, onlyLooks, news: hasNews ? { idle, ends, watermark } : undefined }
  }
}
