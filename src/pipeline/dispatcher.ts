import type { Plan } from '../compile/plan.js'
import type { Job } from '../engine/job.js'
import { returnBuffer, takeBuffer } from '../model/buffer-pool.js'
import { type Chunk, holdsRecords, type Lane } from '../model/chunk.js'
import { MIB } from '../model/limits.js'
import { type Destinations, emptyPiece, type Piece } from '../model/piece.js'
import type { Feed, Position, Reporter, Session } from '../model/ports.js'
import { Bell } from '../model/waiting.js'
import type { Pool, Slot } from '../workers/pool.js'
import type { Errand, JobOutcome } from '../workers/thread.js'
import type { BatchSize } from './batch-size.js'
import { Budget } from './budget.js'
import type { CommitSize } from './commit-size.js'
import type { Refusals } from './refusals.js'
import type { Restarts } from './restarts.js'
import type { Shares } from './shares.js'
import { describePlace, type Task, Track } from './track.js'

/** A trip to a worker and back costs more than a few records do, so small tasks travel together. */
const TOGETHER = { tasks: 8, bytes: 128 * 1024 }

/** A piece whose turn to be written has come. */
export interface Finished {
  piece: Piece
  position: Position
  chunk: Pick<Chunk, 'lane' | 'anchor' | 'share'>
  /** More is sure to follow soon. */
  behind: boolean
}

export type Ending = 'finished' | 'reassigned' | 'braked' | Error

export interface Crew {
  plan: Plan
  pool: Pool
  shares: Shares
  batchSize: BatchSize
  reporter: Reporter & { retried(): void }
  /** A bounded run ends when a lane brakes; a service goes on with the others. */
  bounded: boolean
}

/** What one session has learned for the next. */
export interface Lessons {
  commitSize: CommitSize
  refusals: Refusals
  restarts: Restarts
}

/** For one session: takes chunks from the source, keeps the workers fed, and gives out their pieces in each lane's order. */
export class Dispatcher implements Feed {
  ending: Ending | undefined
  /** Rings when there are finished pieces, or an ending. */
  readonly news = new Bell()
  readonly budget: Budget
  session: Session | undefined
  private finished: Finished[] = []
  private readonly tracks = new Map<string, Track>()
  private readonly workerOf = new Map<string | number, number>()
  private readonly queue = new Set<Task>()
  private readonly room = new Bell()
  private readonly timers = new Set<NodeJS.Timeout>()
  private readonly troubled = new Set<string>()

  /** Of output to input, lately. A job's buffer is sized to carry its output back. */
  private growth = 1
  private nextDispatch: Promise<void> | undefined
  private closed = false

  constructor(
    private readonly crew: Crew,
    private readonly destinations: Destinations,
    private readonly lessons: Lessons,
    private readonly onOpen: (start: Position) => void,
  ) {
    this.budget = new Budget(crew.plan.fetchBudgetBytes, crew.plan.workers)
    crew.shares.beginSession()
    lessons.restarts.beginSession()
    crew.pool.onFree = () => this.dispatch()
  }

  open(start: Position): void {
    if (this.closed) return
    const { plan } = this.crew
    const affinity = plan.tables.length > 0 ? start.lane.partition : start.lane.id
    if (!this.workerOf.has(affinity)) this.workerOf.set(affinity, this.workerOf.size % plan.workers)
    const track = new Track(
      start,
      plan.settings.deadLetter.stopAfter,
      plan.spread ? undefined : this.workerOf.get(affinity),
    )
    track.isUnmarked = this.lessons.restarts.open(start)
    this.tracks.set(start.lane.id, track)
    this.onOpen(start)
  }

  wants({ id }: Lane): boolean {
    const track = this.tracks.get(id)
    return track?.state === 'running' && !this.closed && this.budget.mayFetch(track)
  }

  roomBytes(): number {
    return this.budget.roomBytes
  }

  changed(): Promise<void> {
    return this.room.wait()
  }

  push(chunk: Chunk): void {
    const track = this.tracks.get(chunk.lane.id)
    if (!track || this.closed || track.state === 'braked') return
    if (track.isUnmarked && holdsRecords(chunk)) {
      Object.assign(track, { isUnmarked: false, state: 'marking' })
      this.push({
        ...chunk,
        bytes: Buffer.alloc(0),
        framing: { kind: 'list', records: [] },
        to: chunk.from,
        behind: false,
      })
    }
    const task = track.add(chunk)
    this.budget.addInput(track, chunk.bytes.length)
    if (holdsRecords(chunk)) this.queue.add(task)
    else this.finishTask(task, emptyPiece(chunk.to))
    // The other chunks of the same reply are about to follow.
    this.nextDispatch ??= Promise.resolve().then(() => {
      this.nextDispatch = undefined
      this.dispatch()
    })
  }

  end(ending: Ending): void {
    this.ending ??= ending
    this.news.ring()
  }

