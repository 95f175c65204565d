/** A group's committed offsets. */

import { Outage } from '../../../common/errors.js'
import { Backoff, sleep } from '../../../common/time/waiting.js'
import type { Reporter } from '../../../model/ports.js'
import { type Cluster, type Coordinator, nameOf } from '../client/cluster.js'
import { CODE, check } from '../client/errors.js'
import { idOf, type TopicPartition } from '../client/partitions.js'
import { type Answer, type GroupOffset, offsetFetch } from '../client/requests.js'
import { readMetadata, type StoredOffset } from './offset-metadata.js'

const REPORT_MS = 1000

/** How many partitions a topic had when the group began to read it. Infinite if no stored offset of the topic has that count. */
export const firstCountOf = (cluster: Cluster, topic: string, stored: Map<string, StoredOffset>): number =>
  Math.min(...cluster.partitionsOf(topic).map(each => stored.get(idOf(each))?.partitions ?? Number.POSITIVE_INFINITY))

function ask(
  cluster: Cluster,
  groupId: string,
  partitions: TopicPartition[] | null,
  signal: AbortSignal,
): Promise<Answer<GroupOffset>[]> {
  const coordinator: Coordinator = { kind: 'group', key: groupId }
  return cluster.atCoordinator(
    coordinator,
    async address => {
      const reply = await cluster.send(address, 'control', offsetFetch, { groupId, partitions })
      check(reply.errorCode, 'OffsetFetch', nameOf(coordinator))
      for (const { errorCode, topic } of reply.partitions)
        if (errorCode !== CODE.unstableOffsets) check(errorCode, 'OffsetFetch', `the topic "${topic}"`)
      if (reply.partitions.length < (partitions?.length ?? 0)) throw new Outage('OffsetFetch left out a partition')
      return reply.partitions
    },
    signal,
  )
}

/** Every offset that the group has committed, on any topic. It waits for no transaction. */
export async function allOffsets(
  cluster: Cluster,
  groupId: string,
  signal: AbortSignal,
): Promise<(TopicPartition & StoredOffset)[]> {
  const answers = await ask(cluster, groupId, null, signal)
  return answers
    .filter(answer => answer.offset >= 0)
    .map(answer => ({ topic: answer.topic, partition: answer.partition, ...readMetadata(answer) }))
}

/** What is known now: the offsets that are settled, by partition id, and the partitions that a transaction has yet to decide. */
export async function peekOffsets(
  cluster: Cluster,
  groupId: string,
  partitions: TopicPartition[],
  signal: AbortSignal,
): Promise<{ stored: Map<string, StoredOffset>; pending: TopicPartition[] }> {
  const answers = partitions.length === 0 ? [] : await ask(cluster, groupId, partitions, signal)
  const settled = answers.filter(answer => answer.errorCode === 0)
  const stored = new Map(
    settled.filter(answer => answer.offset >= 0).map(answer => [idOf(answer), readMetadata(answer)]),
  )
  return { stored, pending: answers.filter(answer => answer.errorCode !== 0) }
}

/** The group's offsets, once no open transaction holds them. A partition that the group has no offset for is left out. */
export async function stableOffsets(
  cluster: Cluster,
  groupId: string,
  partitions: TopicPartition[],
  reporter: Pick<Reporter, 'info'>,
  signal: AbortSignal,
): Promise<Map<string, StoredOffset>> {
  let reportAt = performance.now() + REPORT_MS
  const all = new Map<string, StoredOffset>()
  let left = partitions
  // Running replicas never have all their offsets stable at once, so a partition is asked for only until it has been stable once.
  for (const backoff = new Backoff(5, 200); ; await sleep(backoff.nextMs(), signal)) {
    const { stored, pending } = await peekOffsets(cluster, groupId, left, signal)
    for (const [id, offset] of stored) all.set(id, offset)
    if (pending.length === 0) return all
    left = pending
    if (performance.now() < reportAt) continue
    reportAt = Number.POSITIVE_INFINITY
    reporter.info(`waiting for a transaction that holds offsets of the group "${groupId}" to end or time out`)
  }
}
