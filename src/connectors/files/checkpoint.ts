import { randomBytes } from 'node:crypto'
import { existsSync } from 'node:fs'
import { readdir, readFile, rename } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { z } from 'zod'
import { type Codec, listCodec, objectCodec } from '../../common/codec.js'
import { codeOf, Invalid, pathFault } from '../../common/errors.js'
import { shortPath } from '../../common/host/paths.js'
import type { FileRows } from '../../formats/reading/file-reader.js'
import type { PartitionFolder } from '../../model/piece.js'
import type { ConsecutiveFailures } from '../../model/ports.js'
import { hiddenPath, syncDirectory, tryLock, withFile, writing } from './disk.js'
import { type StoredStages, storedStagesCodec } from './stored-stages.js'

type FileMark = FileRows['mark']

/** How far one input file has been read. */
export interface FileEntry extends FileMark {
  /** Set once the whole file has been read. While the file has this stamp, it need not be opened again. */
  stamp?: string
  missingSince?: number
}

/** An output file that may still be hidden. */
interface OutputEntry {
  /** Relative to the checkpoint's directory. */
  path: string
  /** How much of the file has committed. */
  bytes: number
  /** The folder that the file moves to when it is published. */
  folder?: PartitionFolder
}

/** Which table log is in use, how much of the log has committed, and the size of the snapshot at its start. */
interface TableLogEntry {
  generation: number
  bytes: number
  snapshotBytes: number
}

export interface CheckpointContents {
  /** Tells this checkpoint's hidden files from the hidden files of other checkpoints in the same directory. */
  id: string
  /** The main source's files, by name. */
  files: Map<string, FileEntry>
  /** The dead-letter files that have been replayed. */
  replayed: Map<string, FileEntry>
  failures: ConsecutiveFailures
  starts?: number
  outputs: OutputEntry[]
  lastOutputTime: number
  tables: TableLogEntry
  /** As `files`, for the other sources, by the source's name. */
  sources: Map<string, Map<string, FileEntry>>
  stages?: StoredStages
}

/**
 * Version 1 lacks only a file's `place` and `head`. Version 3 adds `sources` and `stages`, and version 4 an output's `folder`.
 * A checkpoint gets the lowest version that can hold its contents, so only the releases that would misread it refuse it.
 */
const VERSION = 4

const storedFiles = z.array(
  z.tuple([
    z.string(),
    z.object({
      records: z.number(),
      bytes: z.number(),
      hash: z.string(),
      head: z.object({ bytes: z.number(), hash: z.string() }).optional(),
      place: z.tuple([z.number(), z.number(), z.number()]).optional(),
      openRow: z.number().optional(),
      stamp: z.string().optional(),
      missingSince: z.number().optional(),
    }),
  ]),
)

const storedFolder = z.object({ path: z.string(), fields: z.array(z.string()) })

/** Validates a checkpoint's JSON. Its keys are the stored names, which the codecs below map to the names in the code. */
const storedCheckpoint = z.object({
  version: z.literal([1, 2, 3, VERSION]),
  id: z.string(),
  files: storedFiles,
  replayed: storedFiles,
  streaks: z.array(z.tuple([z.string(), z.number()])),
  starts: z.number().optional(),
  outputs: z.array(z.object({ path: z.string(), bytes: z.number(), folder: storedFolder.optional() })),
  lastOutputTime: z.number(),
  tables: z.object({ generation: z.number(), bytes: z.number(), snapshotBytes: z.number() }),
  sources: z.array(z.tuple([z.string(), storedFiles])).default([]),
  stages: z.looseObject({}).optional(),
})

/** Stores a map as a list of [name, item] pairs. */
const mapCodec = <Item>(item: Codec<Item>): Codec<Map<string, Item>> => ({
  encode: items => Array.from(items, ([name, each]) => [name, item.encode(each)]),
  decode: data => new Map((data as [string, unknown][]).map(([name, each]) => [name, item.decode(each)])),
})

const filesCodec = mapCodec(
  objectCodec<FileEntry>({
    records: 'records',
    bytes: 'bytes',
    hash: 'hash',
    head: ['head', objectCodec<NonNullable<FileEntry['head']>>({ bytes: 'bytes', hash: 'hash' })],
    place: 'place',
    openRow: 'openRow',
    stamp: 'stamp',
    missingSince: 'missingSince',
  }),
)

const outputCodec = objectCodec<OutputEntry>({
  path: 'path',
  bytes: 'bytes',
  folder: ['folder', objectCodec<PartitionFolder>({ path: 'path', fields: 'fields' })],
})

const tablesCodec = objectCodec<TableLogEntry>({
  generation: 'generation',
  bytes: 'bytes',
  snapshotBytes: 'snapshotBytes',
})

const sourcesCodec = mapCodec(filesCodec)

const checkpointCodec = objectCodec<CheckpointContents & { version: number }>({
  version: 'version',
  id: 'id',
  files: ['files', filesCodec],
  replayed: ['replayed', filesCodec],
  failures: 'streaks',
  starts: 'starts',
  outputs: ['outputs', listCodec(outputCodec)],
  lastOutputTime: 'lastOutputTime',
  tables: ['tables', tablesCodec],
  // With no other sources, the key is left out of the JSON.
  sources: ['sources', { ...sourcesCodec, encode: all => (all.size > 0 ? sourcesCodec.encode(all) : undefined) }],
  stages: ['stages', storedStagesCodec],
})

/** Undefined if there is no checkpoint yet. */
export async function readCheckpoint(path: string): Promise<CheckpointContents | undefined> {
  let data: unknown
  try {
    data = JSON.parse(await readFile(path, 'utf8'))
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined
    if (codeOf(error)) throw new Invalid(`cannot read the checkpoint ${shortPath(path)}: ${pathFault(error)}`)
  }
  const stored = storedCheckpoint.safeParse(data).data
  if (stored) return checkpointCodec.decode(stored)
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
  id: randomBytes(4).toString('hex'),
  files: new Map(),
  replayed: new Map(),
  sources: new Map(),
  failures: [],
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
    const text = JSON.stringify(checkpointCodec.encode({ ...draft, version: versionOf(draft) }))
    this.changed = false
    await writing(path, async () => {
      await withFile(`${path}.new`, 'w', handle => handle.writeFile(text).then(() => handle.sync()))
      await rename(`${path}.new`, path)
      await syncDirectory(dirname(path))
    })
  }
}
