import { Fatal, Invalid } from '../../../common/errors.js'
import { MIB } from '../../../common/limits.js'
import { Notifier } from '../../../common/time/waiting.js'
import type { Chunk } from '../../../model/chunk.js'
import type { Reporter } from '../../../model/ports.js'
import { confirmOutOfRange, countPartitions, offsetsAt } from '../admin/topics.js'
import type { Cluster } from '../client/cluster.js'
import type { TopicPartition } from '../client/partitions.js'
import { Fetcher, inputOf } from './fetcher.js'

const CHUNKS_AHEAD = 2

/** With no `end`, the partition is followed for ever. `topicId` defaults to the id that the cluster has for the topic now. */
export type Range = TopicPartition & { from: number; end?: number; topicId?: string }
export type BoundedRange = Range & { end: number }

/**
 * Reads ranges of committed records outside any group, skipping what retention has removed. Throws when the signal
 * aborts, and throws TopicReplaced if a topic is deleted and created again.
 */
export async function* scan(
  cluster: Cluster,
  ranges: Range[],
  reporter: Pick<Reporter, 'trouble' | 'recovered'>,
  signal: AbortSignal,
): AsyncGenerator<Chunk> {
  const over = new AbortController()
  const notifier = new Notifier()
  const notify = (): void => notifier.notify()
  const chunks: Chunk[] = []
  const ends = new Map(
    ranges.map(range => [inputOf(range).id, { ...range, end: range.end ?? Number.POSITIVE_INFINITY }]),
  )
  let failure: Error | undefined
  const fetcher = new Fetcher(
    cluster,
    {
      wants: () => chunks.length < CHUNKS_AHEAD,
      roomBytes: () => CHUNKS_AHEAD * MIB,
      changed: () => notifier.wait(),
      push: chunk => chunks.push(chunk) && notify(),
      async outOfRange(input, offset) {
        const { earliest } = await confirmOutOfRange(cluster, input, offset)
        if (earliest > offset) return earliest
        throw new Fatal(
          `${input.id} no longer reaches offset ${offset}. The topic may have been deleted and created again.`,
        )
      },
      fail(error) {
        failure = error
        notify()
      },
    },
    reporter,
    over.signal,
  )
  signal.addEventListener('abort', notify)
  try {
    for (const [id, range] of ends) {
      if (range.from < range.end) fetcher.read(inputOf(range), range.from, range.end, range.topicId)
      else ends.delete(id)
    }
    while (ends.size > 0) {
      signal.throwIfAborted()
      if (failure) throw failure
      const chunk = chunks.shift()
      if (!chunk) {
        await notifier.wait()
        continue
      }
      notify()
      if (chunk.to >= (ends.get(chunk.input.id)?.end ?? 0)) ends.delete(chunk.input.id)
      yield chunk
    }
  } finally {
    signal.removeEventListener('abort', notify)
    over.abort()
    notify()
  }
}

/** A range for each partition of the topics, from `start` to the partition's present end. */
export async function rangesOf(
  cluster: Cluster,
  topics: string[],
  start: 'earliest' | number,
  end: 'latest' | 'stable',
): Promise<BoundedRange[]> {
  await cluster.refresh(topics)
  const missing = topics.map(topic => countPartitions(cluster, topic)).filter(count => typeof count === 'string')
  if (missing.length > 0) throw new Invalid(missing.map(message => ({ message })))
  const partitions = topics.flatMap(topic =>
    cluster.partitionsOf(topic).map(each => ({ ...each, topicId: cluster.topicIdOf(topic) })),
  )
  const [starts, ends] = [await offsetsAt(cluster, partitions, start), await offsetsAt(cluster, partitions, end)]
  return partitions.map(each => ({
    ...each,
    from: starts.get(inputOf(each).id) as number,
    end: ends.get(inputOf(each).id) as number,
  }))
}
