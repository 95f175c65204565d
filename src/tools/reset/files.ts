import { rm, stat } from 'node:fs/promises'
import { returnBuffer } from '../../common/bytes/buffer-pool.js'
import { plural } from '../../common/text/numbers.js'
import { type Plan, sourceOf, sourceStagesOf } from '../../config/plan/plan.js'
import { Checkpoint, type FileEntry } from '../../connectors/files/checkpoint.js'
import { type ListedFile, listFiles } from '../../connectors/files/listing.js'
import { entriesIn } from '../../connectors/files/source.js'
import { Spool } from '../../connectors/files/spool.js'
import { tableLogPath } from '../../connectors/files/table-log.js'
import type { Reading } from '../../formats/kinds.js'
import { readWholeFile } from '../../formats/reading/file-reader.js'
import { checkpointOf, outputDirectories } from '../../service/wiring/names.js'
import { type Move, type ResetRequest, STOP_FIRST } from './request.js'

async function endOf(
  { path, name }: ListedFile,
  reading: Reading,
  signal: AbortSignal,
): Promise<FileEntry | undefined> {
  let end: FileEntry | undefined
  for await (const { mark, bytes } of readWholeFile(path, reading, name)) {
    signal.throwIfAborted()
    end = mark
    returnBuffer(bytes.buffer)
  }
  return end
}

/** In a reset to a time, a file counts as read if it was last changed before that time. Positions and tables change in one save. */
export async function resetFiles(
  plan: Plan,
  { to, keepsState, confirm }: ResetRequest,
  signal: AbortSignal,
): Promise<void> {
  const checkpoint = await Checkpoint.lock(checkpointOf(plan), STOP_FIRST)
  try {
    await checkpoint.load()
    const { draft } = checkpoint
    const moves: Move[] = []
    for (const stage of sourceStagesOf(plan)) {
      const { directory = '', pattern, reading } = sourceOf(plan, stage)
      const name = stage.index === 0 ? undefined : stage.name
      const entries = entriesIn(draft, { progress: 'files', name })
      const old = new Map(entries)
      if (to !== 'current') entries.clear()
      for (const file of await listFiles(directory, pattern, [...outputDirectories(plan), checkpoint.path])) {
        const isRead = to === 'latest' || (typeof to === 'number' && (await stat(file.path)).mtimeMs < to)
        const end = isRead && (await endOf(file, reading, signal))
        if (end) entries.set(file.name, end)
        const [before, after] = [old, entries].map(each => `${plural(each.get(file.name)?.records ?? 0, 'row')} read`)
        moves.push([name ? `${name}: ${file.name}` : file.name, before, after])
      }
    }
    await confirm(moves, [])
    const { generation } = draft.tables
    draft.failures = []
    draft.starts = undefined
    if (!keepsState) draft.stages = undefined
    if (!keepsState) draft.tables = { generation: generation + 1, bytes: 0, snapshotBytes: 0 }
    if (!keepsState) await rm(tableLogPath(checkpoint, generation - 1), { force: true })
    await checkpoint.save()
    if (!keepsState) await rm(tableLogPath(checkpoint, generation), { force: true })
    if (!keepsState) await new Spool(checkpoint).keepOnly([])
  } finally {
    checkpoint.unlock()
  }
}
