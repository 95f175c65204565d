import { existsSync } from 'node:fs'
import type { Plan } from '../compile/plan.js'
import { fromRecord } from '../dead-letters/as-headers.js'
import { fromLine } from '../dead-letters/as-json.js'
import { LETTER_VERSION, type Letter } from '../dead-letters/letter.js'
import { type FileEntry, readCheckpoint } from '../files/checkpoint.js'
import { listFiles } from '../files/listing.js'
import { readWholeFile } from '../files/reading/file-reader.js'
import type { Reading } from '../formats/formats.js'
import type { Cluster } from '../kafka/client/cluster.js'
import { stableOffsets } from '../kafka/offsets.js'
import { idOf } from '../kafka/partitions.js'
import { rangesOf, scan } from '../kafka/scan.js'
import { type Chunk, payloadOf, type RawRecord } from '../model/chunk.js'
import { Fatal } from '../model/errors.js'
import type { Reporter } from '../model/ports.js'
import { unlessAborted } from '../model/waiting.js'
import { checkpointOf, replayCheckpointOf, replayGroupOf } from '../run/names.js'

export const LETTER_FILES = '*.jsonl'

export const LETTER_READING: Reading = {
  format: 'json',
  jsonLayout: 'lines',
  csv: { types: {}, decimalMark: '.' },
  onTopic: false,
}

export interface LetterFilter {
  code?: string
  step?: string
  sinceMs?: number
  untilMs?: number
}

export const matches = (
  letter: Letter,
  { code = letter.code, step = letter.step, sinceMs = 0, untilMs = Number.POSITIVE_INFINITY }: LetterFilter,
): boolean => letter.code === code && letter.step === step && letter.time >= sinceMs && letter.time < untilMs

/** The letter that a stored record holds, if it is one of this pipeline's. */
export function ownLetter(raw: RawRecord, { settings }: Plan, reporter: Reporter): Letter | undefined {
  const letter = 'file' in raw.source ? fromLine(String(payloadOf(raw))) : fromRecord(raw)
  if (!letter) reporter.warn('some records among the dead letters are not dead letters, and are passed over')
  if (letter?.pipeline !== settings.name) return undefined
  if (letter.version > LETTER_VERSION)
    throw new Fatal('a later release of Millrace wrote some of the dead letters. Use that release.')
  return letter
}

/** How far each dead-letter file has been replayed. That is kept with the tables if there are any, and otherwise apart. */
export async function replayedFiles(plan: Plan): Promise<Map<string, FileEntry>> {
  const ledgers = await Promise.all([checkpointOf(plan), replayCheckpointOf(plan)].map(readCheckpoint))
  return new Map(ledgers.flatMap(ledger => [...(ledger?.replayed ?? [])]).sort((a, b) => a[1].records - b[1].records))
}

/** The stored letters that no replay has taken yet. Reading them changes nothing. */
export async function* waitingLetters(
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
  for (const { name, path } of existsSync(directory) ? await listFiles(directory, LETTER_FILES) : []) {
    for await (const rows of readWholeFile(path, LETTER_READING, name, replayed.get(name)))
      yield { ...rows, lane: { id: name, partition: 0 }, share: 0, behind: false }
  }
}
