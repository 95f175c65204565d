import { Notifier } from '../../common/time/waiting.js'
import { readsSource, repartitionTopicOf, sourceTimeOf } from '../../config/plan/stage.js'
import type { Chunk, InputPartition } from '../../model/chunk.js'
import { emptyChunk, holdsRecords } from '../../model/chunk.js'
import type { TaskId } from '../../model/origin.js'
import type { Destinations, Piece } from '../../model/piece.js'
import { emptyPiece } from '../../model/piece.js'
import type { Feed, Look, Position, TaskStart } from '../../model/ports.js'
import { isDueAt } from '../../model/ticks.js'
import type { JobOutcome } from '../workers/thread.js'
import { Alignment } from './alignment.js'
import { Budget } from './budget.js'
import type { Finished } from './commit-queue.js'
import { CommitQueue } from './commit-queue.js'
import type { SessionDependencies } from './dependencies.js'
import { instantOf } from './idleness.js'
import { Pauses } from './pauses.js'
import { Relay } from './relay.js'
import { Scheduler } from './scheduler.js'
import type { TaskInput } from './task.js'
import { Task } from './task.js'
import { Ticker } from './ticker.js'
import type { Work, WorkPurpose } from './work.js'

/** Why a session ends. `Feed.end` explains all but `braked`, which means that a circuit breaker has opened in a bounded run. */
export type Ending = 'finished' | 'reassigned' | 'braked' | Error

/** How often the tasks are looked at for timers of the wall clock. */
const REVIEW_MS = 50

/** What a session keeps beside a task, from when the task is opened until it has closed. */
interface Companions {
  /** Set if the task keeps time. */
  ticker: Ticker | undefined
  /** Set if the task collects its stage's reports for other tasks. */
  relay: Relay | undefined
  /** Each is called once the task has closed. */
  onClosed: (() => void)[]
}

/** One session's tasks. The dispatcher takes their chunks from the source, and passes their pieces on to the commit queue. */
export class Dispatcher implements Feed {
  ending: Ending | undefined
  /** Notified when there are finished pieces, or an ending. */
  readonly news: Notifier
  readonly budget: Budget
  readonly finished: CommitQueue
  readonly pauses: Pauses
  private readonly scheduler: Scheduler
  private readonly tasks = new Map<Task, Companions>()
  private readonly byInput = new Map<string, Task>()
  private readonly alignment: Alignment
  private readonly stopReviews: (() => void) | undefined
  private readonly room = new Notifier()
  private nextDispatch: Promise<void> | undefined
  private isOver = false

  constructor(
    private readonly dependencies: SessionDependencies,
    private readonly destinations: Destinations,
    private readonly onOpen: (start: Position) => void,
  ) {
    const { plan, clock, state, pool } = dependencies
    this.news = new Notifier(clock)
    this.budget = new Budget(plan.fetchBudgetBytes, plan.workers)
    this.alignment = new Alignment(plan)
    this.finished = new CommitQueue(this.budget)
    this.pauses = new Pauses(dependencies, () => this.dispatch())
    this.scheduler = new Scheduler(dependencies, this.budget, destinations, {
      piece: (task, work, piece) => this.accept(task, work, piece),
      outcome: (task, work, outcome) => this.conclude(task, work, outcome),
    })
    state.beginSession()
    pool.onFree = () => this.dispatch()
    this.stopReviews = plan.hasTicks ? clock.every(REVIEW_MS, () => this.dispatch()) : undefined
  }

  open(start: TaskStart): void {
    if (this.isOver) return
    const { plan, restarts, clock, reporter } = this.dependencies
    const worker = plan.stages[start.stage].spread ? undefined : this.leastBusyWorker()
    const task = new Task(start, plan.settings.deadLetter.stopAfter, worker, this.budget)
    const ticker = start.time && !start.time.isReplay ? new Ticker(task, plan, clock) : undefined
    this.tasks.set(task, { ticker, relay: ticker && this.relayFor(task), onClosed: [] })
    if (ticker) reporter.taskTime(task, start.time)
    for (const [id, input] of task.inputs) {
      if (restarts.open(input.position)) input.start = 'uncounted'
      this.byInput.set(id, task)
      this.onOpen(input.position)
    }
  }

  ready({ stage, partition }: TaskId): void {
    for (const task of this.tasks.keys())
      if (task.stage === stage && task.partition === partition && task.state === 'restoring') task.moveTo('running')
    this.dispatchSoon()
  }

  /**
   * Closing takes two moves. The task first drops its unfinished work, so whatever a worker still sends for the task is ignored.
   * The pieces that it has already released stay in the commit queue, and the task is closed once the last of them has committed.
   */
  close({ id }: InputPartition): Promise<void> {
    const task = this.byInput.get(id)
    if (!task) return Promise.resolve()
    const closed = new Promise<void>(resolve => this.tasks.get(task)?.onClosed.push(resolve))
    this.beginClosing(task)
    if (task.uncommitted === 0) this.finishClosing(task)
    this.dispatchSoon()
    return closed
  }

