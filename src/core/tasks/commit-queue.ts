import { returnBuffer } from '../../common/bytes/buffer-pool.js'
import type { Chunk } from '../../model/chunk.js'
import type { TaskId } from '../../model/origin.js'
import type { Piece } from '../../model/piece.js'
import type { Position } from '../../model/ports.js'
import type { Budget } from './budget.js'

/** A piece whose turn to be written has come. */
export interface Finished {
  piece: Piece
  position: Position
  /** The task whose state the piece has used. */
  stateOwner: TaskId
  anchor: Chunk['anchor']
  /** More of the task's pieces are sure to follow soon. */
  behind: boolean
}

/** The pieces that wait for a transaction, oldest first. */
export class CommitQueue {
  private readonly finished: Finished[] = []

  constructor(private readonly budget: Budget) {}

  get isEmpty(): boolean {
    return this.finished.length === 0
  }

  add(finished: Finished): void {
    this.budget.unwrittenBytes += finished.piece.memory.byteLength
    this.finished.push(finished)
  }

  /** The oldest pieces, until they hold this much output. */
  take(bytes: number): Finished[] {
    let count = 0
    for (let left = bytes; left > 0 && count < this.finished.length; count++)
      left -= this.finished[count].piece.tally.bytesOut
    return this.finished.splice(0, count)
  }

  /** Gives the pieces' memory back. */
  written(all: Finished[]): void {
    for (const { piece } of all) {
      this.budget.unwrittenBytes -= piece.memory.byteLength
      returnBuffer(piece.memory)
      Object.assign(piece, { memory: new ArrayBuffer(0), batches: [], blocks: [] })
    }
  }
}