  /** The oldest finished pieces, until they hold this much output. */
  take(bytes: number): Finished[] {
    let count = 0
    for (let left = bytes; left > 0 && count < this.finished.length; count++)
      left -= this.finished[count].piece.tally.bytesOut
    return this.finished.splice(0, count)
  }

  /** Gives the pieces' memory back. */
  written(work: Finished[]): void {
    for (const { piece } of work) {
      this.budget.unwrittenBytes -= piece.memory.byteLength
      returnBuffer(piece.memory)
      Object.assign(piece, { memory: new ArrayBuffer(0), batches: [], blocks: [] })
    }
    this.dispatch()
  }

  committed(positions: Position[]): void {
    const trackOf = ({ lane }: Position): Track => this.tracks.get(lane.id) as Track
    for (const position of positions)
      if (trackOf(position).state === 'marking' && trackOf(position).position === position)
        trackOf(position).state = 'running'
    this.lessons.restarts.committed(positions, each => !trackOf(each).isUnmarked && trackOf(each).state !== 'marking')
    this.dispatch()
  }

  /** The lanes that wait their turn for a worker or for memory, and not for their source. */
  *queuedLanes(): Generator<string> {
    for (const [id, track] of this.tracks) if (track.tasks.length > 0 || !this.budget.mayFetch(track)) yield id
  }

  get hasFinished(): boolean {
    return this.finished.length > 0
  }

  /** Whether any worker has, or is about to get, something of ours. */
  get busy(): boolean {
    return (
      this.finished.length > 0 ||
      [...this.tracks.values()].some(track => track.state === 'running' && track.tasks.length > 0)
    )
  }

  /** Discards everything in hand. */
  close(): void {
    this.closed = true
    this.finished = []
    for (const track of this.tracks.values()) this.drop(track)
    for (const timer of this.timers) clearTimeout(timer)
    for (const subject of this.troubled) this.crew.reporter.recovered(subject)
    this.crew.pool.cancelJobs()
    this.room.ring()
  }

  private dispatch(): void {
    if (this.closed) return
    this.room.ring()
    const { slots } = this.crew.pool
    // Memory is measured for the whole process, so a record that may have filled it runs with nothing beside it.
    const lone = [...this.queue].find(task => task.suspicion.needsSolitude && this.isInTurn(task))
    for (const slot of slots) {
      if (lone && slots.some(each => each.busy)) return
      const tasks = slot.busy ? [] : this.nextFor(slot, lone ? [lone] : this.queue)
      if (tasks.length === 0) continue
      if (slot.isFit)
        void slot.run(
          tasks.map(task => this.start(task, slot)),
          this.destinations,
        )
      else void slot.revive()
    }
  }

  /** One task, or several small ones. Those that any worker could take, share tables or hold suspects go singly. */
  private nextFor(slot: Slot, candidates: Iterable<Task>): Task[] {
    const { spread, tables } = this.crew.plan
    const most = spread || tables.length > 0 ? 1 : TOGETHER.tasks
    const chosen: Task[] = []
    let bytes = 0
    for (const task of candidates) {
      if (task.state !== 'waiting' || !this.isInTurn(task) || (task.track.worker ?? slot.index) !== slot.index) continue
      if (task.suspicion.suspects) return chosen.length > 0 ? chosen : [task]
      bytes += task.chunk.bytes.length
      if (chosen.push(task) === most || bytes >= TOGETHER.bytes) break
    }
    return chosen
  }

  private isInTurn(task: Task): boolean {
    const { state, worker, tasks } = task.track
    const isFirst = tasks[0] === task
    return state === 'running' && (isFirst || worker === undefined) && this.budget.mayRun(isFirst)
  }

  private start(task: Task, slot: Slot): Errand {
    const { plan, shares, batchSize } = this.crew
    const { chunk, next: from, suspicion } = task
    const bytes = takeBuffer(Math.ceil(chunk.bytes.length * Math.max(1, this.growth * 1.05)) + 512).subarray(
      0,
      chunk.bytes.length,
    )
    chunk.bytes.copy(bytes)
    const advice = this.lessons.refusals.adviceFor(chunk, from)
    const job: Job = {
      ...advice,
      bytes,
      framing: chunk.framing,
      from,
      to: chunk.to,
      home: chunk.lane.partition,
      shareNumber: chunk.share,
      maxRecords: batchSize.records,
      maxOutputBytes: this.lessons.commitSize.bytes,
      suspects: suspicion.suspects,
      condemned: advice ? new Map([...(advice.condemned ?? []), ...(suspicion.condemned ?? [])]) : suspicion.condemned,
      share: plan.tables.length > 0 ? shares.viewFor(chunk.share, slot.thread) : undefined,
    }
    task.state = 'running'
    return { job, onPiece: piece => this.accept(task, piece), onOutcome: outcome => this.conclude(task, outcome) }
  }

