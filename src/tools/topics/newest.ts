import type { Cluster } from '../../connectors/kafka/client/cluster.js'
import { idOf } from '../../connectors/kafka/client/partitions.js'
import type { BoundedRange } from '../../connectors/kafka/fetching/scan.js'
import { scan } from '../../connectors/kafka/fetching/scan.js'
import { eachRecord } from '../../formats/reading/unpack.js'
import { readExactHeaders } from '../../formats/record-batch/headers.js'
import type { ListedRecord } from '../../model/listed-record.js'
import { detached } from '../../model/listed-record.js'
import type { Reporter } from '../../model/ports.js'
import type { RawRecord } from '../../model/raw-record.js'
import { keyOf, payloadOf } from '../../model/raw-record.js'

/** A copy of a record that does not need the buffer that the record came in. */
export function listedOf(raw: RawRecord): ListedRecord {
  const { offset, source, place, timestamp, broken } = raw
  const contents = detached({ key: keyOf(raw), value: payloadOf(raw), headers: readExactHeaders(raw) })
  return { offset, source, place, timestamp, broken, ...contents }
}

/**
 * The last committed records of some partitions, oldest first. Markers, aborted records and compaction leave gaps in
 * offsets, so it looks further and further back until it has enough. Each partition's records keep their order.
 */
export async function newestRecords(
  cluster: Cluster,
  ranges: BoundedRange[],
  count: number,
  reporter: Reporter,
  signal: AbortSignal,
): Promise<ListedRecord[]> {
  const kept = new Map(ranges.map(range => [idOf(range), [] as ListedRecord[]]))
  for (let left = ranges, reach = 2 * count; left.length > 0; reach *= 4) {
    const round = left.map(range => ({ ...range, from: Math.max(range.from, range.end - reach) }))
    const found = new Map(round.map(range => [idOf(range), [] as ListedRecord[]]))
    for await (const chunk of scan(cluster, round, reporter, signal)) {
      const own = found.get(chunk.input.id) as ListedRecord[]
      for (const raw of eachRecord(chunk)) own.push(listedOf(raw))
      own.splice(0, own.length - count)
    }
    for (const [id, earlier] of found) kept.set(id, earlier.concat(kept.get(id) ?? []).slice(-count))
    left = left
      .map((range, index) => ({ ...range, end: round[index].from }))
      .filter(range => range.end > range.from && (kept.get(idOf(range)) ?? []).length < count)
  }
  const newest: ListedRecord[] = []
  const lastTime = (records: ListedRecord[]): number => records.at(-1)?.timestamp ?? Number.NEGATIVE_INFINITY
  while (newest.length < count) {
    const record = [...kept.values()].reduce((best, each) => (lastTime(each) >= lastTime(best) ? each : best), []).pop()
    if (!record) break
    newest.push(record)
  }
  return newest.reverse()
}
