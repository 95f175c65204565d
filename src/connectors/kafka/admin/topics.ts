/** Questions about topics: their offsets and their settings. */

import { groupBy } from '../../../common/collections.js'
import { Invalid, Outage } from '../../../common/errors.js'
import { sleep } from '../../../common/time/waiting.js'
import type { TopicLimits } from '../../../model/piece.js'
import type { Cluster } from '../client/cluster.js'
import { CODE, check, hasCode } from '../client/errors.js'
import { describeConfigs, listOffsets } from '../client/kafkajs.js'
import { byTopic, idOf, type TopicPartition } from '../client/partitions.js'

const TRIES = 8

/** `latest` is the high watermark, and `stable` the first offset of the oldest open transaction if that is lower. */
type OffsetSpec = 'earliest' | 'latest' | 'stable' | number

async function askLeaders(
  cluster: Cluster,
  partitions: TopicPartition[],
  spec: OffsetSpec,
): Promise<Map<string, number>> {
  const timestamp = typeof spec === 'number' ? spec : { earliest: -2, latest: -1, stable: -1 }[spec]
  const offsets = new Map<string, number>()
  for (const [leader, own] of groupBy(partitions, each => cluster.leaderOf(each))) {
    if (!leader) throw new Outage(`${idOf(own[0])} has no leader`)
    const topics = byTopic(own).map(([topic, items]) => ({
      topic,
      partitions: items.map(({ partition }) => ({ partition, timestamp })),
    }))
    const { responses } = await cluster.send(leader, 'control', listOffsets, {
      replicaId: -1,
      isolationLevel: spec === 'stable' ? 1 : 0,
      topics,
    })
    for (const { topic, partitions: answers } of responses) {
      for (const { partition, errorCode, offset } of answers) {
        check(errorCode, 'ListOffsets', `the topic "${topic}"`)
        offsets.set(idOf({ topic, partition }), Number(offset))
      }
    }
  }
  if (offsets.size < partitions.length) throw new Outage('ListOffsets left out a partition')
  return offsets
}

/** Each partition's offset, by partition id. A time gives the first record at or after that time, or else the partition's end. */
export async function offsetsAt(
  cluster: Cluster,
  partitions: TopicPartition[],
  spec: OffsetSpec,
): Promise<Map<string, number>> {
  // The ends are fetched first, so that a record written between the two requests is not skipped.
  const ends = typeof spec === 'number' ? await offsetsAt(cluster, partitions, 'latest') : undefined
  for (let tries = 1; ; tries++) {
    try {
      const offsets = await askLeaders(cluster, partitions, spec)
      for (const [id, offset] of offsets) if (offset < 0 && ends) offsets.set(id, ends.get(id) as number)
      return offsets
    } catch (error) {
      if (!(error instanceof Outage) || tries === TRIES) throw error
      await sleep(25 * tries)
      await cluster.refresh()
    }
  }
}

/** A partition's first offset, and its high watermark. */
export type OffsetRange = [first: number, end: number]

/** By partition id. */
export async function offsetRangesOf(
  cluster: Cluster,
  partitions: TopicPartition[],
): Promise<Map<string, OffsetRange>> {
  const [firsts, ends] = await Promise.all([
    offsetsAt(cluster, partitions, 'earliest'),
    offsetsAt(cluster, partitions, 'latest'),
  ])
  return new Map(Array.from(firsts, ([id, first]) => [id, [first, ends.get(id) as number]]))
}

/**
 * A partition's first offset and high watermark, after a fetch has called `offset` out of range. Throws an Outage if `offset` is
 * in range after all, which means that the leader was not ready.
 */
export async function confirmOutOfRange(
  cluster: Cluster,
  partition: TopicPartition,
  offset: number,
): Promise<{ earliest: number; latest: number }> {
  await cluster.refreshFromAll()
  const [earliest, latest] = (await offsetRangesOf(cluster, [partition])).get(idOf(partition)) as OffsetRange
  if (offset >= earliest && offset <= latest) throw new Outage('its leader was not ready')
  return { earliest, latest }
}

/** A topic's partition count, or why it has none. */
export function countPartitions(cluster: Cluster, topic: string): number | string {
  try {
    return cluster.partitionsOf(topic).length
  } catch (error) {
    if (hasCode(error, CODE.unknownTopic))
      return `the topic "${topic}" does not exist. To create it, run millrace topics FILE --create.`
    if (error instanceof Invalid) return error.message
    throw error
  }
}

export type TopicSettings = Map<string, string>

/** Each topic's settings. With `mayLack`, a topic that is missing or denied is left out, and is not an error. */
export async function settingsOf(
  cluster: Cluster,
  topics: string[],
  mayLack = false,
): Promise<Map<string, TopicSettings>> {
  if (topics.length === 0) return new Map()
  const resources = [...new Set(topics)].map(name => ({ type: 2 as const, name, configNames: [] }))
  const reply = await cluster.askAny(describeConfigs, { resources, includeSynonyms: false })
  return new Map(
    reply.resources
      .filter(each => !mayLack || each.errorCode === 0)
      .map(({ resourceName, errorCode, configEntries }) => {
        check(errorCode, 'DescribeConfigs', `the settings of the topic "${resourceName}" (DescribeConfigs)`)
        return [resourceName, new Map(configEntries.map(entry => [entry.configName, entry.configValue ?? '']))]
      }),
  )
}

export const isCompacted = (settings: TopicSettings): boolean =>
  settings.get('cleanup.policy')?.includes('compact') ?? false

export function limitsOf(settings: TopicSettings, partitions: number): TopicLimits {
  const number = (name: string): number => Number(settings.get(name) || Number.POSITIVE_INFINITY)
  const brokerStamps = settings.get('message.timestamp.type') === 'LogAppendTime'
  const window = (side: string): number =>
    brokerStamps
      ? Number.POSITIVE_INFINITY
      : Math.min(number(`message.timestamp.${side}.max.ms`), number('message.timestamp.difference.max.ms'))
  const sizeSetting = number('segment.bytes') < number('max.message.bytes') ? 'segment.bytes' : 'max.message.bytes'
  const maxBytes = number(sizeSetting)
  // A broker that compresses again checks the size again, and bytes that do not compress grow a little.
  const codec = settings.get('compression.type') ?? 'producer'
  const recompresses = !['producer', 'uncompressed'].includes(codec)
  const expires = settings.get('cleanup.policy')?.includes('delete')
  return {
    partitions,
    maxBatchBytes: recompresses ? Math.floor(maxBytes * 0.99) - 64 : maxBytes,
    sizeSetting,
    codec,
    compacted: isCompacted(settings),
    // A record ages on its way to the broker.
    maxPastMs: window('before') - Math.min(window('before') / 10, 30_000),
    maxFutureMs: window('after'),
    tombstoneMs: Number(settings.get('delete.retention.ms')) || 0,
    retentionMs: expires && !brokerStamps && number('retention.ms') >= 0 ? number('retention.ms') : undefined,
  }
}

/** 0 for a topic that does not exist. */
export const partitionCount = (cluster: Cluster, topic: string): number => Number(countPartitions(cluster, topic)) || 0
