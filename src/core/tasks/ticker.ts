import type { Position } from '../../common/ports.js'
import { isDueAt, sumOf, type TaskTime, type Tick } from '../../common/time.js'
import type { Plan, Stage } from '../../config/compile/plan.js'
import type { Task } from './task.js'

/** An idle partition is looked at four times in `idleAfter`, within these. Each look costs a commit. */
const [LEAST_INTERVAL_MS, LONGEST_INTERVAL_MS] = [250, 2000]
/** A source looks much more often than this, so a longer silence was an outage. */
const LONGEST_SILENCE_MS = 5000

/** When a partition was found empty. These times are by `performance.now`. */
interface Quiet {
  since: number
  lastAt: number
  /** As of the last tick that said so. */
  toldAt?: number
}

const leadsToJoin = (plan: Plan, { next }: Stage): boolean =>
  next !== undefined &&
  (plan.stages[next.stage].steps[0].groups?.with !== undefined || leadsToJoin(plan, plan.stages[next.stage]))

/** Decides when one task needs a tick, and what that must tell it. */
export class Ticker {
  isReady = false
  /** By input. */
  readonly ends = new Map<string, number>()
  /** A case has asked for this watermark. */
  watermark: number | undefined
  private readonly quiet = new Map<string, Quiet>()
  private readonly idleAfterMs: number | undefined
  private hasGreeted = false
  private wasLast = false
  /** The versions of the task's time: as last committed, and after the last tick that gave updates or told of idleness. */
  private committedVersion = -1
  private readonly waitsFor = { updates: -1, idle: -1 }
  private running: (keyof Ticker['waitsFor'])[] = []
  private idleCommittedAt = 0

  constructor(
    private readonly task: Task,
    plan: Plan,
  ) {
    const stage = plan.stages[task.stage]
    // A later stage is idle when all that feeds it is. Only a join has another side that could be waiting for it.
    this.idleAfterMs = stage.repartition ? (leadsToJoin(plan, stage) ? 0 : undefined) : stage.time?.idleAfterMs
  }

  foundEmpty(input: string, askedAt: number): void {
    const known = this.quiet.get(input)
    if (known && askedAt - known.lastAt < LONGEST_SILENCE_MS) known.lastAt = askedAt
    else this.quiet.set(input, { since: askedAt, lastAt: askedAt })
  }

  gotRecords(input: string): void {
    this.quiet.delete(input)
  }

  /** Some work of the task's is done. */
  finished(wasTick: boolean): void {
    this.wasLast = wasTick
    for (const kind of wasTick ? this.running.splice(0) : []) this.waitsFor[kind] = (this.task.time as TaskTime).version
  }

  committed({ time }: Position): void {
    const { idle } = this.waitsFor
    const version = time?.version ?? -1
    if (this.committedVersion < idle && version >= idle) this.idleCommittedAt = performance.now()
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
    if (task.state === 'waiting') this.quiet.clear()
    if (!this.isReady || task.state !== 'running' || head?.tick || head?.state === 'running') return undefined
    // Timers that keep coming due take turns with the input.
    if (head && this.wasLast && task.takesInput && !outlook?.isDue) return undefined
    const hasRead = Array.from(task.inputs).every(
      ([id, { position }]) => position.next >= (this.ends.get(id) ?? Number.NaN),
    )
    const ends = hasRead && !head && time.ended < time.run && time.ending === undefined && sumOf(time.parked) === 0
    const idle = committedVersion >= waitsFor.idle ? this.idleInputs() : undefined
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

  private idleInputs(): Record<string, number> | undefined {
    const { task, idleAfterMs } = this
    if (idleAfterMs === undefined || (idleAfterMs === 0 && !task.time?.isIdle)) return undefined
    for (const { chunk, purpose } of task.queue)
      if (purpose === 'input' && chunk.bytes.length > 0) this.quiet.delete(chunk.input.id)
    const intervalMs = Math.min(LONGEST_INTERVAL_MS, Math.max(LEAST_INTERVAL_MS, idleAfterMs / 4))
    const idle = Array.from(this.quiet).filter(([, { since, lastAt }]) => lastAt - since >= idleAfterMs)
    const isFresh = ([, { lastAt, toldAt = Number.NEGATIVE_INFINITY }]: [string, Quiet]): boolean =>
      lastAt > this.idleCommittedAt && lastAt - toldAt >= intervalMs
    if (idle.length === 0 || !idle.every(isFresh)) return undefined
    const told = Object.fromEntries(idle.map(([id, { lastAt, toldAt = lastAt }]) => [id, Math.floor(lastAt - toldAt)]))
    for (const [, quiet] of idle) quiet.toldAt = quiet.lastAt
    return told
  }
}
