import { existsSync } from 'node:fs'
import { type FileHandle, mkdir, open, readdir, rename, rm, stat } from 'node:fs/promises'
import { basename, dirname, join, relative, resolve } from 'node:path'
import { codeOf, Fatal } from '../../common/errors.js'
import { shortPath } from '../../common/paths.js'
import type { FileBlock, Piece } from '../../common/piece.js'
import type { Sink } from '../../common/ports.js'
import { LearnedColumns } from '../../formats/csv/learned-columns.js'
import type { Checkpoint } from './checkpoint.js'
import { syncDirectory, withFile, writing } from './disk.js'

export interface Rolling {
  rollBytes: number
  rollMs: number
}

/** For a file whose format has a footer: gives what makes the real file from the committed rows. */
export type FinisherOf = (path: string) => ((from: string, to: string) => Promise<void>) | undefined

interface OpenFile {
  /** The name it will have. */
  path: string
  handle: FileHandle
  header: Buffer
  bytes: number
  syncedBytes: number
  openedAt: number
  /** Nothing more will be added. */
  sealed: boolean
}

const hiddenPath = (path: string): string => join(dirname(path), `.${basename(path)}.part`)

/**
 * Directories of output. A file grows under a hidden name, and the checkpoint says how much of it has committed. It gets
 * its real name only when all of it has, so a reader never sees a part, or anything that a restart would write again.
 */
export class FileSink implements Sink {
  private files: OpenFile[] = []
  /** By directory. What was learned from rows that do not commit is forgotten with them. */
  private columns = new Map<string, LearnedColumns>()
  private committedColumns = new Map<string, LearnedColumns>()

  constructor(
    private readonly checkpoint: Checkpoint,
    private readonly directories: Map<string, Rolling>,
    private readonly finisherOf: FinisherOf,
  ) {}

  async reset(): Promise<void> {
    const { checkpoint } = this
    for (const { handle } of this.files.splice(0)) await handle.close().catch(() => {})
    this.columns = new Map(this.committedColumns)
    await checkpoint.load()
    for (const { path, bytes } of checkpoint.draft.outputs)
      await this.finishCommitted(resolve(dirname(checkpoint.path), path), bytes)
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
    for (const block of pieces.flatMap(piece => piece.blocks).flatMap(each => this.withColumns(each))) {
      await writing(block.directory, async () => {
        const file = await this.fileFor(block)
        await file.handle.writeFile(block.bytes)
        file.bytes += block.bytes.length
      })
    }
  }

  async commit(): Promise<void> {
    const { checkpoint } = this
    for (const file of this.files.filter(each => each.bytes > each.syncedBytes)) {
      await writing(dirname(file.path), () =>
        Promise.all([file.handle.sync(), file.syncedBytes === 0 && syncDirectory(dirname(file.path))]),
      )
      file.syncedBytes = file.bytes
      checkpoint.changed = true
    }
    if (checkpoint.changed) {
      checkpoint.draft.outputs = this.files.map(({ path, bytes }) => ({
        path: relative(dirname(checkpoint.path), path),
        bytes,
      }))
      await checkpoint.save()
    }
    this.committedColumns = new Map(this.columns)
    for (const file of this.files.filter(each => this.isDue(each))) {
      this.files.splice(this.files.indexOf(file), 1)
      await file.handle.close()
      await this.publish(file.path)
    }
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

  private isDue({ sealed, bytes, openedAt, path }: OpenFile): boolean {
    const { rollBytes, rollMs } = this.directories.get(dirname(path)) as Rolling
    return sealed || bytes >= rollBytes || performance.now() - openedAt >= rollMs
  }

  private async fileFor({ directory, extension, header }: FileBlock): Promise<OpenFile> {
    const last = this.files.findLast(file => dirname(file.path) === directory)
    if (last?.header.equals(header) && last.bytes < (this.directories.get(directory) as Rolling).rollBytes) return last
    if (last) last.sealed = true
    // Names are times that never go back, so that they sort in the order of the input.
    const { draft } = this.checkpoint
    draft.lastOutputTime = Math.max(Date.now(), draft.lastOutputTime + 1)
    const path = join(
      directory,
      `${new Date(draft.lastOutputTime).toISOString().replace(/[-:.]/g, '')}-${draft.id}.${extension}`,
    )
    const handle = await open(hiddenPath(path), 'a')
    const file = {
      path,
      handle,
      header: Buffer.from(header),
      bytes: header.length,
      syncedBytes: 0,
      openedAt: performance.now(),
      sealed: false,
    }
    this.files.push(file)
    await handle.writeFile(header)
    return file
  }

  /** If the hidden file is gone, it was renamed before the last run ended. */
  private async finishCommitted(path: string, bytes: number): Promise<void> {
    const found = await writing(dirname(path), () =>
      stat(hiddenPath(path)).catch(error => (codeOf(error) === 'ENOENT' ? undefined : Promise.reject(error))),
    )
    if (!found) return
    if (found.size < bytes)
      throw new Fatal(
        `${shortPath(hiddenPath(path))} is shorter than the checkpoint says. Something else has changed it.`,
      )
    await writing(dirname(path), () =>
      withFile(hiddenPath(path), 'r+', handle => handle.truncate(bytes).then(() => handle.sync())),
    )
    await this.publish(path)
  }

  /** Whichever step a crash follows, the next run finds either the rows, which it finishes again, or the real file. */
  private publish(path: string): Promise<void> {
    const finish = this.finisherOf(path)
    const [rows, made] = [hiddenPath(path), hiddenPath(`${path}.made`)]
    return writing(dirname(path), async () => {
      if (finish && !existsSync(path)) {
        await finish(rows, made)
        await withFile(made, 'r+', handle => handle.sync())
        await rename(made, path)
      }
      await (finish ? syncDirectory(dirname(path)).then(() => rm(rows)) : rename(rows, path))
      await syncDirectory(dirname(path))
    })
  }
}
