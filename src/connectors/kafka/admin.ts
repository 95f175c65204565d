/** The changes that Millrace makes to topics. */

import { Outage } from '../../common/errors.js'
import type { Cluster } from './client/cluster.js'
import { check } from './client/errors.js'
import { createPartitions, createTopics, deleteRecords } from './client/kafkajs.js'
import { byTopic, groupBy, type TopicPartition } from './partitions.js'

const [ALREADY_EXISTS, BAD_PARTITIONS, NOT_CONTROLLER] = [36, 37, 41]
const DENIED = [29, 31]
/** Asking again cannot help: a bad name, count, replication or setting, or a policy of the cluster's. */
const REFUSED = [17, BAD_PARTITIONS, 38, 40, 42, 44]

export interface NewTopic {
  topic: string
  /** -1 leaves it to the cluster. */
  partitions: number
  settings: Record<string, string | number>
}

export interface Refusal {
  topic: string
  isDenied: boolean
  reason: string
}

function refusalsIn(
  cluster: Cluster,
  request: string,
  answers: { topic: string; errorCode: number; errorMessage: string | null }[],
): Refusal[] {
  return answers.flatMap(({ topic, errorCode, errorMessage }) => {
    const isDenied = DENIED.includes(errorCode)
    if (isDenied || REFUSED.includes(errorCode))
      return [{ topic, isDenied, reason: isDenied ? 'access is denied' : (errorMessage ?? `error ${errorCode}`) }]
    // With ZooKeeper only the controller takes such requests, so each broker is tried in turn.
    if (errorCode === NOT_CONTROLLER) cluster.rotate()
    if (errorCode !== ALREADY_EXISTS) check(errorCode, request, `the topic "${topic}"`)
    return []
  })
}

/** With the cluster's own replication. One that exists already is left as it is. */
export async function create(cluster: Cluster, wanted: NewTopic[]): Promise<Refusal[]> {
  if (wanted.length === 0) return []
  const topics = wanted.map(({ topic, partitions, settings }) => ({
    topic,
    numPartitions: partitions,
    configEntries: Object.entries(settings).map(([name, value]) => ({ name, value: String(value) })),
  }))
  return refusalsIn(cluster, 'CreateTopics', (await cluster.askAny(createTopics, { topics })).topicErrors)
}

/** Another replica may have done it first. */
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
