import { MIB } from '../../common/limits.js'

/** A task with this much in hand waits, so that the others get their turn. */
const TASK_BYTES = 1.5 * MIB
const TASK_CHUNKS = 16
const WRITE_BYTES = 4 * MIB

/** A task, as far as its memory goes. */
interface TaskMemory {
  worker: number | undefined
  inputBytes: number
  queue: readonly unknown[]
}

/** The bytes that wait in memory, and what may go on while they do. */
export class Budget {
  /** Output that waits for earlier input of its task. */
  heldBytes = 0
  /** Output whose turn has come. */
  unwrittenBytes = 0
  private inputBytes = 0
  private readonly workerBytes: number[]

  constructor(
    private readonly totalBytes: number,
    private readonly workers: number,
  ) {
    this.workerBytes = new Array(workers).fill(0)
  }

  get roomBytes(): number {
    return this.totalBytes - this.inputBytes - this.heldBytes - this.unwrittenBytes
  }

  /** Whether enough output waits to fill a request, or nearly so much that the workers would have to stop. */
  get worthWriting(): boolean {
    return this.unwrittenBytes >= Math.min(WRITE_BYTES, this.totalBytes / 4)
  }

  /** `bytes` is negative for input that is let go. */
  addInput(task: TaskMemory, bytes: number): void {
    task.inputBytes += bytes
    this.inputBytes += bytes
    this.workerBytes[task.worker ?? 0] += bytes
  }

  mayFetch({ worker, inputBytes, queue }: TaskMemory): boolean {
    const takers = worker === undefined ? this.workers : 1
    // One slow worker must not take the budget of the others.
    const isFair = worker === undefined || this.workerBytes[worker] < this.totalBytes / this.workers / 2
    return this.roomBytes > 0 && isFair && inputBytes < TASK_BYTES * takers && queue.length < TASK_CHUNKS * takers
  }

  /** Held output is freed only by its task's first work, so held output never stops that work. */
  mayRun(isFirst: boolean): boolean {
    return this.unwrittenBytes < this.totalBytes / 2 && (isFirst || this.heldBytes < this.totalBytes / 2)
  }
}
