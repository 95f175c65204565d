import { Worker } from 'node:worker_threads'
import type { Summary } from '../api/types.js'
import type { JsonPath, Plan } from '../compile/plan.js'
import type { Log } from '../engine/context.js'
import type { EngineOptions, JobEnd } from '../engine/engine.js'
import { type Job, Progress, stagesOf } from '../engine/job.js'
import { codeOf, fromErrorData, Invalid, messageOf } from '../model/errors.js'
import { packagePath } from '../model/package-root.js'
import { type Failure, type Piece, SOURCE_STAGE } from '../model/piece.js'
import { sleep } from '../model/waiting.js'
import { tuneHeaps } from './heap.js'
import type { FromWorker, ToWorker, WorkerSetup } from './messages.js'

/** Large enough that a batch's objects die young, and no larger, since all of it stays resident. */
const YOUNG_GENERATION_MB = 24
/** How long `init` may take, and a thread be blocked outside a batch, unless `batch.timeoutMs` is longer. */
const LEAST_UNTIMED_MS = 60_000
const STOP_MS = 20_000
/** Lets a query be interrupted: a thread cannot be ended while one runs. */
const INTERRUPT_MS = 100

tuneHeaps()

/** How a thread was lost. `batch` is what it was running, if anything; `outage` is set if one went uncaught. */
export interface Loss {
  failure: Failure
  outage?: JobEnd['outage']
  batch?: { first: number; last: number; duringServiceCall: boolean; wasThreadsFirst: boolean }
}

export type JobOutcome =
  ({ kind: 'ended' } & JobEnd) | ({ kind: 'lost' } & Loss) | { kind: 'failed'; error: Error } | { kind: 'unstarted' }

/** A job, and where its results go. */
export interface Errand {
  job: Job
  onPiece(piece: Piece): void
  onOutcome(outcome: JobOutcome): void
}

/** One worker thread, for its whole life. It runs one job at a time, and is ended if it hangs. */
export class Thread {
  /** Rejects if the steps cannot start. */
  readonly ready: Promise<JsonPath>
  alive = true
  private readonly worker: Worker
  private readonly progress = new Progress()
  private listener: (message: FromWorker | { kind: 'lost'; loss: Loss }) => void = () => {}

  constructor(
    private readonly plan: Plan,
    options: EngineOptions,
    log: Log,
  ) {
    const workerData: WorkerSetup = { plan, options, progress: this.progress.memory }
    const resourceLimits = {
      maxOldGenerationSizeMb: plan.workerMemoryMb,
      maxYoungGenerationSizeMb: YOUNG_GENERATION_MB,
    }
    this.worker = new Worker(packagePath('dist/workers/entry.js'), {
      workerData,
      resourceLimits,
      stdout: true,
      execArgv: [],
    })
    // Standard output belongs to the command, whatever a transformer prints.
    this.worker.stdout.on('data', text => process.stderr.write(text))
    let cause: unknown
    let outage: Loss['outage']
    this.worker.on('message', (message: FromWorker) => {
      if (message.kind === 'log') log(...message.entry)
      else if (message.kind === 'outage') outage = message.outage
      else if (this.alive) this.listener(message)
    })
    this.worker.on('error', error => (cause = error ?? 'nothing'))
    this.worker.on('exit', status => this.lose(this.crash(cause, status), outage))
    this.ready = this.awaitReady()
  }