  private conclude(task: Task, outcome: JobOutcome): void {
    if (task.state !== 'running') return
    task.state = 'waiting'
    if (outcome.kind === 'unstarted') return
    if (outcome.kind === 'failed') this.end(outcome.error)
    else if (outcome.kind === 'lost') this.wait(task, task.suspicion.learn(outcome), outcome.outage?.retryAfterMs)
    else if (outcome.piece.next >= task.chunk.to && !outcome.outage) {
      this.noteGrowth(task, outcome.piece)
      this.finishTask(task, outcome.piece)
    } else {
      if (outcome.piece.next > task.next) this.accept(task, outcome.piece)
      this.wait(task, outcome.outage?.reason, outcome.outage?.retryAfterMs)
    }
  }

  private noteGrowth({ chunk, next }: Task, { batches, blocks }: Piece): void {
    if (next > chunk.from || chunk.bytes.length < MIB / 16) return
    this.growth = Math.min(
      8,
      [...batches, ...blocks].reduce((sum, each) => sum + each.bytes.length, 0) / chunk.bytes.length,
    )
  }

  private finishTask(task: Task, piece: Piece): void {
    task.state = 'done'
    this.queue.delete(task)
    this.accept(task, piece)
  }

  private accept(task: Task, piece: Piece): void {
    if (task.state === 'dropped') return
    const { track } = task
    task.next = piece.next
    task.suspicion.review(piece, this.crew.batchSize)
    task.held.push(piece)
    this.budget.heldBytes += piece.memory.byteLength
    for (let [head] = track.tasks; head; [head] = track.tasks) {
      for (let next = head.held.shift(); next; next = head.held.shift()) this.release(head, next)
      if (head.state !== 'done') break
      this.drop(track, 1)
    }
  }

  private release({ track, chunk }: Task, piece: Piece): void {
    this.budget.heldBytes -= piece.memory.byteLength
    const verdict = track.brake.admit(piece)
    if (verdict !== 'refused') {
      this.crew.shares.add(chunk.share, piece.writes)
      this.budget.unwrittenBytes += piece.memory.byteLength
      const { lane, anchor, share } = chunk
      const behind = chunk.behind || piece.next < chunk.to
      const finished = { piece, position: track.advance(piece.next), chunk: { lane, anchor, share }, behind }
      this.lessons.refusals.mark(finished)
      this.finished.push(finished)
      this.news.ring()
    }
    if (track.state === 'running' && piece.tally.records > 0 && this.troubled.delete(track.lane.id)) {
      track.backoff.reset()
      this.crew.reporter.recovered(track.lane.id)
    }
    if (verdict !== 'admitted') this.brake(track, chunk, piece)
  }

  private brake(track: Track, chunk: Chunk, { strike, next }: Piece): void {
    const { plan, bounded } = this.crew
    const limit = `deadLetter.stopAfter (${plan.settings.deadLetter.stopAfter})`
    this.trouble(
      track,
      `stopped at ${describePlace(chunk, next - 1)}: failures in a row at "${strike?.step}" have reached ${limit}. Fix the cause or raise the limit, and restart.`,
    )
    // The worker has gone on past the limit, and lanes that share its tables must not see what it wrote there.
    const sharing = [...this.tracks.values()].filter(
      other => other === track || (plan.tables.length > 0 && other.lane.partition === track.lane.partition),
    )
    for (const each of sharing) {
      each.state = 'braked'
      this.drop(each)
      this.session?.pause?.(each.lane)
    }
    if (bounded) this.end('braked')
  }

  /** After an outage, holds one lane back for a while. If its source can read again, it holds no memory meanwhile. */
  private wait(task: Task, reason: string | undefined, retryAfterMs?: number): void {
    if (reason === undefined || task.state === 'dropped') return
    const { track, next } = task
    this.crew.reporter.retried()
    this.trouble(track, `waiting at ${describePlace(task.chunk, next)}: ${reason}`)
    if (track.state === 'waiting') return
    track.state = 'waiting'
    const rereads = this.session?.pause !== undefined && track.tasks[0] === task
    if (rereads) {
      track.suspicion = task.suspicion
      this.session?.pause?.(track.lane)
      this.drop(track)
    }
    const timer = setTimeout(() => {
      this.timers.delete(timer)
      if (track.state !== 'waiting') return
      track.state = 'running'
      if (rereads) this.session?.resume?.(track.lane, next)
      this.dispatch()
    }, track.backoff.nextMs(retryAfterMs))
    this.timers.add(timer)
  }

  private trouble({ lane }: Track, reason: string): void {
    this.troubled.add(lane.id)
    this.crew.reporter.trouble(lane.id, reason)
  }

  /** Lets go of a lane's first tasks, or of all. */
  private drop(track: Track, count = track.tasks.length): void {
    for (const task of track.tasks.splice(0, count)) {
      task.state = 'dropped'
      this.queue.delete(task)
      this.budget.addInput(track, -task.chunk.bytes.length)
      returnBuffer(task.chunk.bytes.buffer)
      for (const piece of task.held.splice(0)) this.budget.heldBytes -= piece.memory.byteLength
    }
  }
}
