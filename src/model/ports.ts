/** All that the loop knows of the outside world. Each connector implements it. */

import { Outage } from '../common/errors.js'
import type { Chunk, InputPartition } from './chunk.js'
import type { TaskId } from './origin.js'
import type { Failure, Piece, TableWrite, TopicBatch } from './piece.js'
import type { TaskTime } from './time.js'

/** Failures in a row, by step or encoder. */
export type ConsecutiveFailures = [step: string, count: number][]

/** How far a partition has got. */
export interface Position {
  input: InputPartition
  next: number
  failures: ConsecutiveFailures
  /** How many processes have begun work here and committed none. A source that cannot store this count leaves it unset. */
  starts?: number
  /** The time of the partition's task, if the plan has ticks. */
  time?: TaskTime
}

/** A task, as its source hands it over: with the position of each partition that it reads. */
export interface TaskStart extends TaskId {
  positions: Position[]
  /** Set if the plan has ticks. */
  time?: TaskTime
}

/** One read of some partitions, which may find that a partition is empty. */
export interface Look {
  /** The partition had no record from this offset on, and every earlier record has been pushed. */
  foundEnd(input: InputPartition, offset: number): void
  failed(input: InputPartition): void
}

/** Where a source puts its input. One feed serves one session, and ignores every call once that session is over. */
export interface Feed {
  /** Comes before the task's first chunk. */
  open(task: TaskStart): void
  /** The task's state has been restored, so the task can run. */
  ready(task: TaskId): void
  /**
   * Closes the task that reads a partition, while the other tasks go on. The source must push no more of the task's input.
   * Resolves once the task's released pieces have committed, or the session has ended. The task may then be opened again
   * from its committed positions.
   */
  close(input: InputPartition): Promise<void>
  /** Comes just before a read. Idleness rests on what the read finds, and on when the read began. */
  beginLook(): Look
  /** The partition's part in a bounded run ends before this offset. */
  endsAt(input: InputPartition, offset: number): void
  /** For a test case: moves the watermark of every source partition. */
  moveWatermark(watermark: number): void
  /** Whether every pushed record has committed, and so has every window and timer that was due. */
  isSettled(): boolean
  /** Has a partition's position committed, though it may not have moved. */
  commitPosition(input: InputPartition): void
  wants(input: InputPartition): boolean
  /** What is left of the fetch budget. */
  roomBytes(): number
  /** Resolves when `wants` may answer differently. */
  changed(): Promise<void>
  push(chunk: Chunk): void
  /** `finished` once all bounded input has committed; `reassigned` to be opened again; or why the session broke. */
  end(reason: 'finished' | 'reassigned' | Error): void
}

export interface Source {
  /** Starts from what was last committed. The signal aborts when the session is over. */
  open(feed: Feed, signal: AbortSignal): Promise<Session>
  close(): Promise<void>
}

export interface Session {
  /** Gets ready for a commit, where that may take a while. `addToCommit` works without it. */
  begin?(): Promise<void>
  /** Makes positions and table writes part of the coming commit of the source's own sink. */
  addToCommit(positions: Position[], writes: TableWrite[]): Promise<void>
  /** All is written, and only the commit itself is left. */
  beforeCommit?(): void
  /** After a commit: where it has left the changelogs. */
  checkpoints?(): ChangelogCheckpoint[]
  committed(positions: Position[]): Promise<void>
  /** For a source that can read again cheaply, so that a waiting partition need not hold memory. */
  pause?(input: InputPartition): void
  resume?(input: InputPartition, offset: number): void
  /** Reads a partition a second time, from an offset on, until the signal aborts. It moves no position. */
  readAhead?(input: InputPartition, offset: number, signal: AbortSignal): AsyncIterable<Chunk>
}

/** A broker has refused some batches for what they hold, and would refuse them again. */
export class Refused extends Outage {
  constructor(readonly batches: Map<TopicBatch, Omit<Failure, 'step'>>) {
    super([...batches.values()][0].reason)
  }
}

export interface Sink {
  /** Undoes whatever was written and not committed, by this process or the one before it. */
  reset(signal: AbortSignal): Promise<void>
  /** May throw Refused, after which nothing of the open commit counts. */
  write(pieces: Piece[]): Promise<void>
  /** Also called about once a second when nothing was written. If the call throws, the commit's outcome is unknown. */
  commit(): Promise<void>
  /** Resolves once readers can see the last commit. */
  flush(signal: AbortSignal): Promise<void>
}

/** How far one of a task's changelogs is in the store, and when that was all of it. */
export interface ChangelogCheckpoint {
  task: TaskId
  topic: string
  topicId: string | undefined
  offset: number
  at: number
}

/** The local copy of the tasks' state, as a source sees it. */
export interface LocalState {
  drop(task: TaskId): void
  /** Adds committed writes. */
  load(task: TaskId, writes: TableWrite[]): Promise<void>
  loadChangelog(table: string, chunk: Chunk, checkpoint: ChangelogCheckpoint): Promise<void>
  /** What an earlier process has left in the store. */
  readonly inherited: ChangelogCheckpoint[]
  /** Starts the `ttl` of the loaded entries that have no time of writing. */
  adopt(task: TaskId): Promise<void>
  /** Writes the tasks' state to a new file, as lines of `TableWrite[]`, and syncs it. */
  dump(tasks: TaskId[], path: string): Promise<void>
}

/** Where the parts of a run say how they are. */
export interface Reporter {
  info(message: string, fields?: object): void
  /** Each message is logged once. */
  warn(message: string): void
  /** Fails `/readyz` until `recovered` is called for the same subject. Anyone can see the reason; `cause` is only logged. */
  trouble(subject: string, reason: string, cause?: string): void
  recovered(subject: string): void
  /** Fails `/readyz` for work that is in order, such as a restore, until it is called with no progress. */
  preparing(subject: string, progress: string | undefined): void
  /** Undefined for a partition that is no longer ours. A partition that `isHeld` is not being read, on purpose. */
  lag(input: InputPartition, records: number | undefined, isHeld?: boolean): void
}
