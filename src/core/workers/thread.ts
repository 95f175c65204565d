import type { Summary } from '../../api/types.js'
import { fromErrorData, Invalid } from '../../common/errors.js'
import type { Clock } from '../../common/time/clock.js'
import { sleep } from '../../common/time/waiting.js'
import { type JsonPath, type Plan, stepsOf } from '../../config/plan/plan.js'
import { type Failure, type Piece, SOURCE_STEP } from '../../model/piece.js'
import type { Log } from '../engine/context.js'
import type { EngineOptions, JobEnd } from '../engine/engine.js'
import { type Job, Progress, stepNamesOf } from '../engine/job.js'
import type { FromWorker } from './messages.js'
import { type Exit, inProcess, inThread, type Runner, type StartRunner } from './runner.js'

/** How long `init` may take, and a thread be blocked outside a batch, unless `batch.timeoutMs` is longer. */
const LEAST_UNTIMED_MS = 60_000
const STOP_MS = 20_000
/** Lets a query be interrupted: a thread cannot be ended while one runs. */
const INTERRUPT_MS = 100

/** How a thread was lost. `batch` is what it was running, if anything; `outage` is set if it died of an uncaught outage. */
export interface Loss {
  failure: Failure
  outage?: JobEnd['outage']
  /**
   * `memory`: the thread was ended because its work filled the process's memory. `crowding`: the same, but other work ran too,
   * or the memory was nearly full before. `killed`: its process got SIGKILL, which may have come from anywhere.
   */
  cause?: 'memory' | 'crowding' | 'killed'
  batch?: { first: number; last: number; duringServiceCall: boolean; wasThreadsFirst: boolean }
}

export type JobOutcome =
  ({ kind: 'ended' } & JobEnd) | ({ kind: 'lost' } & Loss) | { kind: 'failed'; error: Error } | { kind: 'unstarted' }

/** A job, and where its results go. */
export interface JobRequest {
  job: Job
  onPiece(piece: Piece): void
  onOutcome(outcome: JobOutcome): void
}

export interface WorkerOptions extends EngineOptions {
  clock: Clock
  /** Default: a thread of its own, or a process while it is isolated. */
  startRunner?: StartRunner
}

/** One worker thread, for its whole life. It runs one job at a time, and is ended if it hangs. */
export class Thread {
  /** Rejects if the steps cannot start. */
  readonly ready: Promise<JsonPath>
  alive = true
  diedOfSignal = false
  private readonly worker: Runner
  private readonly clock: Clock
  private readonly progress = new Progress()
  private listener: (message: FromWorker | { kind: 'lost'; loss: Loss }) => void = () => {}

  constructor(
    private readonly plan: Plan,
    { clock, startRunner, ...options }: WorkerOptions,
    log: Log,
    readonly isIsolated: boolean,
  ) {
    let outage: Loss['outage']
    this.clock = clock
    this.worker = (startRunner ?? (isIsolated ? inProcess : inThread))(
      { plan, options, progress: this.progress.memory },
      {
        message: message => {
          if (message.kind === 'log') log(...message.entry)
          else if (message.kind === 'outage') outage = message.outage
          else if (this.alive) this.listener(message)
        },
        exit: exit => {
          this.diedOfSignal = this.alive && exit.signal !== undefined
          this.lose(this.crash(exit), { outage, cause: exit.signal === 'SIGKILL' ? 'killed' : undefined })
        },
      },
    )
    this.ready = this.awaitReady()
  }

  get pid(): number | undefined {
    return this.alive ? this.worker.pid : undefined
  }

  /** Runs the jobs in order. Returns the outcome of the last job that began. Any later jobs get `unstarted`. */
  run(requests: JobRequest[]): Promise<JobOutcome> {
    const stopWatching = this.watch()
    const left = [...requests]
    const jobs = requests.map(request => request.job)
    this.progress.set('cancelled', 0)
    return new Promise<JobOutcome>(resolve => {
      const conclude = (outcome: JobOutcome, isLast = true): void => {
        left.shift()?.onOutcome(outcome)
        if (!isLast) return
        for (const request of left.splice(0)) request.onOutcome({ kind: 'unstarted' })
        resolve(outcome)
      }
      this.listener = message => {
        if (message.kind === 'piece') left[0]?.onPiece(message.piece)
        else if (message.kind === 'end') conclude({ kind: 'ended', ...message.end }, message.isLast)
        else if (message.kind === 'lost') conclude({ kind: 'lost', ...message.loss })
        else if (message.kind === 'failed') conclude({ kind: 'failed', error: fromErrorData(message.error) })
      }
      this.worker.post(
        { kind: 'jobs', jobs },
        jobs.map(job => job.bytes.buffer as ArrayBuffer),
      )
    }).finally(stopWatching)
  }

