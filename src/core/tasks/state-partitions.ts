import type { Chunk } from '../../model/chunk.js'
import type { TaskId } from '../../model/origin.js'
import type { TableWrite } from '../../model/piece.js'
import type { ChangelogCheckpoint, LocalState } from '../../model/ports.js'
import type { StateView } from '../state/tables.js'
import type { StoreWriter } from '../state/writers/store-writer.js'

interface StatePartition {
  copy: number
  /** How many of this session's pieces are in the store, and the writes of the later pieces. */
  stored: number
  unstored: TableWrite[][]
  /** The thread that has seen all of the unstored writes. */
  seenBy: object | undefined
}

const keyOf = ({ stage, partition }: TaskId): string => `${stage} ${partition}`

/** The main thread's account of each task's state: which writes are in the store, and which are on their way to a commit. */
export class StatePartitions implements LocalState {
  inherited: ChangelogCheckpoint[] = []
  private readonly partitions = new Map<string, StatePartition>()
  private session = 0
  private copies = 0

  constructor(private readonly writer: StoreWriter) {}

  /** Takes over what an earlier process has left in the store. It comes before any other call. */
  async inherit(): Promise<void> {
    const { checkpoints, lastCopy } = await this.writer.call('inherit')
    for (const [copy, { task }] of checkpoints) this.get(task).copy = copy
    this.copies = Math.max(this.copies, lastCopy)
    this.inherited = checkpoints.map(([, checkpoint]) => checkpoint)
  }

  /** Forgets every write that has not been stored. The writes that did commit come back from the changelog. */
  beginSession(): void {
    this.session++
    for (const each of this.partitions.values()) Object.assign(each, { stored: 0, unstored: [], seenBy: undefined })
  }

  viewFor(task: TaskId, thread: object): StateView {
    const partition = this.get(task)
    const { copy, stored, unstored, seenBy } = partition
    partition.seenBy = thread
    return { session: this.session, copy, stored, unstored: seenBy === thread ? undefined : unstored }
  }

  /** No worker's copy of the task's unstored writes can be trusted, so the next view sends them all. */
  invalidateWorkerCopy(task: TaskId): void {
    Object.assign(this.partitions.get(keyOf(task)) ?? {}, { seenBy: undefined })
  }

  /** One piece's writes, as its worker finishes it. */
  add(task: TaskId, writes: TableWrite[]): void {
    if (writes.length > 0) this.get(task).unstored.push(writes)
  }

  /** Stores the oldest writes, given the task of each committed piece that had any. */
  async commit(tasks: TaskId[], checkpoints: ChangelogCheckpoint[] = []): Promise<void> {
    const counts = new Map<StatePartition, number>()
    for (const task of tasks) counts.set(this.get(task), (counts.get(this.get(task)) ?? 0) + 1)
    if (counts.size === 0) return
    await this.writer.call(
      'writeTables',
      Array.from(counts, ([{ copy, unstored }, count]) => [copy, unstored.slice(0, count).flat()]),
      checkpoints.map(checkpoint => [this.get(checkpoint.task).copy, checkpoint]),
    )
    for (const [partition, count] of counts) {
      partition.unstored.splice(0, count)
      partition.stored += count
    }
  }

  drop(task: TaskId): void {
    const partition = this.partitions.get(keyOf(task))
    this.partitions.delete(keyOf(task))
    // If the store has failed, the next call that matters will say so.
    if (partition) this.writer.call('clearPartition', partition.copy).catch(() => {})
  }

  load(task: TaskId, writes: TableWrite[]): Promise<void> {
    return this.writer.call('writeTables', [[this.get(task).copy, writes]])
  }

  loadChangelog(table: string, { bytes, framing, from, to }: Chunk, checkpoint: ChangelogCheckpoint): Promise<void> {
    return this.writer.call(
      'loadChangelog',
      this.get(checkpoint.task).copy,
      table,
      { bytes, framing, from, to },
      checkpoint,
    )
  }

  adopt(task: TaskId): Promise<void> {
    return this.writer.call('adoptEntries', this.get(task).copy, Date.now())
  }

  dump(tasks: TaskId[], path: string): Promise<void> {
    return this.writer.call(
      'dumpPartitions',
      tasks.map(task => this.get(task).copy),
      path,
    )
  }

  list(task: TaskId): Promise<TableWrite[]> {
    return this.writer.call('listPartition', this.get(task).copy)
  }

  private get(task: TaskId): StatePartition {
    const partition = this.partitions.get(keyOf(task)) ?? {
      copy: ++this.copies,
      stored: 0,
      unstored: [],
      seenBy: undefined,
    }
    this.partitions.set(keyOf(task), partition)
    return partition
  }
}
