import { type FileHandle, open } from 'node:fs/promises'
import { codeOf, Invalid, Outage } from '../../common/errors.js'
import { sleep } from '../../common/time/waiting.js'
import type { Reading } from '../../formats/kinds.js'
import {
  describeFault,
  FileReader,
  type FileRows,
  mayBeRewritten,
  startsWith,
} from '../../formats/reading/file-reader.js'
import type { Stretch } from '../../formats/reading/resume.js'
import { UnreadableFile } from '../../formats/reading/splitter.js'
import type { Chunk, InputPartition } from '../../model/chunk.js'
import type { TableWrite } from '../../model/piece.js'
import type { Feed, Position, Reporter, Session, Source } from '../../model/ports.js'
import type { Checkpoint, CheckpointContents, FileEntry } from './checkpoint.js'
import { type ListedFile, listFiles, noMatch } from './listing.js'
import type { TableLog } from './table-log.js'

const POLL_MS = 250
/** A file that has been gone this long is forgotten, so that the checkpoint does not grow for ever. */
const FORGET_MS = 7 * 24 * 3_600_000

export interface FileSourceParts {
  directory: string
  pattern: string
  /** The pipeline's own output directories. */
  excluded: string[]
  /** Undefined unless the directory is watched. */
  settleMs: number | undefined
  reading: Reading
  checkpoint: Checkpoint
  progress: 'files' | 'replayed'
  /** The source's name under `sources`. Unset for the main source. */
  name?: string
  /** The names of all the sources under `sources`. */
  allNames: string[]
  /** Progress from other checkpoints. An entry here replaces this checkpoint's entry if it has read further. */
  inherited?: Map<string, FileEntry>
  tables: TableLog | undefined
  reporter: Reporter
}

const inputOf = ({ name }: FileSourceParts): InputPartition => ({
  id: name ? `the directory of ${name}` : 'the directory',
  partition: 0,
})

/** What the next commit will store of a source's files. */
export function entriesIn(
  draft: CheckpointContents,
  { progress, name }: Pick<FileSourceParts, 'progress' | 'name'>,
): Map<string, FileEntry> {
  if (name && !draft.sources.has(name)) draft.sources.set(name, new Map())
  return (name && draft.sources.get(name)) || draft[progress]
}

/** A source's progress is stored under the source's name, and a new name cannot be told from a new source. */
function warnOfRenaming({ checkpoint: { draft }, name, allNames, reporter }: FileSourceParts): void {
  const gone = [...draft.sources.keys()].find(stored => !allNames.includes(stored))
  if (name && gone && !draft.sources.has(name))
    reporter.warn(
      `the source "${name}" is new, so all of its files are read. If it is the source "${gone}" under another name, they are read for a second time.`,
    )
}

/** A directory's files, in the order of their names. Offsets just count the rows of one session. */
export class FileSource implements Source {
  private firstNames: Set<string> | undefined

  constructor(private readonly parts: FileSourceParts) {}

  async open(feed: Feed, signal: AbortSignal): Promise<Session> {
    const { checkpoint, progress, tables, inherited = [] } = this.parts
    warnOfRenaming(this.parts)
    const entries = entriesIn(checkpoint.draft, this.parts)
    for (const [name, entry] of inherited)
      if (entry.records > (entries.get(name)?.records ?? -1)) entries.set(name, entry)
    await tables?.restore()
    const { failures, starts = 0 } = checkpoint.draft
    const counts = this.parts.name ? { failures: [] } : { failures: progress === 'files' ? failures : [], starts }
    feed.open({ stage: 0, partition: 0, positions: [{ input: inputOf(this.parts), next: 0, ...counts }] })
    feed.ready({ stage: 0, partition: 0 })
    const session = new FileSession(this.parts, feed, signal)
    session.read(() => this.list()).catch(error => feed.end(error))
    return session
  }

  async close(): Promise<void> {}

