import type { Summary } from '../../api/types.js'
import { checkAll, Fatal, messageOf, StoreLost } from '../../common/errors.js'
import { Backoff, Notifier, sleep } from '../../common/time/waiting.js'
import type { JsonPath, Plan } from '../../config/plan/plan.js'
import type { Destinations } from '../../model/piece.js'
import type { Reporter } from '../../model/ports.js'
import type { Log } from '../engine/context.js'
import { MemoryWatch } from './memory.js'
import { type JobRequest, Thread, type WorkerOptions } from './thread.js'

/** How long a stop waits for running batches before it ends their threads. */
const DRAIN_MS = 3000

interface PoolObserver extends Pick<Reporter, 'trouble' | 'recovered' | 'warn'> {
  stepLog: Log
  workerRestarted(reason: string): void
  workerBusy(seconds: number): void
}

/** A place for one thread, which is filled again whenever its thread is lost. */
export class Slot {
  thread: Thread
  busy = true
  private aimedAt: Destinations | undefined

  constructor(
    private readonly pool: Pool,
    readonly index: number,
  ) {
    this.thread = pool.spawn()
  }

  /** Whether the slot's thread can take a job. If it cannot, call `revive`. */
  get isFit(): boolean {
    return this.thread.alive && this.thread.isIsolated === this.pool.isIsolating
  }

  async run(requests: JobRequest[], destinations: Destinations, isAlone: boolean): Promise<void> {
    this.busy = true
    const started = performance.now()
    if (destinations !== this.aimedAt) requests[0].job.destinations = destinations
    this.aimedAt = destinations
    const outcome = await this.pool.memory.during(this.thread.run(requests), isAlone)
    this.pool.observer.workerBusy((performance.now() - started) / 1000)
    if (!this.thread.alive) await this.replace(outcome.kind === 'lost' ? outcome.failure.code : 'worker_crashed')
    this.free()
  }

  /** Replaces a thread that died while idle, as when a timer threw, or that must move to or from a child process. */
  async revive(): Promise<void> {
    this.busy = true
    const { alive } = this.thread
    if (alive) await this.thread.stop(undefined)
    await this.replace(alive ? undefined : 'worker_crashed')
    this.free()
  }

  private free(): void {
    this.busy = false
    this.pool.freed.notify()
    this.pool.onFree()
  }

  /** `init` worked once, so a failure now is taken for an outage, and is retried. */
  private async replace(reason: string | undefined): Promise<void> {
    const { observer } = this.pool
    const subject = `worker ${this.index}`
    this.aimedAt = undefined
    this.pool.hasCrashed ||= this.thread.diedOfSignal
    await this.pool.relief
    for (const backoff = new Backoff(200, 10_000); !this.pool.stopping; await sleep(backoff.nextMs())) {
      if (reason) observer.workerRestarted(reason)
      try {
        this.thread = this.pool.spawn()
        await this.thread.ready
        this.pool.memory.calibrate()
        return observer.recovered(subject)
      } catch (error) {
        if (error instanceof StoreLost) this.pool.fail(error)
        observer.trouble(subject, 'cannot be replaced', messageOf(error))
        await this.thread.kill()
      }
    }
  }
}

export class Pool {
  readonly slots: Slot[] = []
  readonly freed = new Notifier()
  onFree: () => void = () => {}
  /** Set once no worker can ever be started again. */
  failure: Error | undefined
  stopping = false
  /** A worker's own process has crashed. From then on, every worker runs in a process of its own. */
  hasCrashed = false
  /** Resolves when the workers that were ended to free memory have exited. */
  relief: Promise<unknown> | undefined
  readonly memory: MemoryWatch
  private started = false
  private wantsIsolation = false

  constructor(
    private readonly plan: Plan,
    private readonly options: WorkerOptions,
    readonly observer: PoolObserver,
  ) {
    this.memory = new MemoryWatch(plan.memoryMb, {
      pids: () => this.slots.flatMap(slot => slot.thread.pid ?? []),
      relieve: hasGrown => this.relieve(hasGrown),
      warn: message => observer.warn(message),
    })
  }

  get isIsolating(): boolean {
    return this.wantsIsolation || this.hasCrashed
  }

  /** Says whether workers should run in processes of their own. Each worker moves before its next job. */
  isolate(wanted: boolean): void {
    this.wantsIsolation = wanted
  }

  /** Throws Invalid if the steps cannot start. */
  async start(): Promise<JsonPath> {
    if (this.stopping) throw new Fatal('the run is over')
    for (let index = 0; index < this.plan.workers; index++) this.slots.push(new Slot(this, index))
    await checkAll(
      this.slots.map(async slot => {
        await slot.thread.ready
        slot.busy = false
      }),
    )
    this.started = true
    this.memory.calibrate()
    return this.slots[0].thread.ready
  }

  spawn(): Thread {
    return new Thread(this.plan, this.options, this.observer.stepLog, this.isIsolating)
  }

  fail(error: Error): void {
    this.failure = error
    this.onFree()
  }

  cancelJobs(): void {
    for (const slot of this.slots) if (slot.busy) slot.thread.cancel()
  }

  /** Calls `finish` in one worker if there is a summary, and `destroy` in each worker that is not stuck. */
  async stop(summary: Summary | undefined): Promise<void> {
    this.stopping = true
    this.onFree = () => {}
    this.cancelJobs()
    const deadline = performance.now() + (this.started ? DRAIN_MS : 0)
    while (this.slots.some(slot => slot.busy) && performance.now() < deadline) await this.freed.wait(100)
    const idle = this.slots.filter(slot => !slot.busy && slot.thread.alive).map(slot => slot.thread)
    const stuck = this.slots.map(slot => slot.thread).filter(thread => !idle.includes(thread))
    if (summary && this.started && idle.length === 0) {
      const spare = this.spawn()
      await spare.ready.then(
        () => idle.push(spare),
        () => stuck.push(spare),
      )
    }
    await Promise.all([
      ...idle.map((thread, index) => thread.stop(index === 0 && this.started ? summary : undefined)),
      ...stuck.map(thread => thread.kill()),
    ])
  }

  /** An idle worker may be the one that has leaked, so all are ended. */
  private async relieve(hasGrown: boolean): Promise<void> {
    const threads = this.slots.map(slot => slot.thread).filter(thread => thread.alive)
    const cause = hasGrown && this.slots.filter(slot => slot.busy).length === 1 ? 'memory' : 'crowding'
    this.relief = Promise.all(threads.map(thread => thread.evict(cause)))
    await this.relief
  }
}
