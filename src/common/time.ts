/** Event time, as the main thread, the workers and the connectors share it. All times are whole milliseconds. */

/** Before any time that a record can have. JSON cannot hold an infinity. */
export const NEVER = -1e15
/** The years 0000 to 9999, which is what ISO 8601 writes without a sign. */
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
  /** That of its source partition when it was read. A result has NEVER, since no result is late. */
  watermark: number
  /** Breaks a tie in time. Unset means the record's partition and offset. */
  order?: string
}

/** One of the things whose watermarks a task waits for: a source partition, or a task of an earlier stage. */
export interface Feeder {
  watermark: number
  /** The greatest time that it has read, even one in the future. */
  latest: number
  /** Set while it is idle: how long it has been so since all were. */
  quietMs?: number
  /** The greatest watermark of any feeder when this one was last seen empty. */
  seen?: number
  /** It holds nobody back below this, since it was seen empty after that had been read. */
  floor?: number
  /** The last run whose end it has reached, and the last in which that end frees the others from waiting for it. */
  ended?: number
  excused?: number
  /** The source partition that holds it back, if it is not one itself. */
  holder?: string
}

export interface Feeders<Each extends Feeder = Feeder> {
  all: Record<string, Each>
  /** Under `whenIdle: advance`: the greatest watermark when all became idle, and how far time has been moved on. */
  base?: number
  advanced?: number
}

export interface InputTime extends Feeder {
  /** The offset at which the task's `run` ends. */
  end?: number
  /** The last run in which it gave a record. */
  gave?: number
}

/** A task's place in time. It commits with the task's offsets. */
export interface TaskTime {
  /** Counts its changes, since each of a task's offsets is stored with the latest as of then. */
  version: number
  /** The number of the bounded run that is under way, or that would be next. */
  run: number
  /** How many tasks its stage has. */
  tasks: number
  /** Empty unless its stage reads a source. */
  inputs: Feeders<InputTime>
  /** The least of all that feeds it, and whose that is. */
  watermark: number
  holder?: string
  isIdle?: boolean
  /** The watermark that it has passed on. It gives no result before this. */
  passed: number
  /** The next stage may have gone on without it up to here, so earlier records must be sent whole. */
  wholeUntil: number
  /** The greatest time that has been read, here or upstream; and what that was when a run last closed everything. */
  latest: number
  closedAt: number
  /** The greatest time that it has sent on. The results of a closing lie beyond what was read. */
  sent: number
  /** A run's number, from the end of its input until all that this leads to has been done; and the last run for which it has. */
  ending?: number
  ended: number
  /** How many windows, timers and the like have come due. They have no offsets, so this stands in. */
  fired: number
  /** What each step's state holds, by its name. */
  entries: Record<string, number>
  parked: Record<string, number>
  /** A replay's records are judged against this watermark, and move nothing. */
  isReplay?: boolean
}

/** When a task next needs a tick. */
export interface Outlook {
  /** Something has come due in event time. */
  isDue: boolean
  /** By the wall clock. */
  wakeAt?: number
  /** Open windows have changed, and `emit: updates` asks for them. */
  hasUpdates: boolean
  /** It can take no input until some of its parked records have gone. */
  isFull: boolean
}

/** Work for a task that starts from no input. */
export interface Tick {
  now: number
  updates?: boolean
  /** A task's first only finds out what is due. */
  onlyLooks?: boolean
  /** What it has to tell the task. This takes effect once, however many jobs the tick takes. */
  news?: {
    /** The partitions that are idle, and were seen empty after the last such news had committed; and for how much longer. */
    idle?: Record<string, number>
    ends?: boolean
    /** A case moves the watermark by hand. */
    watermark?: number
  }
}

export const startOfTime = (): TaskTime => ({
  version: 0,
  run: 1,
  tasks: 1,
  inputs: { all: {} },
  watermark: NEVER,
  passed: NEVER,
  wholeUntil: NEVER,
  latest: NEVER,
  closedAt: NEVER,
  sent: NEVER,
  ended: 0,
  fired: 0,
  entries: {},
  parked: {},
})

export const sumOf = (counts: Record<string, number>): number => Object.values(counts).reduce((a, b) => a + b, 0)

/** Whether a task has something to do with no new input, by its watermark or by the wall clock. */
export const isDueAt = (outlook: Outlook | undefined, now: number): boolean =>
  outlook !== undefined && (outlook.isDue || (outlook.wakeAt !== undefined && outlook.wakeAt <= now))
