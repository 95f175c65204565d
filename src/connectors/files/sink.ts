import { constants, existsSync } from 'node:fs'
import { mkdir, readdir, rename, rm, stat } from 'node:fs/promises'
import { basename, dirname, join, relative, resolve } from 'node:path'
import { groupBy } from '../../common/collections.js'
import { codeOf, Fatal } from '../../common/errors.js'
import { shortPath } from '../../common/host/paths.js'
import { allSettled } from '../../common/time/waiting.js'
import { LearnedColumns } from '../../formats/csv/learned-columns.js'
import type { FileBlock, PartitionFolder, Piece } from '../../model/piece.js'
import type { Sink } from '../../model/ports.js'
import type { Checkpoint } from './checkpoint.js'
import { hiddenPath, makeDirectories, syncDirectory, withFile, writing } from './disk.js'

export interface Rolling {
  rollBytes: number
  rollMs: number
}

/** For a file whose format has a footer: returns the function that makes the real file from the committed rows. */
export type FinisherOf = (place: Place) => ((from: string, to: string) => Promise<void>) | undefined

/** A growing file is hidden in the sink's directory, beside `path`. It moves to its `folder`, if any, when it is published. */
export interface Place {
  path: string
  folder?: PartitionFolder
}

interface GrowingFile extends Place {
  header: Buffer
  bytes: number
  syncedBytes: number
  openedAt: number
}

/** A file is open only while it is written or synced, and no more than this many files are open at once. */
const MAX_OPEN_FILES = 16
/** Beyond this many growing files, the file that has gone longest without a row is finished early. */
const MAX_GROWING_FILES = 10_000

const folderOf = (directory: string, folder: PartitionFolder | undefined): string => join(directory, folder?.path ?? '')

async function inBatches<Item>(items: Item[], work: (item: Item) => Promise<unknown>): Promise<void> {
  for (let at = 0; at < items.length; at += MAX_OPEN_FILES)
    await allSettled(items.slice(at, at + MAX_OPEN_FILES).map(work))
}

/** Truncates a hidden file to its committed bytes. Returns false if the last run had already renamed the file. */
function cutToCommitted(path: string, bytes: number): Promise<boolean> {
  return writing(dirname(path), async () => {
    const found = await stat(hiddenPath(path)).catch(error =>
      codeOf(error) === 'ENOENT' ? undefined : Promise.reject(error),
    )
    if (!found) return false
    if (found.size < bytes)
      throw new Fatal(
        `${shortPath(hiddenPath(path))} is shorter than the checkpoint says. Something else has changed it.`,
      )
    if (found.size > bytes)
      await withFile(hiddenPath(path), 'r+', handle => handle.truncate(bytes).then(() => handle.sync()))
    return true
  })
}

/**
 * Writes directories of output. A file grows under a hidden name, and the checkpoint says how much of it has committed.
 * The file gets its real name only when all of it has committed, so a reader never sees a partial file, or anything
 * that a restart would write again.
 */
export class FileSink implements Sink {
  /**
   * `files` has every hidden file, oldest first. `growing` has the files that still take rows, by folder, least
   * recently written first.
   */
  private files: GrowingFile[] = []
  private readonly growing = new Map<string, GrowingFile>()
  /** The CSV columns of each directory. Columns that were learned from uncommitted rows are forgotten with those rows. */
  private columns = new Map<string, LearnedColumns>()
  private committedColumns = new Map<string, LearnedColumns>()

  constructor(
    private readonly checkpoint: Checkpoint,
    private readonly directories: Map<string, Rolling>,
    private readonly finisherOf: FinisherOf,
  ) {}

  async reset(): Promise<void> {
    const { checkpoint } = this
    this.files = []
    this.growing.clear()
    this.columns = new Map(this.committedColumns)
    await checkpoint.load()
    const left: Place[] = []
    for (const output of checkpoint.draft.outputs) {
      const path = resolve(dirname(checkpoint.path), output.path)
      if (await cutToCommitted(path, output.bytes)) left.push({ path, folder: output.folder })
    }
    await this.publishAll(left)
    for (const directory of this.directories.keys()) {
      await writing(directory, async () => {
        await mkdir(directory, { recursive: true })
        const uncommitted = (await readdir(directory)).filter(
          name => name.startsWith('.') && name.endsWith('.part') && name.includes(`-${checkpoint.draft.id}.`),
        )
        for (const name of uncommitted) await rm(join(directory, name))
      })
    }
  }