  /** Runs the jobs in order. Gives the outcome of the last that began; any others are told that they did not. */
  run(errands: Errand[]): Promise<JobOutcome> {
    const watchdog = this.watch()
    const left = [...errands]
    const jobs = errands.map(errand => errand.job)
    this.progress.set('cancelled', 0)
    return new Promise<JobOutcome>(resolve => {
      const conclude = (outcome: JobOutcome, isLast = true): void => {
        left.shift()?.onOutcome(outcome)
        if (!isLast) return
        for (const errand of left.splice(0)) errand.onOutcome({ kind: 'unstarted' })
        resolve(outcome)
      }
      this.listener = message => {
        if (message.kind === 'piece') left[0]?.onPiece(message.piece)
        else if (message.kind === 'end') conclude({ kind: 'ended', ...message.end }, message.isLast)
        else if (message.kind === 'lost') conclude({ kind: 'lost', ...message.loss })
        else if (message.kind === 'failed') conclude({ kind: 'failed', error: fromErrorData(message.error) })
      }
      this.worker.postMessage(
        { kind: 'jobs', jobs } satisfies ToWorker,
        jobs.map(job => job.bytes.buffer as ArrayBuffer),
      )
    }).finally(() => clearInterval(watchdog))
  }

  /** Asks the running job to end after its current attempt, and those behind it not to begin. */
  cancel(): void {
    this.progress.set('cancelled', 1)
    this.worker.postMessage({ kind: 'cancel' } satisfies ToWorker)
  }

  /** Runs the steps' last hooks, and ends the thread. */
  async stop(summary: Summary | undefined): Promise<void> {
    if (this.alive) {
      await new Promise<void>(resolve => {
        const timer = setTimeout(resolve, STOP_MS)
        this.listener = () => resolve(clearTimeout(timer))
        this.worker.postMessage({ kind: 'stop', summary } satisfies ToWorker)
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

  private get untimedLimitMs(): number {
    return Math.max(LEAST_UNTIMED_MS, this.plan.settings.batch.timeoutMs)
  }

  private awaitReady(): Promise<JsonPath> {
    return new Promise((resolve, reject) => {
      const timer = setTimeout(
        () =>
          this.lose({
            code: 'transform_timeout',
            reason: `init took over ${this.untimedLimitMs} ms (batch.timeoutMs raises that)`,
          }),
        this.untimedLimitMs,
      )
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
  private watch(): NodeJS.Timeout {
    const { timeoutMs } = this.plan.settings.batch
    const tickMs = Math.min(250, Math.ceil(timeoutMs / 10))
    let last = { timed: 0, clock: 0 }
    let ticks = 0
    return setInterval(() => {
      const now = { timed: this.progress.get('timed'), clock: this.progress.get('clock') }
      ticks = now.timed === last.timed && now.clock === last.clock ? ticks + 1 : 0
      last = now
      if (ticks * tickMs < (now.timed ? timeoutMs : this.untimedLimitMs)) return
      const reason = now.timed
        ? `the step took longer than batch.timeoutMs (${timeoutMs} ms)`
        : `the worker was blocked between batches for ${this.untimedLimitMs} ms`
      this.lose({ code: 'transform_timeout', reason })
      void this.kill()
    }, tickMs)
  }

  private crash(cause: unknown, status: number): Omit<Failure, 'step'> {
    const code = 'worker_crashed'
    if (cause === undefined) return { code, reason: `the worker exited with status ${status}` }
    if (codeOf(cause) === 'ERR_WORKER_OUT_OF_MEMORY')
      return { code, reason: `the worker ran out of memory (resources.workerMemoryMb is ${this.plan.workerMemoryMb})` }
    return {
      code,
      reason: `the worker died of an uncaught error: ${messageOf(cause)}`,
      stack: cause instanceof Error ? cause.stack : undefined,
    }
  }

  private lose(failure: Omit<Failure, 'step'>, outage?: Loss['outage']): void {
    if (!this.alive) return
    this.alive = false
    const { progress } = this
    const batch = {
      first: progress.get('first'),
      last: progress.get('last'),
      duringServiceCall: progress.get('serviceCalls') > 0,
      wasThreadsFirst: progress.get('batches') === 1,
    }
    const step = stagesOf(this.plan)[progress.get('stage')] ?? SOURCE_STAGE
    this.listener({
      kind: 'lost',
      loss: { failure: { ...failure, step }, outage, batch: progress.get('timed') === 1 ? batch : undefined },
    })
  }
}
