import type { Logger } from 'pino'
import type { Summary } from '../api/types.js'
import { warningsOf } from '../compile/consequences.js'
import { isBounded, type Plan } from '../compile/plan.js'
import { checkAll, Fatal, Invalid, messageOf, Outage } from '../model/errors.js'
import { outlast, sharedAbort, unlessAborted } from '../model/waiting.js'
import { serve } from '../observability/http.js'
import { Monitor } from '../observability/monitor.js'
import { type Delivery, Loop, type RunOutcome } from '../pipeline/loop.js'
import type { Shares } from '../pipeline/shares.js'
import type { Patience } from './datasets.js'
import { checkRegistry } from './registry-check.js'
import { Wiring } from './wiring.js'
import { Workshop } from './workshop.js'

/** How long a stopped run waits for its last commit to show. */
const LAST_FLUSH_MS = 5000
const REVIEW_MS = 1000

export interface RunOptions {
  bounded: boolean
  /** Whether to serve HTTP. */
  serves: boolean
  wire(monitor: Monitor, shares: Shares): Wiring
}

/** One pipeline, from its checks to its last hook. */
export class Run {
  readonly monitor: Monitor
  /** Once something is known to be wrong, there is no point in waiting out an outage to learn more. */
  private doomed = false
  private readonly ending = sharedAbort()

  constructor(
    private readonly plan: Plan,
    logger: Logger,
    private readonly stopping: AbortSignal,
    private readonly options: RunOptions = {
      bounded: isBounded(plan),
      serves: true,
      wire: (monitor, shares) => new Wiring(plan, monitor, shares),
    },
  ) {
    this.monitor = new Monitor(plan, logger)
  }

  /** Throws Invalid or Fatal. */
  async execute(): Promise<RunOutcome> {
    const { plan, monitor, options, ending } = this
    const stop = (): void => ending.abort(new Outage('the run was stopped'))
    if (this.stopping.aborted) return 'stopped'
    this.stopping.addEventListener('abort', stop)
    const workshop = await Workshop.create(plan, monitor, options.bounded, this.patiently)
    let outcome: Summary['outcome'] = 'failed'
    let wiring: Wiring | undefined
    let stopServing: (() => void) | undefined
    const reviews = setInterval(() => monitor.review(), REVIEW_MS)
    for (const warning of warningsOf(plan)) monitor.warn(warning)
    try {
      wiring = options.wire(monitor, workshop.shares)
      stopServing = options.serves ? await serve(monitor) : undefined
      await unlessAborted(this.prepare(workshop, wiring), ending.signal)
      outcome = await this.loop(workshop, await wiring.connect())
    } catch (error) {
      if (!this.stopping.aborted || error !== ending.signal.reason) throw error
      outcome = 'stopped'
    } finally {
      this.stopping.removeEventListener('abort', stop)
      stop()
      clearInterval(reviews)
      monitor.conclude()
      await wiring?.close()
      await workshop.close(this.doomed ? undefined : { outcome, totals: monitor.ledger.totals })
      stopServing?.()
    }
    return outcome
  }

  private readonly patiently: Patience = async (subject, call) => {
    const result = await outlast(call, this.ending.signal, outage => {
      if (this.doomed) throw outage
      const advice = subject === 'Kafka' ? ' Check that it runs, and that kafka.brokers or KAFKA_BROKERS names it.' : ''
      this.monitor.trouble(subject, `${outage.message}.${advice} Still trying.`)
    })
    this.monitor.recovered(subject)
    return result
  }

  private async prepare({ datasets, pool }: Workshop, wiring: Wiring): Promise<void> {
    const checks = [
      wiring.inspectFiles(),
      this.patiently('Kafka', () => wiring.inspect(this.ending.signal)),
      this.patiently('the schema registry', () => checkRegistry(this.plan)),
      datasets.load().then(() => pool.start()),
    ]
    for (const check of checks) check.catch(error => (this.doomed ||= error instanceof Invalid))
    await checkAll(checks)
  }

  private async loop(workshop: Workshop, delivery: Delivery): Promise<RunOutcome> {
    const { ending, monitor } = this
    let failure: Error | undefined
    workshop.datasets.follow().catch(error => {
      if (!ending.signal.aborted)
        failure =
          error instanceof Invalid
            ? error
            : new Fatal(`a dataset can no longer be followed: ${messageOf(error)}. Start again, to load it afresh.`)
      ending.abort(new Outage('a dataset failed'))
    })
    let outcome: RunOutcome | undefined
    try {
      outcome = await new Loop(delivery, workshop, monitor, ending.signal).run()
      if (failure) throw failure
      // A finished run waits until readers can see its output, for as long as that takes.
      if (outcome === 'finished')
        for (const sink of delivery.sinks) await this.patiently('commit', () => sink.flush(ending.signal))
      return outcome
    } finally {
      const deadline = AbortSignal.timeout(LAST_FLUSH_MS)
      for (const sink of outcome === 'finished' ? [] : delivery.sinks)
        await sink
          .flush(deadline)
          .catch(error => monitor.warn(`could not tidy up after the last commit: ${messageOf(error)}`))
      await delivery.source.close()
    }
  }
}
