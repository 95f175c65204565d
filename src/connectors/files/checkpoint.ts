import { randomBytes } from 'node:crypto'
import { existsSync } from 'node:fs'
import { readdir, readFile, rename } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { z } from 'zod'
import { codeOf, Invalid, pathFault } from '../../common/errors.js'
import { shortPath } from '../../common/host/paths.js'
import { hiddenPath, syncDirectory, tryLock, withFile, writing } from './disk.js'
import { storedStagesCodec } from './stored-stages.js'

/**
 * Version 1 lacks only a file's `place` and `head`. Version 3 adds `sources` and `stages`, and version 4 an output's `folder`.
 * The least that will do is written, so that a release which would misread it refuses it, and no other.
 */
const VERSION = 4

const fileEntry = z.object({
  records: z.number(),
  bytes: z.number(),
  hash: z.string(),
  head: z.object({ bytes: z.number(), hash: z.string() }).optional(),
  place: z.tuple([z.number(), z.number(), z.number()]).optional(),
  openRow: z.number().optional(),
  /** Set once all of it has been read. While the file has this stamp, it need not be opened again. */
  stamp: z.string().optional(),
  missingSince: z.number().optional(),
})

/** Its path below the sink's directory, and the fields that its name holds in place of the file. */
const folder = z.object({ path: z.string(), fields: z.array(z.string()) })

const stored = z.object({
  version: z.literal([1, 2, 3, VERSION]),
  /** Tells this checkpoint's hidden files from those of others in the same directory. */
  id: z.string(),
  files: z.array(z.tuple([z.string(), fileEntry])),
  /** The dead-letter files that have been replayed. */
  replayed: z.array(z.tuple([z.string(), fileEntry])),
  streaks: z.array(z.tuple([z.string(), z.number()])),
  starts: z.number().optional(),
  /** Output files that may still be hidden, relative to the checkpoint, how much of each has committed, and the folder that it will move to. */
  outputs: z.array(z.object({ path: z.string(), bytes: z.number(), folder: folder.optional() })),
  lastOutputTime: z.number(),
  tables: z.object({ generation: z.number(), bytes: z.number(), snapshotBytes: z.number() }),
  /** As `files`, for the other sources, by name. */
  sources: z.array(z.tuple([z.string(), z.array(z.tuple([z.string(), fileEntry]))])).default([]),
  stages: z.looseObject({}).transform(storedStagesCodec.decode).optional(),
})

export type FileEntry = z.infer<typeof fileEntry>
export type CheckpointContents = Omit<z.infer<typeof stored>, 'files' | 'replayed' | 'sources'> &
  Record<'files' | 'replayed', Map<string, FileEntry>> & { sources: Map<string, Map<string, FileEntry>> }

/** Undefined if there is no checkpoint yet. */
export async function readCheckpoint(path: string): Promise<CheckpointContents | undefined> {
  let data: unknown
  try {
    data = JSON.parse(await readFile(path, 'utf8'))
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined
    if (codeOf(error)) throw new Invalid(`cannot read the checkpoint ${shortPath(path)}: ${pathFault(error)}`)
  }
  const found = stored.safeParse(data).data
  const sources = new Map(found?.sources.map(([name, files]) => [name, new Map(files)]))
  if (found) return { ...found, files: new Map(found.files), replayed: new Map(found.replayed), sources }
  const isLater = Number((data as { version?: unknown } | undefined)?.version) > VERSION
  throw new Invalid(
    `the checkpoint ${shortPath(path)} ${isLater ? 'is from a later release of Millrace' : 'is damaged. Restore it, or remove it and the output to start again.'}`,
  )
}

/** Finds the checkpoints beside `own` whose names start with `prefix`, that no run has locked, and that have hidden output. */
export async function findAbandoned(own: string, prefix: string): Promise<string[]> {
  const directory = dirname(own)
  const names = await readdir(directory)
  const abandoned: string[] = []
  for (const path of names
    .filter(name => name.startsWith(prefix) && name.endsWith('.checkpoint'))
    .map(name => join(directory, name))) {
    const { outputs = [] } = (path !== own && (await readCheckpoint(path).catch(() => undefined))) || {}
    if (!outputs.some(output => existsSync(hiddenPath(join(directory, output.path))))) continue
    const unlock = tryLock(`${path}.lock`)
    unlock?.()
    if (unlock) abandoned.push(path)
  }
  return abandoned
}

function versionOf({ outputs, stages, sources }: CheckpointContents): number {
  if (outputs.some(output => output.folder)) return VERSION
  return stages || sources.size > 0 ? 3 : 2
}

const blank = (): CheckpointContents => ({
  version: VERSION,
  id: randomBytes(4).toString('hex'),
  files: new Map(),
  replayed: new Map(),
  sources: new Map(),
  streaks: [],
  outputs: [],
  lastOutputTime: 0,
  tables: { generation: 0, bytes: 0, snapshotBytes: 0 },
})

/** The commit point for files. Replacing the checkpoint file commits output, input positions and table writes, all at once. */
export class Checkpoint {
  /** What the next `save` stores. Code that changes `draft` must set `changed`. */
  draft = blank()
  changed = false

  private constructor(
    readonly path: string,
    readonly unlock: () => void,
  ) {}

  /** Throws Invalid if another run holds the lock. `refusal` is the advice at the end of that message. */
  static async lock(path: string, refusal: string): Promise<Checkpoint> {
    const unlock = await writing(dirname(path), async () => tryLock(`${path}.lock`))
    if (!unlock) throw new Invalid(`another run is using the checkpoint ${shortPath(path)}. ${refusal}`)
    return new Checkpoint(path, unlock)
  }

  /** Goes back to what was last saved. */
  async load(): Promise<void> {
    const found = await readCheckpoint(this.path)
    this.draft = found ?? blank()
    this.changed = false
    if (!found) await this.save()
  }

  async save(): Promise<void> {
    const { draft, path } = this
    const sources =
      draft.sources.size > 0 ? Array.from(draft.sources, ([name, files]) => [name, [...files]]) : undefined
    const text = JSON.stringify({
      ...draft,
      version: versionOf(draft),
      files: [...draft.files],
      replayed: [...draft.replayed],
      sources,
      stages: draft.stages && storedStagesCodec.encode(draft.stages),
    })
    this.changed = false
    await writing(path, async () => {
      await withFile(`${path}.new`, 'w', handle => handle.writeFile(text).then(() => handle.sync()))
      await rename(`${path}.new`, path)
      await syncDirectory(dirname(path))
    })
  }
}