  /** Ends the session. Every task is closed at once, since what has not committed by now never will. */
  closeAll(): void {
    this.isOver = true
    this.stopReviews?.()
    for (const task of this.tasks.keys()) {
      this.beginClosing(task)
      this.finishClosing(task)
    }
    this.dependencies.pool.cancelJobs()
    this.room.notify()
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
    for (const [task, { ticker }] of this.tasks)
      if (ticker && readsSource(this.dependencies.plan.stages[task.stage])) ticker.watermark = watermark
    this.dispatchSoon()
  }

  isSettled(): boolean {
    const now = this.dependencies.clock.now()
    return Array.from(this.tasks).every(
      ([task, { ticker }]) => task.uncommitted === 0 && !hasWorkToRun(task) && (ticker?.isSettled(now) ?? true),
    )
  }

  wants({ id }: InputPartition): boolean {
    const task = this.byInput.get(id)
    return task?.state === 'running' && this.budget.mayFetch(task) && !this.alignment.holds(id)
  }

  roomBytes(): number {
    return this.budget.roomBytes
  }

  changed(): Promise<void> {
    return this.room.wait()
  }

  push(chunk: Chunk): void {
    const task = this.byInput.get(chunk.input.id)
    if (!task?.takesWork) return
    if (holdsRecords(chunk)) {
      this.countStart(task, task.inputOf(chunk.input))
      if (chunk.behind) this.tickerOf(chunk.input)?.sources?.interrupt(chunk.input.id)
    }
    if (sourceTimeOf(this.dependencies.plan.stages[task.stage])) this.alignment.read(task, chunk)
    this.enqueue(task, chunk, { kind: 'input' })
  }

  commitPosition(input: InputPartition): void {
    const task = this.byInput.get(input.id)
    if (task?.takesWork) this.enqueue(task, emptyChunk(input), { kind: 'position' })
  }

  end(ending: Ending): void {
    this.ending ??= ending
    this.news.notify()
  }

  /** `positions` has the last position of each partition among the pieces. */
  committed(positions: Position[], pieces: Finished[]): void {
    const { reporter, restarts } = this.dependencies
    for (const { position } of pieces) (this.byInput.get(position.input.id) as Task).uncommitted--
    for (const position of positions) {
      const task = this.byInput.get(position.input.id) as Task
      this.tickerOf(position.input)?.committed(position)
      if (position.time) reporter.taskTime(task, position.time)
      task.committed(position)
      restarts.committed(position, task.inputOf(position.input).start === 'counted')
    }
    for (const task of this.tasks.keys())
      if (task.state === 'closing' && task.uncommitted === 0) this.finishClosing(task)
    this.dispatch()
  }

  /** The partitions that wait their turn for a worker or for memory, and not for their source. */
  *queuedInputs(): Generator<string> {
    for (const [id, task] of this.byInput)
      if (task.queue.length > 0 || !this.budget.mayFetch(task) || this.alignment.holds(id)) yield id
  }

  /** Whether any worker has, or is about to get, work from this session. */
  get busy(): boolean {
    return !this.finished.isEmpty || [...this.tasks.keys()].some(task => task.state === 'running' && hasWorkToRun(task))
  }

  /** Lets the source and the workers go on, as far as there is room. */
  dispatch(): void {
    if (this.isOver) return
    const { pool, clock } = this.dependencies
    if (pool.failure) this.end(pool.failure)
    const now = clock.now()
    for (const [task, { ticker, relay }] of this.tasks) {
      if (ticker) this.addTick(task, ticker, now)
      if (relay && task.state !== 'closing' && this.pauses.holdsUp(task)) relay.start(this.pauses.session)
      else relay?.stop()
    }
    this.alignment.review()
    this.room.notify()
    this.scheduler.run()
  }

  private beginClosing(task: Task): void {
    task.moveTo('closing')
    this.tasks.get(task)?.relay?.stop()
    this.pauses.forget(task)
    this.alignment.forget(task)
  }

  private finishClosing(task: Task): void {
    const { ticker, onClosed } = this.tasks.get(task) as Companions
    const { state, reporter, restarts } = this.dependencies
    task.moveTo('closed')
    this.tasks.delete(task)
    for (const id of task.inputs.keys()) {
      this.byInput.delete(id)
      restarts.close(id)
    }
    // The task's worker may hold the writes of pieces that were dropped.
    state.invalidateWorkerCopy(task)
    if (ticker) reporter.taskTime(task, undefined)
    for (const call of onClosed) call()
  }

  /** By its number of tasks. A task with state stays on its worker. */
  private leastBusyWorker(): number {
    const counts = new Array<number>(this.dependencies.plan.workers).fill(0)
    for (const { worker } of this.tasks.keys()) if (worker !== undefined) counts[worker]++
    return counts.indexOf(Math.min(...counts))
  }