  /** Asks the running job to end after its current attempt, and the jobs behind it not to begin. */
  cancel(): void {
    this.progress.set('cancelled', 1)
    this.worker.post({ kind: 'cancel' })
  }

  /** Runs the steps' last hooks, and ends the thread. */
  async stop(summary: Summary | undefined): Promise<void> {
    if (this.alive) {
      await new Promise<void>(resolve => {
        const timer = setTimeout(resolve, STOP_MS)
        this.listener = () => resolve(clearTimeout(timer))
        this.worker.post({ kind: 'stop', summary })
      })
    }
    await this.kill()
  }

  /** Does not wait long, since a thread in native code may never end. */
  async kill(): Promise<void> {
    this.lose({ code: 'worker_crashed', reason: 'the worker was stopped' })
    this.cancel()
    await sleep(this.progress.get('timed') ? INTERRUPT_MS : 5)
    await Promise.race([this.worker.terminate(), new Promise(resolve => setTimeout(resolve, 1000).unref())])
  }

  /** Gives no time for an orderly end, since the memory may be filling fast. */
  async evict(cause: 'memory' | 'crowding'): Promise<void> {
    const reason = `the process was about to pass its memory limit (resources.memoryMb is ${this.plan.memoryMb})`
    this.lose({ code: 'worker_crashed', reason }, { cause })
    const mayQuery = !this.isIsolated && stepsOf(this.plan).some(step => step.runsQueries)
    if (!mayQuery) void this.worker.terminate()
    await this.kill()
  }

  private get untimedLimitMs(): number {
    return Math.max(LEAST_UNTIMED_MS, this.plan.settings.batch.timeoutMs)
  }

  private awaitReady(): Promise<JsonPath> {
    return new Promise((resolve, reject) => {
      const reason = `init took over ${this.untimedLimitMs} ms (batch.timeoutMs raises that)`
      const timer = setTimeout(() => this.lose({ code: 'transform_timeout', reason }), this.untimedLimitMs)
      this.listener = message => {
        clearTimeout(timer)
        if (message.kind === 'ready') resolve(message.jsonPath)
        else if (message.kind === 'failed') reject(fromErrorData(message.error))
        else if (message.kind === 'lost')
          reject(new Invalid(`the steps could not start: ${message.loss.failure.reason}`))
      }
    })
  }

  /** Counts ticks and not the clock, so that a process that was frozen does not blame the record it woke up with. */
  private watch(): () => void {
    const { timeoutMs } = this.plan.settings.batch
    const tickMs = Math.min(250, Math.ceil(timeoutMs / 10))
    let last = { timed: 0, clock: 0 }
    let ticks = 0
    return this.clock.every(tickMs, () => {
      const now = { timed: this.progress.get('timed'), clock: this.progress.get('clock') }
      ticks = now.timed === last.timed && now.clock === last.clock ? ticks + 1 : 0
      last = now
      if (ticks * tickMs < (now.timed ? timeoutMs : this.untimedLimitMs)) return
      const reason = now.timed
        ? `the step took longer than batch.timeoutMs (${timeoutMs} ms)`
        : `the worker was blocked between batches for ${this.untimedLimitMs} ms`
      this.lose({ code: 'transform_timeout', reason })
      void this.kill()
    })
  }

  private crash({ status, signal, error }: Exit): Omit<Failure, 'step'> {
    const code = 'worker_crashed'
    if (signal) return { code, reason: `the worker’s process died of ${signal}` }
    if (!error) return { code, reason: `the worker exited with status ${status}` }
    if (error.code === 'ERR_WORKER_OUT_OF_MEMORY')
      return { code, reason: `the worker ran out of memory (resources.workerMemoryMb is ${this.plan.workerMemoryMb})` }
    return { code, reason: `the worker died of an uncaught error: ${error.message}`, stack: error.stack }
  }

  private lose(failure: Omit<Failure, 'step'>, more: Pick<Loss, 'outage' | 'cause'> = {}): void {
    if (!this.alive) return
    this.alive = false
    const { progress } = this
    const batch = {
      first: progress.get('first'),
      last: progress.get('last'),
      duringServiceCall: progress.get('serviceCalls') > 0,
      wasThreadsFirst: progress.get('batches') === 1,
    }
    const step = stepNamesOf(this.plan)[progress.get('step')] ?? SOURCE_STEP
    const loss = { failure: { ...failure, step }, ...more, batch: progress.get('timed') === 1 ? batch : undefined }
    this.listener({ kind: 'lost', loss })
  }
}
