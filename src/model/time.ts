/** Event time, as the main thread, the workers and the connectors share it. All times are whole milliseconds. */

/** Before any time that a record can have. JSON cannot hold an infinity. */
export const NEVER = -1e15
/** The years 0000 to 9999, which are those that ISO 8601 writes without a sign. */
export const [EARLIEST_TIME, LATEST_TIME] = [-62_167_219_200_000, 253_402_300_799_999]

export const SORTABLE_LENGTH = 10
const HALF = 36 ** 5

/** A time or a count as text of one length, for keys that must sort by it. */
export function sortable(time: number): string {
  const whole = Math.max(0, time - NEVER)
  // V8 is far quicker to spell two small integers than one large one.
  const low = whole % HALF
  return ((whole - low) / HALF).toString(36).padStart(5, '0') + (low | 0).toString(36).padStart(5, '0')
}

export const fromSortable = (key: string, at: number): number =>
  Number.parseInt(key.slice(at, at + SORTABLE_LENGTH), 36) + NEVER

export const isoOf = (time: number): string => new Date(time).toISOString()

/** Where a record stands in event time. */
export interface Stamp {
  time: number
  /** The watermark of the record's source partition when the record was read. A step's result has NEVER, since no result is late. */
  watermark: number
  /** Orders records that have the same time. Unset means by the record's partition and offset. */
  order?: string
}

/** From one event time to another, with both ends included. */
export type Period = [first: number, last: number]

/** An input whose watermark a task waits for: a source partition, or a task of an earlier stage. */
export interface InputWatermark {
  watermark: number
  /** The greatest event time that the input has given, even a time in the future. */
  greatestTime: number
  /** The number of the last run in which the input gave a record. */
  lastRecordRun?: number
  /** Set while the input is idle: for how long. Under `whenIdle: advance`, the count starts again when time begins to advance. */
  quietMs?: number
  /** An idle input does not hold the watermark below `floor`. It was found empty after the records up to that time had been read. */
  floor?: number
  /** What `floor` will be if the input is found empty once more: the greatest watermark of any input when it last was. */
  nextFloor?: number
  /** The earliest event time of a result that the input may give with no new record from a source, as from an open window. */
  earliestResult?: number
  /** By the wall clock, when all the source partitions behind the input were last found empty. */
  emptyAt?: number
  /** The last run whose end the input has reached. */
  endedRun?: number
  /** The input will give nothing more in this bounded run, so the other inputs need not wait for it. */
  exhaustedRun?: number
  /** For a task of an earlier stage: the source partition that holds its watermark back. */
  slowestPartition?: string
  /** For a source partition: the offset at which the bounded run ends. */
  endOffset?: number
}

export interface InputWatermarks {
  byName: Record<string, InputWatermark>
  /** Under `whenIdle: advance`: the greatest watermark when all the inputs became idle, and how far time has advanced since. */
  advancedFrom?: number
  advancedTo?: number
}

/** What a task of a later stage has last heard of all the stages before it. */
export interface Upstream extends Pick<InputWatermark, 'lastRecordRun' | 'earliestResult' | 'emptyAt'> {
  /** The offset, in partition 0 of the internal topic, of the last report that is summed up here. */
  offset?: number
}

/** A task's watermarks. core/time/watermarks.ts has their rules. */
export interface TaskWatermarks {
  /** Empty unless the task reads a source. A task of a later stage has `upstream` instead. */
  inputs: InputWatermarks
  upstream?: Upstream
  /** The least watermark of all the task's inputs, and the source partition that holds it there. */
  watermark: number
  slowestPartition?: string
  /** Whether every source partition behind the task is idle. */
  isIdle?: boolean
  /** The watermark that the task reports to later stages. The task will give no result with an earlier time. */
  outputWatermark: number
  /** A later stage may have gone on without the task up to this time. An earlier record may be late there, so it is never combined. */
  combineAfter: number
  /** The greatest event time that has been read from a source, by this task or upstream. */
  greatestTime: number
}

/** A task's part in bounded runs, which are numbered from 1. core/time/run-end.ts has the rules. */
export interface TaskRun {
  /** The run that is under way, or that would be next; and that run's `source.time.atEnd`. */
  run: number
  atEnd?: 'close' | 'keep'
  /** The last run that every task has ended. What later runs have read counts as read by the run that is under way. */
  completedRun?: number
  /** Set from the end of a run's input until the task has given all that the end leads to. That run is then `endedRun`. */
  endingRun?: number
  endedRun: number
  /** What `greatestTime` was when a run last closed everything. */
  closedAt: number
  /** The times of what a run has closed here beyond `closedAt`, which only an earlier window's results can reach. */
  closedBeyond?: Period
  /** How many tasks the task's stage has, and a digest of the stages and their edges. Together they tell when a run is complete. */
  tasks: number
  topology?: string
}

/** A task's place in time. It commits with the task's offsets. */
export interface TaskTime extends TaskWatermarks, TaskRun {
  /** Counts the changes to this object. Each of a task's offsets is stored with the copy of its own time, and the newest copy counts. */
  version: number
  /** How many windows, timers and the like have come due. They have no offsets, so this count stands in. */
  dueCount: number
  /** How many entries each step's state holds, and how many records the step has parked, by the step's name. */
  entries: Record<string, number>
  parked: Record<string, number>
  /** Never stored. A replay's records are judged against `watermark`, and move nothing. */
  isReplay?: boolean
}

export const startOfTime = (): TaskTime => ({
  version: 0,
  run: 1,
  tasks: 1,
  inputs: { byName: {} },
  watermark: NEVER,
  outputWatermark: NEVER,
  combineAfter: NEVER,
  greatestTime: NEVER,
  closedAt: NEVER,
  endedRun: 0,
  dueCount: 0,
  entries: {},
  parked: {},
})

export const sumOf = (counts: Record<string, number>): number => Object.values(counts).reduce((a, b) => a + b, 0)
