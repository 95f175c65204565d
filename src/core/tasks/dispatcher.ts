import { Notifier } from '../../common/time/waiting.js'
import { type Chunk, emptyChunk, holdsRecords, type InputPartition } from '../../model/chunk.js'
import { type Destinations, emptyPiece, type Piece } from '../../model/piece.js'
import type { Feed, Look, Position, TaskId, TaskStart } from '../../model/ports.js'
import { isDueAt } from '../../model/time.js'
import type { JobOutcome } from '../workers/thread.js'
import { Alignment } from './alignment.js'
import { Budget } from './budget.js'
import { CommitQueue, type Finished } from './commit-queue.js'
import type { SessionDependencies } from './dependencies.js'
import { instantOf } from './idleness.js'
import { Pauses } from './pauses.js'
import { Relay } from './relay.js'
import { Scheduler } from './scheduler.js'
import { Task, type TaskInput } from './task.js'
import { Ticker } from './ticker.js'
import type { Work } from './work.js'

export type Ending = 'finished' | 'reassigned' | 'braked' | Error

/** How often the tasks are looked at for timers of the wall clock. */
const REVIEW_MS = 50

/** One session's tasks. It takes their chunks from the source, and passes their pieces on to the commit queue. */
export class Dispatcher implements Feed {
  ending: Ending | undefined
  /** Notified when there are finished pieces, or an ending. */
  readonly news: Notifier
  readonly budget: Budget
  readonly finished: CommitQueue
  readonly pauses: Pauses
  private readonly scheduler: Scheduler
  private readonly tasks: Task[] = []
  private readonly byInput = new Map<string, Task>()
  private readonly tickers = new Map<Task, Ticker>()
  private readonly relays = new Map<Task, Relay>()
  private readonly alignment = new Alignment()
  private readonly stopReviews: (() => void) | undefined
  /** Released, and not yet committed. */
  private uncommitted = 0
  private readonly room = new Notifier()
  private nextDispatch: Promise<void> | undefined
  private closed = false

  constructor(
    private readonly dependencies: SessionDependencies,
    private readonly destinations: Destinations,
    private readonly onOpen: (start: Position) => void,
  ) {
    const { plan, clock, state, restarts, pool } = dependencies
    this.news = new Notifier(clock)
    this.budget = new Budget(plan.fetchBudgetBytes, plan.workers)
    this.finished = new CommitQueue(this.budget)
    this.pauses = new Pauses(dependencies, () => this.dispatch())
    this.scheduler = new Scheduler(dependencies, this.budget, destinations, {
      piece: (work, piece) => this.accept(work, piece),
      outcome: (work, outcome) => this.conclude(work, outcome),
    })
    state.beginSession()
    restarts.beginSession()
    pool.onFree = () => this.dispatch()
    this.stopReviews = plan.hasTicks ? clock.every(REVIEW_MS, () => this.dispatch()) : undefined
  }

  open(start: TaskStart): void {
    if (this.closed) return
    const { plan, restarts, clock } = this.dependencies
    const worker = plan.stages[start.stage].spread ? undefined : this.tasks.length % plan.workers
    const task = new Task(start, plan.settings.deadLetter.stopAfter, worker, this.budget)
    this.tasks.push(task)
    if (start.time && !start.time.isReplay) {
      this.tickers.set(task, new Ticker(task, plan, clock))
      this.addRelay(task)
      this.dependencies.reporter.taskTime(task, start.time)
    }
    for (const [id, input] of task.inputs) {
      input.isUncounted = restarts.open(input.position)
      this.byInput.set(id, task)
      this.onOpen(input.position)
    }
  }

  ready({ stage, partition }: TaskId): void {
    for (const [task, ticker] of this.tickers)
      if (task.stage === stage && task.partition === partition) ticker.isReady = true
    this.dispatchSoon()
  }

  beginLook(): Look {
    const began = instantOf(this.dependencies.clock)
    return {
      foundEnd: (input, offset) => this.tickerOf(input)?.sources?.found(input.id, offset, began),
      failed: input => this.tickerOf(input)?.sources?.interrupt(input.id),
    }
  }