  /** A replay writes new dead-letter files beside the old files, so its later sessions read only the files that it first listed. */
  private async list(): Promise<ListedFile[]> {
    const { directory, pattern, excluded, settleMs, progress } = this.parts
    const files = await listFiles(directory, pattern, excluded).catch(error =>
      Promise.reject(settleMs === undefined ? error : new Outage(error.message)),
    )
    if (progress === 'replayed') this.firstNames ??= new Set(files.map(file => file.name))
    return files.filter(file => this.firstNames?.has(file.name) ?? true)
  }
}

/** What a chunk adds to the checkpoint when it commits. */
interface Claim {
  from: number
  to: number
  name: string
  entry: FileEntry
  stretch: Stretch | undefined
}

/** A file that has changed since it was last read to its end. */
interface Followed {
  stamp: string
  since: number
  /** Set while the file may still grow, so that reading can go on from where it stopped. */
  reader?: FileReader
  state: 'changed' | 'caught up' | 'refused'
}

class FileSession implements Session {
  /** The file entries as the checkpoint will have them once everything that has been read has committed. */
  private readonly entries: Map<string, FileEntry>
  private readonly followed = new Map<string, Followed>()
  private readonly faults: string[] = []
  private readonly input: InputPartition
  private claims: Claim[] = []
  private offset = 0
  private uncommitted = false
  private allRead = false

  constructor(
    private readonly parts: FileSourceParts,
    private readonly feed: Feed,
    private readonly signal: AbortSignal,
  ) {
    this.entries = new Map(entriesIn(parts.checkpoint.draft, parts))
    this.input = inputOf(parts)
  }

  async read(list: () => Promise<ListedFile[]>): Promise<void> {
    const { pattern, settleMs, reporter, progress } = this.parts
    for (let isFirst = true; ; isFirst = false) {
      const look = this.feed.beginLook()
      const files = await list()
      if (isFirst && files.length === 0 && progress === 'files') reporter.warn(noMatch(pattern))
      this.noteMissing(new Set(files.map(file => file.name)))
      for (const file of files) if (this.entries.get(file.name)?.stamp !== file.stamp) await this.visit(file)
      if (settleMs === undefined) break
      const isWaiting = [...this.followed.values()].some(file => file.state !== 'refused')
      if (!isWaiting) look.foundEnd(this.input, this.offset)
      await sleep(POLL_MS + files.length / 2, this.signal)
    }
    this.allRead = true
    this.finishIfDone()
  }

  async addToCommit([{ next, failures, starts }]: Position[], writes: TableWrite[]): Promise<void> {
    const { checkpoint, progress, tables } = this.parts
    const stored = entriesIn(checkpoint.draft, this.parts)
    for (const { from, to, name, entry, stretch } of this.claims) {
      if (to <= next) stored.set(name, entry)
      else if (from < next && stretch)
        stored.set(name, {
          ...entry,
          openRow: undefined,
          ...stretch.upTo(entry.records - (to - next)),
        })
    }
    this.claims = this.claims.filter(claim => claim.to > next)
    this.uncommitted = true
    if (progress === 'files' && !this.parts.name) checkpoint.draft.failures = failures
    if (!this.parts.name) checkpoint.draft.starts = starts || undefined
    checkpoint.changed = true
    await tables?.append(writes)
  }

  async committed([{ next }]: Position[]): Promise<void> {
    await this.parts.tables?.compact()
    this.parts.reporter.lag(this.input, this.offset - next)
    this.uncommitted = false
    this.finishIfDone()
  }

  private finishIfDone(): void {
    if (!this.allRead || this.uncommitted || this.claims.length > 0) return
    this.feed.end(this.faults.length > 0 ? new Invalid(this.faults.map(message => ({ message }))) : 'finished')
  }

