import { DiskFull, Fatal, Outage } from '../../common/errors.js'
import { allSettled, Backoff, sharedAbort, sleep } from '../../common/time/waiting.js'
import type { Destinations, Piece } from '../../model/piece.js'
import { type Position, Refused, type Session, type Sink, type Source } from '../../model/ports.js'
import type { Finished } from './commit-queue.js'
import { CommitSize } from './commit-size.js'
import type { LoopDependencies, SessionDependencies } from './dependencies.js'
import { Dispatcher, type Ending } from './dispatcher.js'
import { OpenTransaction } from './open-transaction.js'
import { Refusals } from './refusals.js'
import { Restarts } from './restarts.js'

/** While nothing is written, the sinks are still asked to commit this often, so that a file sink can finish its files. */
const IDLE_COMMIT_MS = 1000
/** A session that is over sooner than this is followed by a pause, so that nothing can make the loop spin. */
const SHORT_SESSION_MS = 1000
const TROUBLE = 'commit'

/** A bounded run is `braked` when a circuit breaker opens. */
export type RunOutcome = 'finished' | 'stopped' | 'braked'

export interface Delivery {
  source: Source
  /** The sinks, in the order in which they commit. The last is the source's own, and its commit is what moves the positions. */
  sinks: Sink[]
  /** What the output topics accept, as of the sinks' last reset. */
  destinations(): Destinations
}

interface LoopObserver {
  /** The loop is turning. */
  beat(): void
  inSession(yes: boolean): void
  transaction(outcome: 'committed' | 'aborted' | 'unknown', seconds: number): void
  committed(pieces: Piece[]): void
  /** These partitions have moved on, or wait their turn while others do. */
  progressed(inputs: Iterable<string>): void
}

const isFatal = (ending: Ending | undefined): boolean => ending instanceof Error && !(ending instanceof Outage)

/** Sessions, one after another. Every outage that ends a session leads to the same place: discard all that has not committed, and start the next. */
export class Loop {
  private readonly backoff = new Backoff(20, 2000)
  private readonly dependencies: SessionDependencies
  /** Work whose commit went unanswered. The next session's starting positions tell whether the commit took effect. */
  private inDoubt: Finished[] = []

  constructor(
    private readonly delivery: Delivery,
    dependencies: LoopDependencies,
    private readonly observer: LoopObserver,
    private readonly stopping: AbortSignal,
  ) {
    const { plan, clock, pool, reporter } = dependencies
    this.dependencies = {
      ...dependencies,
      commitSize: new CommitSize(plan.settings.kafka.transactionTimeoutMs),
      refusals: new Refusals(plan),
      restarts: new Restarts(pool, reporter, clock),
    }
  }

  async run(): Promise<RunOutcome> {
    while (!this.stopping.aborted) {
      try {
        const started = this.dependencies.clock.elapsedMs()
        const ending = await this.session()
        if (ending === 'finished' || ending === 'braked') return ending
        this.dependencies.refusals.forget()
        if (this.dependencies.clock.elapsedMs() - started < SHORT_SESSION_MS)
          await sleep(this.backoff.nextMs(), this.stopping, this.dependencies.clock)
      } catch (error) {
        if (error !== this.stopping.reason) await this.recover(error)
      }
    }
    return 'stopped'
  }

  private async session(): Promise<Ending | undefined> {
    const { source, sinks, destinations } = this.delivery
    const over = sharedAbort()
    const stop = (): void => over.abort(this.stopping.reason)
    this.observer.beat()
    this.stopping.addEventListener('abort', stop)
    let dispatcher: Dispatcher | undefined
    try {
      for (const sink of sinks) await sink.reset(over.signal)
      dispatcher = new Dispatcher(this.dependencies, destinations(), start => this.settleDoubt(start))
      const session = await source.open(dispatcher, over.signal)
      dispatcher.pauses.session = session
      this.observer.inSession(true)
      this.dependencies.reporter.recovered(TROUBLE)
      return await this.turn(dispatcher, session)
    } finally {
      this.observer.inSession(false)
      this.stopping.removeEventListener('abort', stop)
      over.abort(new Outage('the session is over'))
      dispatcher?.closeAll()
    }
  }

