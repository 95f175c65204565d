import { returnBuffer } from '../../common/bytes/buffer-pool.js'
import { Backoff } from '../../common/time/waiting.js'
import { type Chunk, emptyChunk, holdsRecords, type InputPartition } from '../../model/chunk.js'
import type { Piece } from '../../model/piece.js'
import type { Position, TaskId, TaskStart } from '../../model/ports.js'
import type { Outlook, TaskTime, Tick } from '../../model/time.js'
import type { Budget } from './budget.js'
import { CircuitBreaker } from './circuit-breaker.js'
import type { PoisonIsolation } from './poison-isolation.js'
import { Work } from './work.js'

/** One of the partitions that a task reads. */
export interface TaskInput {
  /** After the last piece that was released. */
  position: Position
  breaker: CircuitBreaker
  /** This process has yet to count its start here. */
  isUncounted: boolean
  /** Its start has been counted, and that has yet to commit. */
  isStarting: boolean
  /** Kept across a pause, for when its records are read again. */
  isolation?: PoisonIsolation
}

/** One partition of one stage: its positions, and its work in hand, in order. */
export class Task implements TaskId {
  readonly stage: number
  readonly partition: number
  readonly inputs = new Map<string, TaskInput>()
  readonly queue: Work[] = []
  readonly backoff = new Backoff(100, 5000)
  inputBytes = 0
  /** `starting` until its start has committed, `waiting` out an outage, or `stopped` by its circuit breaker. */
  state: 'running' | 'starting' | 'waiting' | 'stopped' = 'running'
  /** Set if the plan has ticks. Both are as of the last piece that was released. */
  time: TaskTime | undefined
  outlook: Outlook | undefined

  /** `worker` is undefined if any worker may take its batches. */
  constructor(
    { stage, partition, positions, time }: TaskStart,
    stopAfter: number,
    readonly worker: number | undefined,
    private readonly budget: Budget,
  ) {
    this.stage = stage
    this.partition = partition
    this.time = time
    for (const position of positions) {
      const breaker = new CircuitBreaker(stopAfter, position.failures)
      this.inputs.set(position.input.id, { position, breaker, isUncounted: false, isStarting: false })
    }
  }

  inputOf({ id }: InputPartition): TaskInput {
    return this.inputs.get(id) as TaskInput
  }

  /** Whose state a chunk's records use. */
  stateOf({ state }: Chunk): TaskId {
    return state ?? { stage: this.stage, partition: this.partition }
  }

  /** If not, only its ticks can run. */
  get takesInput(): boolean {
    return this.time?.ending === undefined && !this.outlook?.isFull
  }

  /** A tick goes before all the input that has yet to run. */
  addTick(tick: Tick): Work {
    const [{ position }] = this.inputs.values()
    const work = new Work(this, emptyChunk(position.input, this.time?.fired, Number.POSITIVE_INFINITY), 'tick')
    work.tick = tick
    work.chunk.anchor = { name: `ticks of ${position.input.id}`, shift: 0 }
    this.queue.unshift(work)
    return work
  }

  add(chunk: Chunk, purpose: Work['purpose']): Work {
    const work = new Work(this, chunk, purpose)
    const input = this.inputOf(chunk.input)
    if (input.isolation && holdsRecords(chunk)) [work.isolation, input.isolation] = [input.isolation, undefined]
    this.queue.push(work)
    this.budget.addInput(this, chunk.bytes.length)
    return work
  }

  /** Takes a piece of some work, and gives those whose turn has come, in order. */
  *accept(work: Work, piece: Piece): Generator<[Work, Piece]> {
    work.next = piece.next
    work.held.push(piece)
    this.budget.heldBytes += piece.memory.byteLength
    for (let [head] = this.queue; head; [head] = this.queue) {
      for (let next = head.held.shift(); next; next = head.held.shift()) {
        this.budget.heldBytes -= next.memory.byteLength
        yield [head, next]
      }
      if (head.state !== 'done') break
      this.drop(1)
    }
  }

  /** The position after a released piece. */
  advance({ chunk, purpose, tick }: Work, piece: Piece): Position {
    if (tick) tick.news = undefined
    if (piece.time && !piece.time.isReplay) [this.time, this.outlook] = [piece.time, piece.outlook]
    const time = this.time?.isReplay ? undefined : this.time
    const input = this.inputOf(chunk.input)
    const before = input.position
    const next = purpose === 'input' ? piece.next : before.next
    const hasMoved = next > before.next || (tick !== undefined && piece.tally.offsets !== undefined)
    const starts = purpose === 'start' ? (before.starts ?? 0) + 1 : hasMoved ? before.starts && 0 : before.starts
    if (purpose === 'start') [this.state, input.isStarting] = ['starting', true]
    input.position = { input: before.input, next, failures: input.breaker.failures, starts, time }
    return input.position
  }

  /** A chunk with no records may have followed a start, so its commit is told by the position being the latest. */
  committed(position: Position): void {
    const input = this.inputOf(position.input)
    if (input.position === position) input.isStarting = false
    if (this.state === 'starting' && ![...this.inputs.values()].some(each => each.isStarting)) this.state = 'running'
  }

  /** Lets go of its first work, or of all. */
  drop(count = this.queue.length): void {
    for (const work of this.queue.splice(0, count)) {
      work.state = 'dropped'
      this.budget.addInput(this, -work.chunk.bytes.length)
      returnBuffer(work.chunk.bytes.buffer)
      for (const piece of work.held.splice(0)) this.budget.heldBytes -= piece.memory.byteLength
    }
  }
}