  private async visit(file: ListedFile): Promise<void> {
    const { settleMs, reporter } = this.parts
    const { name, stamp } = file
    const before = this.followed.get(name)
    const state: Followed =
      before?.stamp === stamp ? before : { stamp, since: Date.now(), reader: before?.reader, state: 'changed' }
    const settled = settleMs === undefined || Date.now() - Math.min(state.since, file.changedAt) >= settleMs
    this.followed.set(name, state)
    if (state.state === 'refused' || (state.state === 'caught up' && !settled)) return
    let handle: FileHandle | undefined
    try {
      handle = await open(file.path)
      await this.readOn(handle, file, state, settled)
      if (before?.state === 'refused') reporter.recovered(name)
    } catch (error) {
      this.signal.throwIfAborted()
      if (!(error instanceof UnreadableFile) && !codeOf(error)) throw error
      Object.assign(state, { state: 'refused', reader: undefined })
      if (codeOf(error) === 'ENOENT') reporter.warn(`${name} vanished before it could be read`)
      else if (settleMs === undefined) this.faults.push(describeFault(name, error))
      else reporter.trouble(name, `${describeFault(name, error)} It will be tried again when it changes.`)
    } finally {
      await handle?.close()
    }
  }

  private async readOn(
    handle: FileHandle,
    { name, path, stamp, changedAt }: ListedFile,
    state: Followed,
    settled: boolean,
  ): Promise<void> {
    const { reading, reporter, settleMs } = this.parts
    // The file may have grown since it was listed, and then its present end is not final.
    const isStill = async (): Promise<boolean> =>
      settleMs === undefined || (settled && (await handle.stat()).ctimeMs === changedAt)
    state.state = 'caught up'
    if (!state.reader || !(await state.reader.continues(handle))) {
      const entry = this.entries.get(name)
      if (entry && (await mayBeRewritten(handle, entry)) && !(await isStill())) return
      const done = entry && (await startsWith(handle, entry)) ? entry : undefined
      if (entry && !done) reporter.info(`${name} has been replaced, and is read as a new file`)
      if (done?.stamp !== undefined && done.bytes === (await handle.stat()).size)
        return this.finishFile(name, { ...done, stamp })
      state.reader = new FileReader(name, reading, done)
    }
    const { reader } = state
    for await (const rows of reader.read(handle, isStill, path)) await this.push(name, rows)
    for (const remark of reader.remarks) reporter.warn(`${name}: ${remark}`)
    if (reader.finished) await this.finishFile(name, { ...reader.mark, stamp })
  }

  private async finishFile(name: string, entry: FileEntry): Promise<void> {
    this.followed.delete(name)
    const framing = { kind: 'file' as const, source: { file: name }, rows: new Float64Array(0), broken: new Map() }
    await this.push(name, { bytes: Buffer.alloc(0), framing, from: 0, to: 0, mark: entry })
  }

  private async push(name: string, { bytes, framing, from, to, mark, stretch }: FileRows): Promise<void> {
    while (!this.signal.aborted && !this.feed.wants(this.input)) await this.feed.changed()
    this.signal.throwIfAborted()
    const chunk: Chunk = {
      input: this.input,
      bytes,
      framing,
      from: this.offset,
      to: this.offset + to - from,
      behind: true,
      anchor: { name: `${name} ${mark.head?.hash}`, shift: from - this.offset },
    }
    this.offset = chunk.to
    this.entries.set(name, mark)
    this.claims.push({ from: chunk.from, to: chunk.to, name, entry: mark, stretch })
    this.feed.push(chunk)
  }

  private noteMissing(present: Set<string>): void {
    const stored = entriesIn(this.parts.checkpoint.draft, this.parts)
    for (const [name, entry] of stored) {
      entry.missingSince = present.has(name) ? undefined : (entry.missingSince ?? Date.now())
      if (Date.now() - (entry.missingSince ?? Date.now()) > FORGET_MS && stored.delete(name)) this.entries.delete(name)
    }
    for (const [name, { state }] of this.followed) {
      if (present.has(name)) continue
      this.followed.delete(name)
      if (state === 'refused') this.parts.reporter.recovered(name)
      else
        this.parts.reporter.warn(
          `${name} was removed or renamed before source.settleMs had passed, so its unfinished last row was not read`,
        )
    }
  }
}
