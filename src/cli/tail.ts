import { Invalid } from '../common/errors.js'
import { printable } from '../common/text/printable.js'
import { suggest } from '../common/text/suggest.js'
import { loadPlan } from '../config/compile/compile.js'
import { wholeName } from '../config/plan/topic-patterns.js'
import { YamlFile } from '../config/yaml-file.js'
import { rangesOf, scan } from '../connectors/kafka/fetching/scan.js'
import { routedTopics } from '../connectors/kafka/source/patterns.js'
import { stringifyJson } from '../formats/json/stringify.js'
import { openRegistry } from '../formats/kinds.js'
import { eachRecord, fromListed } from '../formats/reading/unpack.js'
import { DEFAULT_SINK } from '../model/piece.js'
import type { RawRecord } from '../model/raw-record.js'
import { Monitor } from '../service/observability/monitor.js'
import { newestRecords } from '../tools/topics/newest.js'
import type { Shown } from '../tools/topics/reader.js'
import { readerFor, readingOfSink } from '../tools/topics/reader.js'
import { EXIT, printInTurn } from './exit.js'
import { refuseDirectory, withCluster } from './with-cluster.js'

interface Flags {
  records: number
  follow?: boolean
  source?: boolean
  sink?: string
  json?: boolean
}

function lineOf({ topic, partition, offset, timestamp, key, value, error }: Shown): string {
  const time = new Date(timestamp).toJSON() ?? String(timestamp)
  const parts = [
    time,
    `${topic}-${partition}@${offset}`,
    ...(key === null ? [] : [`key=${stringifyJson(key)}`]),
    stringifyJson(value),
  ]
  return [...parts, ...(error ? [`(${error})`] : [])].join('  ')
}

export async function tail(path: string, flags: Flags, stopping: AbortSignal): Promise<number> {
  const plan = await loadPlan(new YamlFile(path))
  const { source } = plan.settings
  const { sink: name = DEFAULT_SINK } = flags
  const sink = flags.source ? undefined : plan.sinks.find(each => each.name === name)
  if (plan.sinks.length === 0 && !flags.source)
    throw new Invalid('the pipeline has no sink. To see its input, add --source.')
  if (!sink && !flags.source)
    throw new Invalid(
      `the pipeline has no sink named "${name}". ${suggest(
        name,
        plan.sinks.map(each => each.name),
      )}`,
    )
  refuseDirectory(sink ?? source, sink ? 'the sink' : 'the source')
  const read = await readerFor(
    sink ? await readingOfSink(plan, sink) : plan.reading,
    (sink ?? source).keyFormat,
    await openRegistry(plan.registry),
  )
  const show = async (raw: RawRecord): Promise<boolean> => {
    const shown = await read(raw)
    return printInTurn(printable(flags.json ? stringifyJson(shown) : lineOf(shown)))
  }
  await withCluster(plan, stopping, async ({ plan, cluster, monitor, signal }) => {
    const routed = async (): Promise<string[]> =>
      (await routedTopics(cluster, plan)).filter(topic => wholeName(sink?.topicPattern ?? '').test(topic))
    const ofSink = async (): Promise<string[]> => (sink?.topic ? [sink.topic] : routed())
    const topics = sink ? await ofSink() : (plan.settings.source.topics ?? [])
    const ranges = await rangesOf(cluster, topics, 'earliest', 'stable')
    const newest = await newestRecords(cluster, ranges, flags.records, monitor, signal)
    if (newest.length === 0 && !flags.follow)
      monitor.info(`there are no committed records in ${topics.join(', ') || 'any topic that matches'}`)
    for (const record of newest) if (!(await show(fromListed(record)))) return
    if (!flags.follow) return
    const onward = ranges.map(range => ({ ...range, from: range.end, end: undefined }))
    // `--follow` waits out an outage, so it uses a monitor that does not fail fast.
    for await (const chunk of scan(cluster, onward, new Monitor(plan, monitor.logger), signal))
      for (const raw of eachRecord(chunk)) if (!(await show(raw))) return
  }).catch(error => (flags.follow && stopping.aborted ? undefined : Promise.reject(error)))
  return EXIT.ok
}
