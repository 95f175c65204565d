import type { Logger } from 'pino'
import type { Summary } from '../../api/types.js'
import { checkAll, DiskFull, Fatal, Invalid, messageOf, Outage } from '../../common/errors.js'
import type { Sampling } from '../../common/network/trace-context.js'
import type { Clock } from '../../common/time/clock.js'
import { retryOutages, sharedAbort, unlessAborted } from '../../common/time/waiting.js'
import { consumerGroupOf, isBounded, type Plan } from '../../config/plan/plan.js'
import { warningsOf } from '../../config/plan/warnings.js'
import type { Connect } from '../../connectors/kafka/client/cluster.js'
import { type Delivery, Loop, type RunOutcome } from '../../core/tasks/loop.js'
import type { StatePartitions } from '../../core/tasks/state-partitions.js'
import { serve } from '../observability/http.js'
import { Monitor } from '../observability/monitor.js'
import { traceSettingsIn } from '../observability/trace-settings.js'
import type { Tracing } from '../observability/tracing.js'
import { checkRegistry } from '../preflight/registry-check.js'
import { Wiring } from '../wiring/wiring.js'
import type { RetryPolicy } from './datasets.js'
import type { RuntimeOptions } from './runtime.js'
import { Runtime } from './runtime.js'

/** How long a stopped run waits for its last commit to become visible to readers. */
const LAST_FLUSH_MS = 5000
const REVIEW_MS = 1000

export interface RunOptions extends Pick<RuntimeOptions, 'startRunner' | 'openStore'> {
  /** Default: whether the plan's source has an end. */
  bounded?: boolean
  /** Whether to serve HTTP. */
  serves: boolean
  clock?: Clock
  /** Default: a socket. */
  connect?: Connect
  wire?(monitor: Monitor, state: StatePartitions): Wiring
}

/** One pipeline, from its checks to its last hook. */
export class Run {
  readonly monitor: Monitor
  /** Set once a check has failed with Invalid. The other checks then stop waiting out outages, since the run cannot start. */
  private doomed = false
  private readonly ending = sharedAbort()

  constructor(
    private readonly plan: Plan,
    logger: Logger,
    private readonly stopping: AbortSignal,
    private readonly options: RunOptions = { serves: true },
  ) {
    this.monitor = new Monitor(plan, logger, options.clock)
  }

  /** Throws Invalid or Fatal. */
  async execute(): Promise<RunOutcome> {
    const { monitor, options, ending } = this
    const { startRunner, openStore } = options
    const stop = (): void => ending.abort(new Outage('the run was stopped'))
    if (this.stopping.aborted) return 'stopped'
    this.stopping.addEventListener('abort', stop)
    const tracing = await this.startTracing()
    const plan = tracing ? { ...this.plan, traces: tracing.sampling } : this.plan
    const runtime = await Runtime.create(plan, monitor, {
      bounded: this.isBounded,
      startRunner,
      openStore,
      retrying: this.retrying,
      keepsState: !options.wire,
    }).catch(error => (error === ending.signal.reason ? undefined : Promise.reject(error)))
    if (!runtime) return 'stopped'
    let outcome: Summary['outcome'] = 'failed'
    let wiring: Wiring | undefined
    let stopServing: (() => void) | undefined
    const stopReviews = monitor.clock.every(REVIEW_MS, () => monitor.review())
    for (const warning of warningsOf(plan)) monitor.warn(warning)
    try {
      wiring = options.wire?.(monitor, runtime.state) ?? new Wiring(plan, monitor, runtime.state, options.connect)
      stopServing = options.serves ? await serve(monitor) : undefined
      await unlessAborted(this.prepare(runtime, wiring), ending.signal)
      outcome = await this.loop(runtime, await wiring.connect())
    } catch (error) {
      if (!this.stopping.aborted || error !== ending.signal.reason) throw error
      outcome = 'stopped'
    } finally {
      this.stopping.removeEventListener('abort', stop)
      stop()
      stopReviews()
      monitor.conclude()
      await wiring?.close()
      await runtime.close(this.doomed ? undefined : { outcome, totals: monitor.runTotals.totals })
      stopServing?.()
      await tracing?.exporter.close()
    }
    return outcome
  }

  private get isBounded(): boolean {
    return this.options.bounded ?? isBounded(this.plan)
  }

  private readonly retrying: RetryPolicy = async (subject, call) => {
    const result = await retryOutages(call, this.ending.signal, outage => {
      if (this.doomed) throw outage
      if (outage instanceof DiskFull && this.isBounded) throw new Fatal(outage.message)
      const advice = subject === 'Kafka' ? ' Check that it runs, and that kafka.brokers or KAFKA_BROKERS names it.' : ''
      this.monitor.trouble(subject, `${outage.message}.${advice} Still trying.`)
    })
    this.monitor.recovered(subject)
    return result
  }

  private async startTracing(): Promise<{ exporter: Tracing; sampling: Sampling } | undefined> {
    const { plan, monitor } = this
    const warn = (message: string): void => monitor.warn(message)
    const settings = traceSettingsIn(process.env, warn)
    if (!settings) return undefined
    const { Tracing } = await import('../observability/tracing.js')
    const tracing = await Tracing.start(settings, plan.settings.name, consumerGroupOf(plan), warn)
    monitor.onSpan = span => tracing.add(span)
    return { exporter: tracing, sampling: settings.sampling }
  }

  private async prepare({ datasets, pool }: Runtime, wiring: Wiring): Promise<void> {
    const checks = [
      wiring.inspectFiles(),
      this.retrying('Kafka', () => wiring.inspect(this.ending.signal)),
      this.retrying('the schema registry', () => checkRegistry(this.plan, 'run')),
      datasets.load().then(() => pool.start()),
    ]
    for (const check of checks) check.catch(error => (this.doomed ||= error instanceof Invalid))
    await checkAll(checks)
  }

  private async loop(runtime: Runtime, delivery: Delivery): Promise<RunOutcome> {
    const { ending, monitor } = this
    let failure: Error | undefined
    runtime.datasets.follow().catch(error => {
      if (!ending.signal.aborted)
        failure =
          error instanceof Invalid
            ? error
            : new Fatal(`a dataset can no longer be followed: ${messageOf(error)}. Start again, to load it afresh.`)
      ending.abort(new Outage('a dataset failed'))
    })
    let outcome: RunOutcome | undefined
    try {
      outcome = await new Loop(delivery, runtime, monitor, ending.signal).run()
      if (failure) throw failure
      // A finished run waits until readers can see its output, for as long as that takes.
      if (outcome === 'finished')
        for (const sink of delivery.sinks) await this.retrying('commit', () => sink.flush(ending.signal))
      return outcome
    } finally {
      const deadline = AbortSignal.timeout(LAST_FLUSH_MS)
      if (outcome !== 'finished')
        for (const sink of delivery.sinks)
          await sink
            .flush(deadline)
            .catch(error => monitor.warn(`could not tidy up after the last commit: ${messageOf(error)}`))
      await delivery.source.close()
    }
  }
}