  private tickerOf({ id }: InputPartition): Ticker | undefined {
    return this.tasks.get(this.byInput.get(id) as Task)?.ticker
  }

  private relayFor(task: Task): Relay | undefined {
    const { dependencies, destinations } = this
    const topic = repartitionTopicOf(dependencies.plan.stages[task.stage]) ?? ''
    if (task.partition > 0 || (destinations.get(topic)?.partitions ?? 1) === 1) return undefined
    return new Relay(task, dependencies, destinations, {
      piece: piece =>
        this.queue(task, {
          piece,
          position: task.firstInput.position,
          stateOwner: task,
          anchor: undefined,
          behind: false,
        }),
      fail: error => this.end(error),
    })
  }

  private queue(task: Task, finished: Finished): void {
    this.finished.add(finished)
    task.uncommitted++
    this.news.notify()
  }

  private addTick(task: Task, ticker: Ticker, now: number): void {
    // A window or a timer that has come due may end the process, as a record may.
    if (task.queue.length === 0 && isDueAt(task.wakeUp, now)) this.countStart(task, task.firstInput)
    const tick = ticker.next(now)
    if (tick) this.scheduler.add(task, task.addTick(tick))
  }

  private countStart(task: Task, input: TaskInput): void {
    const isActive = task.state === 'running' || task.state === 'starting'
    if (input.start !== 'uncounted' || !isActive) return
    input.start = 'queued'
    this.enqueue(task, emptyChunk(input.position.input), { kind: 'start' })
  }

  private enqueue(task: Task, chunk: Chunk, purpose: WorkPurpose): void {
    const work = task.add(chunk, purpose)
    if (holdsRecords(chunk)) this.scheduler.add(task, work)
    else this.complete(task, work, emptyPiece(chunk.to))
    // The other chunks of the same reply are about to follow.
    this.dispatchSoon()
  }

  private dispatchSoon(): void {
    this.nextDispatch ??= Promise.resolve().then(() => {
      this.nextDispatch = undefined
      this.dispatch()
    })
  }

  private conclude(task: Task, work: Work, outcome: JobOutcome): void {
    if (work.state !== 'running') return
    work.state = 'waiting'
    if (outcome.kind === 'unstarted') return
    if (outcome.kind === 'failed') this.end(outcome.error)
    else if (outcome.kind === 'ended' && outcome.isComplete) this.complete(task, work, outcome.piece)
    else this.interrupt(task, work, outcome)
  }

  /** The rest of the work runs again, at once or after a pause. */
  private interrupt(task: Task, work: Work, outcome: Extract<JobOutcome, { kind: 'ended' | 'lost' }>): void {
    if (outcome.kind === 'ended' && outcome.piece.next > work.next) this.accept(task, work, outcome.piece)
    const reason = outcome.kind === 'lost' ? work.isolation.learn(outcome) : outcome.outage?.reason
    if (reason !== undefined && task.takesWork) this.pauses.wait(task, work, reason, outcome.outage?.retryAfterMs)
  }

  private complete(task: Task, work: Work, piece: Piece): void {
    work.state = 'done'
    this.accept(task, work, piece)
    if (work.purpose.kind === 'input' || work.tick) this.tasks.get(task)?.ticker?.finished(work.tick !== undefined)
  }

  private accept(task: Task, work: Work, piece: Piece): void {
    if (work.state === 'dropped') return
    work.isolation.review(piece, this.dependencies.batchSize)
    for (const [head, next] of task.accept(work, piece)) this.release(task, head, next)
  }

  /** A piece's turn has come. It joins the commit queue, unless the task's circuit breaker refuses it. */
  private release(task: Task, work: Work, piece: Piece): void {
    const { chunk } = work
    const { state, refusals, bounded } = this.dependencies
    const verdict = task.inputOf(chunk.input).breaker.admit(piece)
    if (verdict !== 'refused') {
      const position = task.advance(work, piece)
      const behind = work.tick ? work.state !== 'done' : chunk.behind || piece.next < chunk.to
      const finished = { piece, position, stateOwner: task.stateOf(chunk), anchor: chunk.anchor, behind }
      state.add(finished.stateOwner, piece.writes)
      refusals.mark(finished)
      this.queue(task, finished)
      if (piece.wakeUp) this.pauses.reviewParked(task)
      if (piece.tally.hasTime && !work.tick) this.tickerOf(chunk.input)?.sources?.interrupt(chunk.input.id)
    }
    if (piece.tally.offsets) this.pauses.progressed(task, work)
    if (verdict === 'admitted') return
    this.pauses.stop(task, work, piece)
    if (bounded) this.end('braked')
  }
}

const hasWorkToRun = ({ queue, takesInput }: Task): boolean =>
  queue.length > 0 && (takesInput || queue[0].tick !== undefined)
