import { returnBuffer } from '../../common/bytes/buffer-pool.js'
import { firstOf } from '../../common/collections.js'
import { Backoff } from '../../common/time/waiting.js'
import type { Chunk, InputPartition } from '../../model/chunk.js'
import { emptyChunk, holdsRecords } from '../../model/chunk.js'
import type { TaskId } from '../../model/origin.js'
import type { Piece } from '../../model/piece.js'
import type { Position, TaskStart } from '../../model/ports.js'
import type { Tick, WakeUp } from '../../model/ticks.js'
import type { TaskTime } from '../../model/time.js'
import type { Budget } from './budget.js'
import { CircuitBreaker } from './circuit-breaker.js'
import type { PoisonIsolation } from './poison-isolation.js'
import type { TaskState } from './task-state.js'
import { checkMove } from './task-state.js'
import type { WorkPurpose } from './work.js'
import { Work } from './work.js'

/** One of the partitions that a task reads. */
export interface TaskInput {
  /** The position after the last piece that was released to the commit queue. */
  position: Position
  breaker: CircuitBreaker
  /** How far the count of this process's start on the partition has got. restarts.ts says what the count is for. */
  start: 'uncounted' | 'queued' | 'committing' | 'counted'
  /** Kept across a pause, for when the partition's records are read again. */
  isolation?: PoisonIsolation
}

/** One partition of one stage: its state of life, its positions, and its work in hand, in order. */
export class Task implements TaskId {
  readonly stage: number
  readonly partition: number
  readonly inputs = new Map<string, TaskInput>()
  readonly queue: Work[] = []
  readonly backoff = new Backoff(100, 5000)
  inputBytes = 0
  /** How many of the task's pieces have been released, and have not yet committed. */
  uncommitted = 0
  /** Set if the plan has ticks. Both are as of the last piece that was released. */
  time: TaskTime | undefined
  wakeUp: WakeUp | undefined
  private current: TaskState = 'restoring'

  /** `worker` is undefined if any worker may take the task's batches. */
  constructor(
    { stage, partition, positions, time }: TaskStart,
    stopAfter: number,
    readonly worker: number | undefined,
    private readonly budget: Budget,
  ) {
    this.stage = stage
    this.partition = partition
    this.time = time
    for (const position of positions)
      this.inputs.set(position.input.id, {
        position,
        breaker: new CircuitBreaker(stopAfter, position.failures),
        start: 'counted',
      })
  }

  get state(): TaskState {
    return this.current
  }

  /** A task that is stopped or closing drops all its work, and takes no more. */
  get takesWork(): boolean {
    return this.current !== 'stopped' && this.current !== 'closing' && this.current !== 'closed'
  }

  /** While this is false, only the task's ticks can run. */
  get takesInput(): boolean {
    return this.time?.endingRun === undefined && !this.wakeUp?.isFull
  }

  /** A tick commits with the first of the task's partitions. */
  get firstInput(): TaskInput {
    return firstOf(this.inputs.values()) as TaskInput
  }

  moveTo(state: TaskState): void {
    checkMove(this.current, state)
    this.current = state
    if (!this.takesWork) this.drop()
  }

  inputOf({ id }: InputPartition): TaskInput {
    return this.inputs.get(id) as TaskInput
  }

  /** The task whose state a chunk's records use. Only in a replay is that another task. */
  stateOf({ state }: Chunk): TaskId {
    return state ?? { stage: this.stage, partition: this.partition }
  }

  /** A tick goes before all the input that has yet to run. */
  addTick(tick: Tick): Work {
    const { input } = this.firstInput.position
    const chunk = {
      ...emptyChunk(input, this.time?.dueCount, Number.POSITIVE_INFINITY),
      anchor: { name: `ticks of ${input.id}`, shift: 0 },
    }
    this.queue.unshift(new Work(chunk, { kind: 'tick', tick }))
    return this.queue[0]
  }

  add(chunk: Chunk, purpose: WorkPurpose): Work {
    const work = new Work(chunk, purpose)
    const input = this.inputOf(chunk.input)
    if (input.isolation && holdsRecords(chunk)) [work.isolation, input.isolation] = [input.isolation, undefined]
    this.queue.push(work)
    this.budget.addInput(this, chunk.bytes.length)
    return work
  }

  /** Takes a piece of some work, and gives the pieces whose turn has come, in order. */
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

  /** Gives the position after a piece that is being released. */
  advance({ chunk, purpose, tick }: Work, piece: Piece): Position {
    if (tick) tick.signals = undefined
    if (piece.time && !piece.time.isReplay) [this.time, this.wakeUp] = [piece.time, piece.wakeUp]
    const input = this.inputOf(chunk.input)
    const before = input.position
    const next = purpose.kind === 'input' ? piece.next : before.next
    const hasProgressed = next > before.next || (tick !== undefined && piece.tally.offsets !== undefined)
    let { starts } = before
    if (purpose.kind === 'start') {
      starts = (starts ?? 0) + 1
      input.start = 'committing'
      this.moveTo('starting')
    } else if (hasProgressed && starts !== undefined) starts = 0
    input.position = {
      input: before.input,
      next,
      failures: input.breaker.failures,
      starts,
      time: this.time?.isReplay ? undefined : this.time,
    }
    return input.position
  }

  /** A chunk with no records may have followed a start, so a start has committed once the partition's latest position has. */
  committed(position: Position): void {
    const input = this.inputOf(position.input)
    if (input.position === position && input.start === 'committing') input.start = 'counted'
    if (this.state === 'starting' && [...this.inputs.values()].every(each => each.start !== 'committing'))
      this.moveTo('running')
  }

  /** Lets go of the first item of work, or of all the items. */
  drop(count = this.queue.length): void {
    for (const work of this.queue.splice(0, count)) {
      const input = this.inputOf(work.chunk.input)
      if (work.purpose.kind === 'start' && input.start === 'queued') input.start = 'uncounted'
      work.state = 'dropped'
      this.budget.addInput(this, -work.chunk.bytes.length)
      returnBuffer(work.chunk.bytes.buffer)
      for (const piece of work.held.splice(0)) this.budget.heldBytes -= piece.memory.byteLength
    }
  }
}
