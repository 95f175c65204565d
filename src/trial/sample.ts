import { formatOfFile } from '../compile/compile.js'
import type { Plan } from '../compile/plan.js'
import { isTime } from '../config/schema.js'
import { eachRecord } from '../engine/unpack.js'
import { listFiles, noMatch } from '../files/listing.js'
import { readWholeFile } from '../files/reading/file-reader.js'
import { Cluster } from '../kafka/client/cluster.js'
import { rangesOf, scan } from '../kafka/scan.js'
import type { Chunk } from '../model/chunk.js'
import { Outage } from '../model/errors.js'
import type { Reporter } from '../model/ports.js'
import { unlessAborted } from '../model/waiting.js'
import { outputDirectories } from '../run/names.js'
import { withoutInputSchemas } from './trial.js'

const NO_ANSWER = 'Kafka did not answer in time. Check kafka.brokers or KAFKA_BROKERS, or raise --timeout.'

/** The plan for reading a file of the user's own, in the format that its extension names, in place of the source. */
export function withInputFile(plan: Plan, path: string): Plan {
  const { reading } = plan
  const named = formatOfFile(path)
  const format = (reading.module && named === 'text') || named === undefined ? reading.format : named
  const module = format === reading.format ? reading.module : undefined
  return {
    ...(format === 'avro' ? plan : withoutInputSchemas(plan)),
    reading: { ...reading, format, module, onTopic: false },
  }
}

async function* fromFiles(plan: Plan, inputFile: string | undefined, reporter: Reporter): AsyncGenerator<Chunk> {
  const { directory = '', pattern } = plan.settings.source
  const files = inputFile
    ? [{ path: inputFile, name: undefined }]
    : await listFiles(directory, pattern, [...outputDirectories(plan).keys()])
  if (files.length === 0) reporter.warn(noMatch(pattern))
  for (const { path, name } of files) {
    for await (const rows of readWholeFile(path, plan.reading, name))
      yield { ...rows, lane: { id: path, partition: 0 }, share: 0, behind: false }
  }
}

/** From `source.start`. With `latest` there is nothing yet, so it waits for what comes. */
async function* fromTopics({ settings }: Plan, reporter: Reporter, signal: AbortSignal): AsyncGenerator<Chunk> {
  const { topics = [], start } = settings.source
  const cluster = new Cluster(settings.kafka)
  try {
    const ranges = await unlessAborted(
      rangesOf(cluster, topics, isTime(start) ? Date.parse(start) : 'earliest', 'stable'),
      signal,
    ).catch(error => {
      throw error === signal.reason ? new Outage(NO_ANSWER) : error
    })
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

/** The first records of the source, or as many as have come when `patience` aborts. It joins no group. */
export async function sample(
  plan: Plan,
  count: number,
  inputFile: string | undefined,
  reporter: Reporter,
  patience: AbortSignal,
): Promise<Chunk[]> {
  const chunks: Chunk[] = []
  let left = count
  try {
    for await (const chunk of plan.reading.onTopic
      ? fromTopics(plan, reporter, patience)
      : fromFiles(plan, inputFile, reporter)) {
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
