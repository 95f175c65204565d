import { relative, sep } from 'node:path'
import { Invalid, Outage } from '../../common/errors.js'
import { unlessAborted } from '../../common/time/waiting.js'
import { inputTopicsOf, type Plan, sourceOf, sourceStagesOf } from '../../config/plan/plan.js'
import type { Stage } from '../../config/plan/stage.js'
import { isTime } from '../../config/schema.js'
import { listFiles, noMatch } from '../../connectors/files/listing.js'
import { Cluster } from '../../connectors/kafka/client/cluster.js'
import { rangesOf, scan } from '../../connectors/kafka/fetching/scan.js'
import { matchTopics, unmatchedPatterns } from '../../connectors/kafka/source/patterns.js'
import { formatNamed, formatOfFile } from '../../formats/kinds.js'
import { readWholeFile } from '../../formats/reading/file-reader.js'
import { eachRecord } from '../../formats/reading/unpack.js'
import type { Chunk } from '../../model/chunk.js'
import { emptyChunk } from '../../model/chunk.js'
import type { Reporter } from '../../model/ports.js'
import { outputDirectories } from '../../service/wiring/names.js'
import { newestRecords } from '../topics/newest.js'
import { withoutInputSchemas } from './dry-run.js'

export interface Sampling {
  records: number
  /** A file to read in place of the main source. */
  input?: string
  /** Take a topic's newest records, and not its first records. */
  latest?: boolean
  /** How long to wait for a topic's records, in milliseconds. */
  timeout: number
}

const NO_ANSWER = 'Kafka did not answer in time. Check kafka.brokers or KAFKA_BROKERS, or raise --timeout.'

/** The plan for reading a file of the user's own, in the format that its extension names, in place of the source. */
export function withInputFile(plan: Plan, path: string): Plan {
  const { reading } = plan
  const named = formatOfFile(path)
  const format = (reading.module && named === 'text') || named === undefined ? reading.format : named
  const module = format === reading.format ? reading.module : undefined
  return {
    ...(formatNamed(format).schemas || formatNamed(format).givesSchemas ? plan : withoutInputSchemas(plan)),
    reading: { ...reading, format, module, onTopic: false },
  }
}

/** A file inside the source directory is named as the source would name it, since its folders' names may hold columns. */
function nameBelow(directory: string, path: string): string | undefined {
  const parts = relative(directory, path).split(sep)
  return directory && parts[0] !== '..' ? parts.join('/') : undefined
}

async function* fromFiles(
  plan: Plan,
  stage: Stage,
  inputFile: string | undefined,
  reporter: Reporter,
): AsyncGenerator<Chunk> {
  const { directory = '', pattern, reading } = sourceOf(plan, stage)
  const files = inputFile
    ? [{ path: inputFile, name: nameBelow(directory, inputFile) }]
    : await listFiles(directory, pattern, outputDirectories(plan))
  if (files.length === 0) reporter.warn(noMatch(pattern))
  for (const { path, name } of files) {
    for await (const rows of readWholeFile(path, reading, name))
      yield { ...rows, input: { id: stage.name, partition: 0 }, behind: false }
  }
}

/** Reads from `source.start`, or the newest records with `--latest`. With `start: latest` it waits for new records. */
async function* fromTopics(
  plan: Plan,
  stage: Stage,
  { records, latest }: Sampling,
  reporter: Reporter,
  signal: AbortSignal,
): AsyncGenerator<Chunk> {
  const { start } = sourceOf(plan, stage)
  const cluster = new Cluster(plan.settings.kafka)
  const findRanges = async (): ReturnType<typeof rangesOf> => {
    const matched = await matchTopics(cluster, plan)
    if (unmatchedPatterns(matched).length > 0) throw new Invalid(unmatchedPatterns(matched))
    return rangesOf(
      cluster,
      inputTopicsOf(matched, stage),
      isTime(start) && !latest ? Date.parse(start) : 'earliest',
      'stable',
    )
  }
  try {
    const ranges = await unlessAborted(findRanges(), signal).catch(error => {
      throw error === signal.reason ? new Outage(NO_ANSWER) : error
    })
    if (latest) {
      const newest = (await newestRecords(cluster, ranges, records, reporter, signal)).map((record, offset) => ({
        ...record,
        offset,
      }))
      yield {
        ...emptyChunk({ id: stage.name, partition: 0 }, 0),
        to: newest.length,
        framing: { kind: 'list', records: newest },
      }
      return
    }
    yield* scan(
      cluster,
      start === 'latest' ? ranges.map(range => ({ ...range, from: range.end, end: undefined })) : ranges,
      reporter,
      signal,
    )
  } finally {
    cluster.close()
  }
}

/** Some records of each source, or as many as come in time. It joins no group. */
export async function sample(
  plan: Plan,
  sampling: Sampling,
  reporter: Reporter,
  stopping: AbortSignal,
): Promise<Chunk[]> {
  if (sampling.latest && !plan.reading.onTopic) throw new Invalid('--latest applies only to topics')
  const patience = new AbortController()
  const giveUp = (): void => patience.abort()
  const timer = setTimeout(giveUp, sampling.timeout)
  stopping.addEventListener('abort', giveUp)
  const samples = sourceStagesOf(plan).map(stage => sampleOne(plan, stage, sampling, reporter, patience.signal))
  return (await Promise.all(samples).finally(() => clearTimeout(timer))).flat()
}

async function sampleOne(
  plan: Plan,
  stage: Stage,
  sampling: Sampling,
  reporter: Reporter,
  patience: AbortSignal,
): Promise<Chunk[]> {
  const { records: count } = sampling
  const inputFile = stage.index === 0 ? sampling.input : undefined
  const chunks: Chunk[] = []
  let left = count
  try {
    for await (const chunk of sourceOf(plan, stage).reading.onTopic
      ? fromTopics(plan, stage, sampling, reporter, patience)
      : fromFiles(plan, stage, inputFile, reporter)) {
      let to = chunk.from
      for (const { offset } of eachRecord(chunk)) {
        to = offset + 1
        if (--left === 0) break
      }
      const { framing } = chunk
      if (to > chunk.from)
        chunks.push({
          ...chunk,
          to,
          state: { stage: stage.index, partition: 0 },
          framing:
            framing.kind === 'file' ? { ...framing, rows: framing.rows.slice(0, 3 * (to - chunk.from)) } : framing,
        })
      if (left === 0) break
    }
  } catch (error) {
    if (error !== patience.reason) throw error
    reporter.warn(`only ${count - left} of ${count} records came in time. --timeout waits longer.`)
  }
  return chunks
}
