import { type Chunk, holdsRecords, type InputPartition } from '../../common/chunk.js'
import { type Destinations, emptyPiece, type Piece } from '../../common/piece.js'
import type { Feed, Position, TaskStart } from '../../common/ports.js'
import { Notifier } from '../../common/waiting.js'
import type { JobOutcome } from '../workers/thread.js'
import { Budget } from './budget.js'
import { CommitQueue } from './commit-queue.js'
import type { SessionDependencies } from './dependencies.js'
import { Pauses } from './pauses.js'
import { Scheduler } from './scheduler.js'
import { Task } from './task.js'
import type { Work } from './work.js'

export type Ending = 'finished' | 'reassigned' | 'braked' | Error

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
  private readonly room = new Notifier()
  private nextDispatch: Promise<void> | undefined
  private closed = false

  constructor(
    private readonly dependencies: SessionDependencies,
    destinations: Destinations,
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
  }

  open(start: TaskStart): void {
    if (this.closed) return
    const { plan, restarts } = this.dependencies
    const worker = plan.stages[start.stage].spread ? undefined : this.tasks.length % plan.workers
    const task = new Task(start, plan.settings.deadLetter.stopAfter, worker, this.budget)
    this.tasks.push(task)
    for (const [id, input] of task.inputs) {
      input.isUncounted = restarts.open(input.position)
      this.byInput.set(id, task)
      this.onOpen(input.position)
    }
  }

  wants({ id }: InputPartition): boolean {
    const task = this.byInput.get(id)
    return task?.state === 'running' && !this.closed && this.budget.mayFetch(task)
  }

  roomBytes(): number {
    return this.budget.roomBytes
  }

  changed(): Promise<void> {
    return this.room.wait()
  }

  push(chunk: Chunk): void {
    const input = this.byInput.get(chunk.input.id)?.inputOf(chunk.input)
    if (input?.isUncounted && holdsRecords(chunk)) {
      input.isUncounted = false
      this.commitPosition(chunk.input, 'start')
    }
    this.enqueue(chunk, 'input')
  }

  commitPosition(input: InputPartition, purpose: Work['purpose'] = 'position'): void {
    const framing = { kind: 'list' as const, records: [] }
    this.enqueue({ input, bytes: Buffer.alloc(0), framing, from: 0, to: 0, behind: false }, purpose)
  }

  end(ending: Ending): void {
    this.ending ??= ending
    this.news.notify()
  }

  committed(positions: Position[]): void {
    for (const position of positions) {
      const task = this.byInput.get(position.input.id) as Task
      const input = task.inputOf(position.input)
      if (task.state === 'starting' && input.position === position && position.starts) task.state = 'running'
      this.dependencies.restarts.committed(position, !input.isUncounted && task.state !== 'starting')
    }
    this.dispatch()
  }

  /** The partitions that wait their turn for a worker or for memory, and not for their source. */
  *queuedInputs(): Generator<string> {
    for (const task of this.tasks) if (task.queue.length > 0 || !this.budget.mayFetch(task)) yield* task.inputs.keys()
  }

  /** Whether any worker has, or is about to get, something of ours. */
  get busy(): boolean {
    return !this.finished.isEmpty || this.tasks.some(task => task.state === 'running' && task.queue.length > 0)
  }

  /** Lets the source and the workers go on, as far as there is room. */
  dispatch(): void {
    if (this.closed) return
    this.room.notify()
    this.scheduler.run()
  }

  /** Discards everything in hand. */
  close(): void {
    this.closed = true
    for (const task of this.tasks) task.drop()
    this.pauses.close()
    this.dependencies.pool.cancelJobs()
    this.room.notify()
  }

  private enqueue(chunk: Chunk, purpose: Work['purpose']): void {
    const task = this.byInput.get(chunk.input.id)
    if (!task || this.closed || task.state === 'stopped') return
    const work = task.add(chunk, purpose)
    if (holdsRecords(chunk)) this.scheduler.add(work)
    else this.complete(work, emptyPiece(chunk.to))
    // The other chunks of the same reply are about to follow.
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
      const behind = chunk.behind || piece.next < chunk.to
      const finished = { piece, position, state: task.stateOf(chunk), anchor: chunk.anchor, behind }
      state.add(finished.state, piece.writes)
      refusals.mark(finished)
      this.finished.add(finished)
      this.news.notify()
    }
    if (piece.tally.records > 0) this.pauses.progressed(work)
    if (verdict === 'admitted') return
    this.pauses.stop(work, piece)
    if (bounded) this.end('braked')
  }
}
