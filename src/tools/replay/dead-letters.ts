import { existsSync } from 'node:fs'
import { z } from 'zod'
import { Fatal } from '../../common/errors.js'
import { unlessAborted } from '../../common/time/waiting.js'
import type { Plan } from '../../config/plan/plan.js'
import { type FileEntry, readCheckpoint } from '../../connectors/files/checkpoint.js'
import { listFiles } from '../../connectors/files/listing.js'
import type { Cluster } from '../../connectors/kafka/client/cluster.js'
import { idOf } from '../../connectors/kafka/client/partitions.js'
import { rangesOf, scan } from '../../connectors/kafka/fetching/scan.js'
import { stableOffsets } from '../../connectors/kafka/group/offsets.js'
import { fromRecord } from '../../core/dead-letters/as-headers.js'
import { fromLine } from '../../core/dead-letters/as-json.js'
import type { DeadLetter } from '../../core/dead-letters/dead-letter.js'
import { LETTER_VERSIONS } from '../../core/dead-letters/dead-letter.js'
import { READING_KEYS, type Reading } from '../../formats/kinds.js'
import { readWholeFile } from '../../formats/reading/file-reader.js'
import type { Chunk } from '../../model/chunk.js'
import type { Reporter } from '../../model/ports.js'
import type { RawRecord } from '../../model/raw-record.js'
import { payloadOf } from '../../model/raw-record.js'
import { checkpointOf, replayCheckpointOf, replayGroupOf } from '../../service/wiring/names.js'

export const LETTER_FILES = '*.jsonl'

export const LETTER_READING: Reading = {
  ...z.object(READING_KEYS).parse({ jsonLayout: 'lines' }),
  format: 'json',
  onTopic: false,
}

export interface DeadLetterFilter {
  code?: string
  step?: string
  sinceMs?: number
  untilMs?: number
}

export const matches = (
  letter: DeadLetter,
  { code = letter.code, step = letter.step, sinceMs = 0, untilMs = Number.POSITIVE_INFINITY }: DeadLetterFilter,
): boolean => letter.code === code && letter.step === step && letter.time >= sinceMs && letter.time < untilMs

/** The dead letter that a stored record holds, if it belongs to this pipeline. */
export function ownDeadLetter(raw: RawRecord, { settings }: Plan, reporter: Reporter): DeadLetter | undefined {
  const letter = 'file' in raw.source ? fromLine(String(payloadOf(raw))) : fromRecord(raw)
  if (!letter)
    reporter.warn('some records in the dead letter queue are not dead letters in Millrace’s format, and are skipped')
  if (letter?.pipeline !== settings.name) return undefined
  if (letter.version > Math.max(...Object.values(LETTER_VERSIONS)))
    throw new Fatal('a later release of Millrace wrote some of the dead letters. Use that release.')
  return letter
}

/**
 * How far each dead-letter file has been replayed. A pipeline with state keeps this in its own
 * checkpoint, and any other pipeline in a replay checkpoint.
 */
export async function replayedFiles(plan: Plan): Promise<Map<string, FileEntry>> {
  const checkpoints = await Promise.all([checkpointOf(plan), replayCheckpointOf(plan)].map(readCheckpoint))
  return new Map(checkpoints.flatMap(each => [...(each?.replayed ?? [])]).sort((a, b) => a[1].records - b[1].records))
}

/** The stored dead letters that no replay has taken yet. Reading them changes nothing. */
export async function* waitingDeadLetters(
  plan: Plan,
  cluster: Cluster | undefined,
  reporter: Reporter,
  signal: AbortSignal,
): AsyncGenerator<Chunk> {
  const { topic, directory = '' } = plan.settings.deadLetter
  if (topic && cluster) {
    const ranges = await unlessAborted(rangesOf(cluster, [topic], 'earliest', 'stable'), signal)
    const replayed = await unlessAborted(stableOffsets(cluster, replayGroupOf(plan), ranges, reporter, signal), signal)
    yield* scan(
      cluster,
      ranges.map(range => ({ ...range, from: Math.max(range.from, replayed.get(idOf(range))?.offset ?? 0) })),
      reporter,
      signal,
    )
    return
  }
  const replayed = await replayedFiles(plan)
  if (!existsSync(directory)) return
  for (const { name, path } of await listFiles(directory, LETTER_FILES)) {
    for await (const rows of readWholeFile(path, LETTER_READING, name, replayed.get(name)))
      yield { ...rows, input: { id: name, partition: 0 }, behind: false }
  }
}