  private async turn(dispatcher: Dispatcher, session: Session): Promise<Ending | undefined> {
    const wake = (): void => dispatcher.news.notify()
    this.stopping.addEventListener('abort', wake)
    try {
      for (;;) {
        this.observer.beat()
        const { ending } = dispatcher
        const isLast = ending !== undefined || this.stopping.aborted
        const first = dispatcher.finished.take(
          ending === 'braked' ? Number.POSITIVE_INFINITY : this.dependencies.commitSize.bytes,
        )
        // If an error is ending the session, an outage in this last commit must not hide that error.
        if (first.length > 0)
          await this.commit(first, dispatcher, session).catch(error => Promise.reject(isFatal(ending) ? ending : error))
        else if (!isLast)
          await Promise.all([dispatcher.news.wait(IDLE_COMMIT_MS), ...this.delivery.sinks.map(sink => sink.commit())])
        if (ending instanceof Error) throw ending
        if (isLast) return ending
      }
    } finally {
      this.stopping.removeEventListener('abort', wake)
    }
  }

  /** One transaction. */
  private async commit(first: Finished[], dispatcher: Dispatcher, session: Session): Promise<void> {
    const { sinks } = this.delivery
    const { commitIntervalMs } = this.dependencies.plan.settings
    const { commitSize, refusals } = this.dependencies
    const started = this.dependencies.clock.elapsedMs()
    const transaction = new OpenTransaction(first, dispatcher, sinks, commitSize.bytes, this.dependencies.clock)
    const { all } = transaction
    let outcome: 'committed' | 'aborted' | 'unknown' = 'aborted'
    try {
      await transaction.fill(session, started + commitIntervalMs, this.stopping)
      const positions = [...new Map(all.map(({ position }) => [position.input.id, position])).values()]
      const writes = all.flatMap(each => each.piece.writes)
      await allSettled([transaction.write(), session.addToCommit(positions, writes)])
      session.beforeCommit?.()
      outcome = 'unknown'
      this.inDoubt = all
      for (const sink of sinks) await sink.commit()
      outcome = 'committed'
      this.inDoubt = []
      if (all.some(each => each.piece.tally.offsets)) this.backoff.reset()
      refusals.committed(all)
      this.observer.committed(all.map(each => each.piece))
      await this.dependencies.state.commit(
        all.filter(each => each.piece.writes.length > 0).map(each => each.stateOwner),
        session.checkpoints?.(),
      )
      await session.committed(positions)
      dispatcher.committed(positions, all)
      const moved = all
        .filter(({ piece, position }) => !position.starts && (piece.tally.offsets || !piece.time))
        .map(each => each.position.input.id)
      if (moved.length > 0) this.observer.progressed([...moved, ...dispatcher.queuedInputs()])
    } catch (error) {
      if (error instanceof Refused) refusals.learn(all, error)
      throw error
    } finally {
      const tookMs = this.dependencies.clock.elapsedMs() - started
      commitSize.learn(transaction.bytes, tookMs - commitIntervalMs)
      this.observer.transaction(outcome, tookMs / 1000)
    }
  }

  private async recover(error: unknown): Promise<void> {
    if (error instanceof DiskFull && this.dependencies.bounded) throw new Fatal(error.message)
    if (!(error instanceof Outage)) throw error
    this.dependencies.reporter.retried()
    // Each refusal narrows the search, so there is nothing to wait for.
    if (error instanceof Refused) {
      this.dependencies.reporter.warn(`${error.message}; looking for the records at fault`)
      return this.dependencies.commitSize.minimize()
    }
    this.dependencies.refusals.forget()
    this.dependencies.reporter.trouble(TROUBLE, `${error.message}; starting again from the last commit`)
    await sleep(this.backoff.nextMs(error.retryAfterMs), this.stopping, this.dependencies.clock).catch(() => {})
  }

  private settleDoubt({ input, next, time }: Position): void {
    const own = this.inDoubt.filter(each => each.position.input.id === input.id)
    this.inDoubt = this.inDoubt.filter(each => !own.includes(each))
    const last = own.at(-1)?.position
    if (input.topic !== undefined && last?.next === next && last.time?.version === time?.version)
      this.observer.committed(own.map(each => each.piece))
  }
}
