import type { Chunk } from '../../model/chunk.js'
import type { Piece } from '../../model/piece.js'
import type { Tick } from '../../model/ticks.js'
import { PoisonIsolation } from './poison-isolation.js'

/**
 * Only `input` moves a partition's position. `position` commits the position as it is, and `start` also counts this process's start
 * there. The chunk of a `tick` is empty, and its offsets count what has come due.
 */
export type WorkPurpose = { kind: 'input' | 'position' | 'start' } | { kind: 'tick'; tick: Tick }

/** One item of a task's queue. The task keeps an item until it is done, so that any part of it can be run again. */
export class Work {
  /** The offset that the item's next job starts from. */
  next: number
  state: 'waiting' | 'running' | 'done' | 'dropped' = 'waiting'
  /** Pieces that wait for the items before this one. */
  readonly held: Piece[] = []
  /** When the chunk was queued, as a `performance.now()` of the main thread. */
  readonly queuedAt = performance.now()
  isolation = new PoisonIsolation()

  constructor(
    readonly chunk: Chunk,
    readonly purpose: WorkPurpose,
  ) {
    this.next = chunk.from
  }

  get tick(): Tick | undefined {
    return this.purpose.kind === 'tick' ? this.purpose.tick : undefined
  }

  describePlace(offset = this.next): string {
    const { input, framing, to } = this.chunk
    if (this.tick) return `what has come due for ${input.id}`
    if (framing.kind !== 'file') return `${input.id} at offset ${offset}`
    const row = Math.min(framing.rows.length / 3 - 1, framing.rows.length / 3 - (to - offset))
    return `${framing.source.file} at line ${framing.rows[3 * row + 2]}`
  }
}