  endsAt(input: InputPartition, offset: number): void {
    this.tickerOf(input)?.ends.set(input.id, offset)
    this.dispatchSoon()
  }

  moveWatermark(watermark: number): void {
    for (const [task, ticker] of this.tickers)
      if (!this.dependencies.plan.stages[task.stage].repartition) ticker.watermark = watermark
    this.dispatchSoon()
  }

  isSettled(): boolean {
    const now = this.dependencies.clock.now()
    const isAtRest = (task: Task): boolean =>
      (task.queue.length === 0 || !task.takesInput) &&
      !task.queue[0]?.tick &&
      (this.tickers.get(task)?.isSettled(now) ?? true)
    return this.uncommitted === 0 && this.tasks.every(isAtRest)
  }

  wants({ id }: InputPartition): boolean {
    const task = this.byInput.get(id)
    return task?.state === 'running' && !this.closed && this.budget.mayFetch(task) && !this.alignment.holds(id)
  }

  roomBytes(): number {
    return this.budget.roomBytes
  }

  changed(): Promise<void> {
    return this.room.wait()
  }

  push(chunk: Chunk): void {
    const task = this.byInput.get(chunk.input.id)
    if (task && holdsRecords(chunk)) {
      this.countStart(task.inputOf(chunk.input))
      if (chunk.behind) this.tickers.get(task)?.sources?.interrupt(chunk.input.id)
    }
    const { time, next } = this.dependencies.plan.stages[task?.stage ?? 0]
    if (task && time && next) this.alignment.read(task, chunk)
    this.enqueue(chunk, 'input')
  }

  commitPosition(input: InputPartition, purpose: Work['purpose'] = 'position'): void {
    this.enqueue(emptyChunk(input), purpose)
  }

  end(ending: Ending): void {
    this.ending ??= ending
    this.news.notify()
  }

  /** `pieces` is how many the commit held. */
  committed(positions: Position[], pieces: number): void {
    this.uncommitted -= pieces
    for (const position of positions) {
      const task = this.byInput.get(position.input.id) as Task
      this.tickers.get(task)?.committed(position)
      if (position.time) this.dependencies.reporter.taskTime(task, position.time)
      task.committed(position)
      const { isUncounted, isStarting } = task.inputOf(position.input)
      this.dependencies.restarts.committed(position, !isUncounted && !isStarting)
    }
    this.dispatch()
  }

  /** The partitions that wait their turn for a worker or for memory, and not for their source. */
  *queuedInputs(): Generator<string> {
    for (const task of this.tasks)
      for (const id of task.inputs.keys())
        if (task.queue.length > 0 || !this.budget.mayFetch(task) || this.alignment.holds(id)) yield id
  }

  /** Whether any worker has, or is about to get, something of ours. */
  get busy(): boolean {
    return (
      !this.finished.isEmpty ||
      this.tasks.some(
        task => task.state === 'running' && task.queue.length > 0 && (task.takesInput || task.queue[0].tick),
      )
    )
  }

  /** Lets the source and the workers go on, as far as there is room. */
  dispatch(): void {
    if (this.closed) return
    const { failure } = this.dependencies.pool
    if (failure) this.end(failure)
    this.addTicks()
    for (const [task, relay] of this.relays) {
      if (this.pauses.holdsUp(task)) relay.start(this.pauses.session)
      else relay.stop()
    }
    this.alignment.review()
    this.room.notify()
    this.scheduler.run()
  }

  /** Discards everything in hand. */
  close(): void {
    this.closed = true
    this.stopReviews?.()
    for (const task of this.tickers.keys()) this.dependencies.reporter.taskTime(task, undefined)
    for (const relay of this.relays.values()) relay.stop()
    for (const task of this.tasks) task.drop()
    this.pauses.close()
    this.dependencies.pool.cancelJobs()
    this.room.notify()
  }

  private tickerOf({ id }: InputPartition): Ticker | undefined {
    return this.tickers.get(this.byInput.get(id) as Task)
  }

