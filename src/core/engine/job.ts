import { type Plan, stepsOf } from '../../config/plan/plan.js'
import type { Chunk } from '../../model/chunk.js'
import type { TaskId } from '../../model/origin.js'
import { type Destinations, type Failure, SOURCE_STEP, sinkStep } from '../../model/piece.js'
import type { Tick } from '../../model/ticks.js'
import type { TaskTime } from '../../model/time.js'
import type { StateView } from '../state/tables.js'

/** Some input for a worker, with all that it needs to turn it into pieces. */
export interface Job extends Pick<Chunk, 'framing' | 'from' | 'to'> {
  /** This memory is the worker's to keep, and carries the last piece back. */
  bytes: Uint8Array
  /** Keyless results go to this partition, modulo the topic's count. */
  defaultPartition: number
  /** The job's stage, and the partition of the changelogs that the job's table writes go to. */
  task: TaskId
  state: StateView
  /** The id of the partition that the input is from. */
  input: string
  /** Set if the plan has ticks. With a `tick` the job has no records, and its offsets count what has come due. */
  time?: TaskTime
  tick?: Tick
  /** How far the run's clock is ahead of the system's, as when a test case has waited. */
  clockAheadMs: number
  /** How long ago the job's records were read, at least. */
  ageMs: number
  maxRecords: number
  /** The job ends after the batch that takes its output past this, since a piece must fit one transaction. */
  maxOutputBytes: number
  /** Offsets to run singly, since a worker was lost while it ran them. */
  suspects?: { first: number; last: number }
  /** Records, by offset, that cost a worker or were refused by a broker when they ran alone. */
  poison?: Map<number, Failure>
  /** A new piece starts at each of these offsets, which are in order. */
  cuts?: number[]
  /** How many times a broker has refused a record's dead letter, by offset. */
  refusedLetters?: Map<number, number>
  /** Given when the topics differ from those of the job before. */
  destinations?: Destinations
}

export const stepNamesOf = (plan: Plan): string[] => [
  SOURCE_STEP,
  ...stepsOf(plan).map(step => step.name),
  ...plan.sinks.map(sink => sinkStep(sink.name)),
]

const FIELDS = { clock: 0, timed: 1, first: 2, last: 3, step: 4, serviceCalls: 5, cancelled: 6, batches: 7 } as const

/** What a worker is doing, in memory that the main thread can read even when the worker is stuck or dead. */
export class Progress {
  /** Called after each change. */
  onChange: (() => void) | undefined
  private readonly cells: Float64Array

  constructor(readonly memory = new SharedArrayBuffer(8 * Object.keys(FIELDS).length)) {
    this.cells = new Float64Array(memory)
  }

  /**
   * `batches` counts this worker's attempts, and `clock` each restart of its time limit; `timed` is 1 while that limit
   * is a batch's; `first` and `last` are the batch's offsets; `step` indexes `stepNamesOf`. The main thread writes only
   * `cancelled`.
   */
  get(field: keyof typeof FIELDS): number {
    return this.cells[FIELDS[field]]
  }

  set(field: keyof typeof FIELDS, value: number): void {
    this.cells[FIELDS[field]] = value
    this.onChange?.()
  }

  add(field: keyof typeof FIELDS, by: number): void {
    this.set(field, this.get(field) + by)
  }

  beginBatch(first: number, last: number): void {
    this.add('clock', 1)
    this.set('first', first)
    this.set('last', last)
    this.set('timed', 1)
  }

  /** Waiting for something that is not the batch's doing is not the batch's time. */
  async untimed(waiting: Promise<void>): Promise<void> {
    this.set('timed', 0)
    await waiting
    this.add('clock', 1)
    this.set('timed', 1)
  }

  copy(cells: Float64Array): void {
    this.cells.set(cells)
  }

  /** A sign of life, which restarts the time limit unless a batch is running. */
  pulse(): void {
    if (this.get('timed') === 0) this.add('clock', 1)
  }
}
