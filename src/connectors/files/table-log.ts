import { rm, stat } from 'node:fs/promises'
import { Invalid } from '../../common/errors.js'
import { shortPath } from '../../common/host/paths.js'
import { MIB } from '../../common/limits.js'
import { linesOf } from '../../common/text/whole-lines.js'
import type { Stage } from '../../config/plan/stage.js'
import type { TaskId } from '../../model/origin.js'
import type { TableWrite } from '../../model/piece.js'
import type { LocalState } from '../../model/ports.js'
import type { Checkpoint } from './checkpoint.js'
import { withFile, writing } from './disk.js'

const LEAST_BYTES_TO_COMPACT = 8 * MIB

/** The tasks that have state. With no broker, each stage has one task. */
export const tasksOf = (stages: Stage[]): TaskId[] =>
  stages.flatMap(({ index, tables }) => (tables.length > 0 ? [{ stage: index, partition: 0 }] : []))

/** Loads each write into the state of the task that owns the write's table. */
export async function loadWrites(state: LocalState, stages: Stage[], writes: TableWrite[]): Promise<void> {
  for (const task of tasksOf(stages)) {
    const names = new Set(stages[task.stage].tables.map(table => table.name))
    await state.load(
      task,
      writes.filter(([table]) => names.has(table)),
    )
  }
}

export const tableLogPath = ({ path }: Checkpoint, generation: number): string => `${path}.tables-${generation}`

/** The tables of a directory source, as a log of writes beside the checkpoint. The checkpoint says how many bytes have committed. */
export class TableLog {
  constructor(
    private readonly checkpoint: Checkpoint,
    private readonly state: LocalState,
    private readonly stages: Stage[],
  ) {}

  async restore(): Promise<void> {
    const { generation, bytes } = this.checkpoint.draft.tables
    const path = this.pathOf(generation)
    const size = (await stat(path).catch(() => undefined))?.size ?? 0
    if (size < bytes)
      throw new Invalid(
        `${shortPath(path)} is missing or shorter than its checkpoint says, so the tables cannot be restored`,
      )
    await writing(path, () => withFile(path, 'a', handle => handle.truncate(bytes)))
    for (const other of [generation - 1, generation + 1]) await rm(this.pathOf(other), { force: true })
    for (const task of tasksOf(this.stages)) this.state.drop(task)
    for await (const line of linesOf(path)) await loadWrites(this.state, this.stages, JSON.parse(line))
    for (const task of tasksOf(this.stages)) await this.state.adopt(task)
  }

  async append(writes: TableWrite[]): Promise<void> {
    if (writes.length === 0) return
    const { tables } = this.checkpoint.draft
    const path = this.pathOf(tables.generation)
    const line = Buffer.from(`${JSON.stringify(writes)}\n`)
    await writing(path, () => withFile(path, 'a', handle => handle.writeFile(line).then(() => handle.sync())))
    tables.bytes += line.length
  }

  /**
   * Starts a new log from a snapshot, if the log has doubled in size since the last snapshot. Call this right after a commit,
   * when the store and the log hold the same writes.
   */
  async compact(): Promise<void> {
    const { generation, bytes, snapshotBytes } = this.checkpoint.draft.tables
    if (bytes < 2 * snapshotBytes + LEAST_BYTES_TO_COMPACT) return
    const path = this.pathOf(generation + 1)
    await writing(path, () => this.state.dump(tasksOf(this.stages), path))
    const { size } = await stat(path)
    this.checkpoint.draft.tables = { generation: generation + 1, bytes: size, snapshotBytes: size }
    await this.checkpoint.save()
    await rm(this.pathOf(generation))
  }

  private pathOf(generation: number): string {
    return tableLogPath(this.checkpoint, generation)
  }
}