  async write(pieces: Piece[]): Promise<void> {
    const added = new Map<GrowingFile, Uint8Array[]>()
    for (const block of pieces.flatMap(piece => piece.blocks).flatMap(each => this.withColumns(each))) {
      const file = this.fileFor(block)
      const parts: Uint8Array[] = added.get(file) ?? (file.bytes === 0 ? [file.header] : [])
      file.bytes += (file.bytes === 0 ? file.header.length : 0) + block.bytes.length
      parts.push(block.bytes)
      added.set(file, parts)
    }
    await inBatches([...added], ([{ path, bytes }, parts]) => {
      // If something else has removed the file, it must not be created again with its start missing.
      const isNew = bytes === parts.reduce((sum, part) => sum + part.length, 0)
      const flags = constants.O_WRONLY | constants.O_APPEND | (isNew ? constants.O_CREAT : 0)
      return writing(dirname(path), () =>
        withFile(hiddenPath(path), flags, async handle => {
          for (const part of parts) await handle.writeFile(part)
        }),
      )
    })
  }

  async commit(): Promise<void> {
    const { checkpoint } = this
    const unsynced = this.files.filter(each => each.bytes > each.syncedBytes)
    await inBatches(unsynced, ({ path }) =>
      writing(dirname(path), () => withFile(hiddenPath(path), 'r+', handle => handle.sync())),
    )
    const created = unsynced.filter(file => file.syncedBytes === 0)
    for (const directory of new Set(created.map(file => dirname(file.path))))
      await writing(directory, () => syncDirectory(directory))
    for (const file of unsynced) file.syncedBytes = file.bytes
    if (checkpoint.changed || unsynced.length > 0) {
      checkpoint.draft.outputs = this.files.map(({ path, bytes, folder }) => ({
        path: relative(dirname(checkpoint.path), path),
        bytes,
        folder,
      }))
      await checkpoint.save()
    }
    this.committedColumns = new Map(this.columns)
    for (const [folder, file] of this.growing) if (this.isDue(file)) this.growing.delete(folder)
    const growing = new Set(this.growing.values())
    const finished = this.files.filter(file => !growing.has(file))
    this.files = this.files.filter(file => growing.has(file))
    await this.publishAll(finished)
  }

  flush(): Promise<void> {
    return this.reset()
  }

  private withColumns(block: FileBlock): FileBlock[] {
    if (!block.runs) return [block]
    const { blocks, learned } = (this.columns.get(block.directory) ?? new LearnedColumns()).layOut(block)
    this.columns.set(block.directory, learned)
    return blocks
  }

  private isDue({ bytes, openedAt, path }: GrowingFile): boolean {
    const { rollBytes, rollMs } = this.directories.get(dirname(path)) as Rolling
    return bytes >= rollBytes || performance.now() - openedAt >= rollMs
  }

  private fileFor({ directory, folder, extension, header }: FileBlock): GrowingFile {
    const { growing } = this
    const key = folderOf(directory, folder)
    let file = growing.get(key)
    if (!file?.header.equals(header) || file.bytes >= (this.directories.get(directory) as Rolling).rollBytes) {
      // Names are times that never go back, so that they sort in the order of the input.
      const { draft } = this.checkpoint
      draft.lastOutputTime = Math.max(Date.now(), draft.lastOutputTime + 1)
      const name = `${new Date(draft.lastOutputTime).toISOString().replace(/[-:.]/g, '')}-${draft.id}.${extension}`
      file = {
        path: join(directory, name),
        folder,
        header: Buffer.from(header),
        bytes: 0,
        syncedBytes: 0,
        openedAt: performance.now(),
      }
      this.files.push(file)
    }
    growing.delete(key)
    growing.set(key, file)
    if (growing.size > MAX_GROWING_FILES) growing.delete(growing.keys().next().value as string)
    return file
  }

  /** A folder's files are published in order. Making a file that has a footer takes much memory, so such files share one queue. */
  private async publishAll(places: Place[]): Promise<void> {
    const queues = groupBy(places, place => (this.finisherOf(place) ? '' : folderOf(dirname(place.path), place.folder)))
    await inBatches([...queues.values()], async queue => {
      for (const place of queue) await this.publish(place)
    })
    for (const directory of new Set(places.map(place => dirname(place.path))))
      await writing(directory, () => syncDirectory(directory))
  }

  /**
   * Gives a file its real name. After a crash at any step, the next run finds either the real file, or
   * the hidden rows, which it publishes again.
   */
  private publish(place: Place): Promise<void> {
    const finish = this.finisherOf(place)
    const [rows, made] = [hiddenPath(place.path), hiddenPath(`${place.path}.made`)]
    const directory = dirname(place.path)
    const folder = folderOf(directory, place.folder)
    const path = join(folder, basename(place.path))
    return writing(folder, async () => {
      if (folder !== directory) await makeDirectories(folder, directory)
      if (finish && !existsSync(path)) {
        await finish(rows, made)
        await withFile(made, 'r+', handle => handle.sync())
        await rename(made, path)
      }
      if (!finish) await rename(rows, path)
      if (finish || folder !== directory) await syncDirectory(folder)
      if (finish) await rm(rows)
    })
  }
}