  private addRelay(task: Task): void {
    const { dependencies, destinations } = this
    const { repartition = '' } = dependencies.plan.stages[task.stage]
    if (task.partition > 0 || (destinations.get(repartition)?.partitions ?? 1) === 1) return
    const [input] = task.inputs.values()
    const piece = (own: Piece): void =>
      this.queue({ piece: own, position: input.position, state: task, anchor: undefined, behind: false })
    this.relays.set(task, new Relay(task, dependencies, destinations, { piece, fail: error => this.end(error) }))
  }

  private queue(finished: Finished): void {
    this.finished.add(finished)
    this.uncommitted++
    this.news.notify()
  }

  private addTicks(): void {
    const now = this.tickers.size > 0 ? this.dependencies.clock.now() : 0
    for (const [task, ticker] of this.tickers) {
      // What has come due may end the process, as a record may.
      const [input] = task.inputs.values()
      if (task.queue.length === 0 && isDueAt(task.outlook, now)) this.countStart(input)
      const tick = ticker.next(now)
      if (tick) this.scheduler.add(task.addTick(tick))
    }
  }

  private countStart(input: TaskInput): void {
    if (!input.isUncounted) return
    input.isUncounted = false
    this.commitPosition(input.position.input, 'start')
  }

  private enqueue(chunk: Chunk, purpose: Work['purpose']): void {
    const task = this.byInput.get(chunk.input.id)
    if (!task || this.closed || task.state === 'stopped') return
    const work = task.add(chunk, purpose)
    if (holdsRecords(chunk)) this.scheduler.add(work)
    else this.complete(work, emptyPiece(chunk.to))
    // The other chunks of the same reply are about to follow.
    this.dispatchSoon()
  }

  private dispatchSoon(): void {
    this.nextDispatch ??= Promise.resolve().then(() => {
      this.nextDispatch = undefined
      this.dispatch()
    })
  }

  private conclude(work: Work, outcome: JobOutcome): void {
    if (work.state !== 'running') return
    work.state = 'waiting'
    if (outcome.kind === 'unstarted') return
    if (outcome.kind === 'failed') this.end(outcome.error)
    else if (outcome.kind === 'ended' && outcome.isComplete) this.complete(work, outcome.piece)
    else this.interrupt(work, outcome)
  }

  /** The rest of the work runs again, at once or after a pause. */
  private interrupt(work: Work, outcome: Extract<JobOutcome, { kind: 'ended' | 'lost' }>): void {
    if (outcome.kind === 'ended' && outcome.piece.next > work.next) this.accept(work, outcome.piece)
    const reason = outcome.kind === 'lost' ? work.isolation.learn(outcome) : outcome.outage?.reason
    if (reason !== undefined && work.task.state !== 'stopped')
      this.pauses.wait(work, reason, outcome.outage?.retryAfterMs)
  }

  private complete(work: Work, piece: Piece): void {
    work.state = 'done'
    this.accept(work, piece)
    if (work.purpose === 'input' || work.tick) this.tickers.get(work.task)?.finished(work.tick !== undefined)
  }

  private accept(work: Work, piece: Piece): void {
    if (work.state === 'dropped') return
    work.isolation.review(piece, this.dependencies.batchSize)
    for (const [head, next] of work.task.accept(work, piece)) this.release(head, next)
  }

  private release(work: Work, piece: Piece): void {
    const { task, chunk } = work
    const { state, refusals, bounded } = this.dependencies
    const verdict = task.inputOf(chunk.input).breaker.admit(piece)
    if (verdict !== 'refused') {
      const position = task.advance(work, piece)
      const behind = work.tick ? work.state !== 'done' : chunk.behind || piece.next < chunk.to
      const finished = { piece, position, state: task.stateOf(chunk), anchor: chunk.anchor, behind }
      state.add(finished.state, piece.writes)
      refusals.mark(finished)
      this.queue(finished)
      if (piece.outlook) this.pauses.heedParked(work)
      if (piece.tally.hasTime && !work.tick) this.tickers.get(task)?.sources?.interrupt(chunk.input.id)
    }
    if (piece.tally.offsets) this.pauses.progressed(work)
    if (verdict === 'admitted') return
    this.pauses.stop(work, piece)
    if (bounded) this.end('braked')
  }
}
