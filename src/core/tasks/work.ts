import type { Chunk } from '../../model/chunk.js'
import type { Piece } from '../../model/piece.js'
import type { Tick } from '../../model/time.js'
import { PoisonIsolation } from './poison-isolation.js'
import type { Task } from './task.js'

/** One item of a task's queue. It is kept until it is done, so that any part of it can be run again. */
export class Work {
  /** The offset that its next job starts from. */
  next: number
  state: 'waiting' | 'running' | 'done' | 'dropped' = 'waiting'
  /** Pieces that wait for the work before this. */
  readonly held: Piece[] = []
  /** Its records had been read by then, as a `performance.now()` of the main thread. */
  readonly queuedAt = performance.now()
  isolation = new PoisonIsolation()
  /** Set if that is its purpose. Its chunk is then empty, and its offsets count what has come due. */
  tick: Tick | undefined

  /**
   * Only `input` moves the position. `position` commits it as it is, and `start` also counts this process's start
   * there, after which the task waits for that commit.
   */
  constructor(
    readonly task: Task,
    readonly chunk: Chunk,
    readonly purpose: 'input' | 'position' | 'start' | 'tick',
  ) {
    this.next = chunk.from
  }

  describePlace(offset = this.next): string {
    const { input, framing, to } = this.chunk
    if (this.tick) return `what has come due for ${input.id}`
    if (framing.kind !== 'file') return `${input.id} at offset ${offset}`
    const row = Math.min(framing.rows.length / 3 - 1, framing.rows.length / 3 - (to - offset))
    return `${framing.source.file} at line ${framing.rows[3 * row + 2]}`
  }
}
