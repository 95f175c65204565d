/** The changes that Millrace makes to topics. */

import { groupBy } from '../../../common/collections.js'
import { Outage } from '../../../common/errors.js'
import { sleep } from '../../../common/time/waiting.js'
import type { Cluster } from '../client/cluster.js'
import { check } from '../client/errors.js'
import { createPartitions, createTopics, deleteRecords, type Refused } from '../client/kafkajs.js'
import { byTopic, type TopicPartition } from '../client/partitions.js'

const [ALREADY_EXISTS, BAD_PARTITIONS, TOO_FEW_BROKERS, NOT_CONTROLLER] = [36, 37, 38, 41]
const DENIED = [29, 31]
/** The error codes for which a retry cannot help: a bad name, count or setting, or a policy of the cluster. */
const REFUSED = [17, BAD_PARTITIONS, 40, 42, 44]
/** How long brokers that are starting are waited for, before that is reported as an outage. */
const STARTING_MS = 10_000

export interface NewTopic {
  topic: string
  /** -1 means the cluster's default. */
  partitions: number
  settings: Record<string, string | number>
}

export interface Refusal {
  topic: string
  isDenied: boolean
  reason: string
}

function refusalsIn(cluster: Cluster, request: string, answers: Refused[]): Refusal[] {
  return answers.flatMap(({ topic, errorCode, errorMessage }) => {
    const isDenied = DENIED.includes(errorCode)
    if (isDenied || REFUSED.includes(errorCode))
      return [{ topic, isDenied, reason: isDenied ? 'access is denied' : (errorMessage ?? `error ${errorCode}`) }]
    if (errorCode === TOO_FEW_BROKERS)
      throw new Outage(`too few brokers are up for the replicas of the topic "${topic}" (${errorMessage})`)
    // With ZooKeeper only the controller takes such requests, so each broker is tried in turn.
    if (errorCode === NOT_CONTROLLER) cluster.rotate()
    if (errorCode !== ALREADY_EXISTS) check(errorCode, request, `the topic "${topic}"`)
    return []
  })
}

const askToCreate = async (cluster: Cluster, wanted: NewTopic[], validateOnly: boolean): Promise<Refused[]> => {
  const topics = wanted.map(({ topic, partitions, settings }) => ({
    topic,
    numPartitions: partitions,
    configEntries: Object.entries(settings).map(([name, value]) => ({ name, value: String(value) })),
  }))
  return (await cluster.askAny(createTopics, { topics, validateOnly })).topicErrors
}

/** Creates topics with the cluster's default replication. A topic that already exists is left as it is. */
export async function create(cluster: Cluster, wanted: NewTopic[], signal: AbortSignal): Promise<Refusal[]> {
  if (wanted.length === 0) return []
  for (const until = performance.now() + STARTING_MS; ; await sleep(500, signal)) {
    const answers = await askToCreate(cluster, wanted, false)
    if (performance.now() > until || answers.every(each => each.errorCode !== TOO_FEW_BROKERS))
      return refusalsIn(cluster, 'CreateTopics', answers)
  }
}

/** Whether the cluster would create the topic. */
export const wouldCreate = async (cluster: Cluster, wanted: NewTopic): Promise<boolean> =>
  refusalsIn(cluster, 'CreateTopics', await askToCreate(cluster, [wanted], true)).length === 0

/** Adds partitions to a topic. Another replica may have added them first. */
export async function grow(cluster: Cluster, topic: string, count: number): Promise<Refusal[]> {
  const { topicErrors } = await cluster.askAny(createPartitions, { topicPartitions: [{ topic, count }] })
  return refusalsIn(
    cluster,
    'CreatePartitions',
    topicErrors.filter(each => each.errorCode !== BAD_PARTITIONS),
  )
}

/** Deletes each partition's records before an offset. */
export async function purge(cluster: Cluster, ends: (TopicPartition & { offset: number })[]): Promise<void> {
  for (const [leader, own] of groupBy(ends, each => cluster.leaderOf(each))) {
    if (!leader) throw new Outage('a partition has no leader')
    const topics = byTopic(own).map(([topic, partitions]) => ({ topic, partitions }))
    for (const { topic, partitions } of (await cluster.send(leader, 'admin', deleteRecords, { topics })).topics)
      for (const { errorCode } of partitions) check(errorCode, 'DeleteRecords', `the topic "${topic}" (Delete)`)
  }
}
