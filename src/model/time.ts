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

/** One of the inputs whose watermarks a task waits for: a source partition, or a task of the stage before. */
export interface Feeder {
  watermark: number
  /** The greatest time that has been read from it, even one in the future. */
  latest: number
  /** The last run in which it gave a record. */
  gave?: number
  /** Set while it is idle: how long it has been idle since all the inputs were. */
  quietMs?: number
  /** The greatest watermark of any input when this one was last found empty. */
  seen?: number
  /** It does not hold the watermark below this, since it was found empty after the records up to here had been read. */
  floor?: number
  /** The earliest event time of a result that it may give with no new input, as from an open window. */
  earliestResult?: number
  /** By the wall clock, when all the source partitions behind it were last found empty. */
  emptyAt?: number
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
}

/** What a task has last heard of all the stages before it. */
export interface Upstream extends Pick<Feeder, 'gave' | 'earliestResult' | 'emptyAt'> {
  /** Of the last report that this sums up, in partition 0 of the internal topic. */
  offset?: number
}

/** From one event time to another, with both ends included. */
export type Period = [first: number, last: number]

/** A task's place in time. It commits with the task's offsets. */
export interface TaskTime {
  /** Counts its changes, since each of a task's offsets is stored with the latest as of then. */
  version: number
  /** The number of the bounded run that is under way, or that would be next; and that run's `source.time.atEnd`. */
  run: number
  atEnd?: 'close' | 'keep'
  /** The last run that every task has finished. What later runs have read counts as read by this one. */
  finishedRun?: number
  /** How many tasks its stage has, and the name of the stage that they send to. */
  tasks: number
  feeds?: string
  /** Empty unless its stage reads a source. A later stage has `upstream` instead. */
  inputs: Feeders<InputTime>
  upstream?: Upstream
  /** The least of all that feeds it, and whose that is. */
  watermark: number
  holder?: string
  isIdle?: boolean
  /** The watermark that it has passed on. It gives no result before this. */
  passed: number
  /** The next stage may have gone on without it up to here, so earlier records must be sent whole. */
  wholeUntil: number
  /** The greatest time that has been read from a source, here or upstream; and what that was when a run last closed everything. */
  latest: number
  closedAt: number
  /** The times of what a run has closed here beyond `closedAt`, which only an earlier window's results can reach. */
  closedBeyond?: Period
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
  /** Nothing here uses it. An earlier release that takes the task over does sums with it, so it must be a number. */
  sent: number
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
  /** The reports that it has collected, as they are stored. Only partition 0 of an internal topic has any. */
  reports: string | undefined
}

/** Some of a task's inputs have been found empty again, since the last such news committed. */
export interface Idleness {
  /** By input: how much longer it has been idle since that news. */
  moreMs: Record<string, number>
  /** By the wall clock, when the first of them was looked at. */
  emptyAt: number
}

/** Work for a task that starts from no input. */
export interface Tick {
  now: number
  updates?: boolean
  /** A task's first only finds out what is due. */
  onlyLooks?: boolean
  /** What it has to tell the task. This takes effect once, however many jobs the tick takes. */
  news?: {
    idle?: Idleness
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

/** Whether a task is closing all that it has open. The end of an earlier run is left with a task only if it does that. */
export const isClosing = ({ ending, run, atEnd }: TaskTime): boolean =>
  ending !== undefined && (ending < run || atEnd === 'close')

export const sumOf = (counts: Record<string, number>): number => Object.values(counts).reduce((a, b) => a + b, 0)

/** Whether a task has something to do with no new input, by its watermark or by the wall clock. */
export const isDueAt = (outlook: Outlook | undefined, now: number): boolean =>
  outlook !== undefined && (outlook.isDue || (outlook.wakeAt !== undefined && outlook.wakeAt <= now))
