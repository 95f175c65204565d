import { type Chunk, holdsRecords, type Lane } from '../model/chunk.js'
import type { Piece } from '../model/piece.js'
import type { Position } from '../model/ports.js'
import { Backoff } from '../model/waiting.js'
import { Brake } from './brake.js'
import { Suspicion } from './suspicion.js'

/** A chunk on its way through the workers. It is kept until the end, so that any part can be run again. */
export class Task {
  /** The offset that its next job starts from. */
  next: number
  state: 'waiting' | 'running' | 'done' | 'dropped' = 'waiting'
  /** Pieces that wait for the tasks before this one. */
  readonly held: Piece[] = []
  suspicion = new Suspicion()

  constructor(
    readonly track: Track,
    readonly chunk: Chunk,
  ) {
    this.next = chunk.from
  }
}

/** One lane's work in hand, in order. */
export class Track {
  readonly lane: Lane
  readonly brake: Brake
  readonly backoff = new Backoff(100, 5000)
  readonly tasks: Task[] = []
  inputBytes = 0
  /** `marking` until its start has committed, `waiting` out an outage, or `braked` for the rest of the session. */
  state: 'running' | 'marking' | 'waiting' | 'braked' = 'running'
  /** After the last piece that was given out. */
  position: Position
  /** This process has yet to count its start here. */
  isUnmarked = false
  /** Kept across a pause, for when its records are read again. */
  suspicion: Suspicion | undefined

  /** `worker` is undefined if any worker may take its batches. */
  constructor(
    start: Position,
    stopAfter: number,
    readonly worker: number | undefined,
  ) {
    this.lane = start.lane
    this.position = start
    this.brake = new Brake(stopAfter, start.streaks)
  }

  advance(next: number): Position {
    const { starts, next: before } = this.position
    const count = this.state === 'marking' ? (starts ?? 0) + 1 : next > before ? starts && 0 : starts
    this.position = { lane: this.lane, next, streaks: this.brake.streaks, starts: count }
    return this.position
  }

  add(chunk: Chunk): Task {
    const task = new Task(this, chunk)
    if (this.suspicion && holdsRecords(chunk)) [task.suspicion, this.suspicion] = [this.suspicion, undefined]
    this.tasks.push(task)

    return task
  }
}

export function describePlace({ lane, framing, to }: Chunk, offset: number): string {
  if (framing.kind !== 'file') return `${lane.id} at offset ${offset}`
  const row = Math.min(framing.rows.length / 3 - 1, framing.rows.length / 3 - (to - offset))
  return `${framing.source.file} at line ${framing.rows[3 * row + 2]}`
}
