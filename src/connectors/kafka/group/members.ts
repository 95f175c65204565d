/** What a member tells its group when it joins, and which other members it cannot work beside. */

import { groupBy } from '../../../common/collections.js'
import { isRepartitionOf } from '../../../config/plan/plan.js'
import { assigner, type DescribedGroup } from '../client/kafkajs.js'
import type { TopicPartition } from '../client/partitions.js'

/** An introduction travels as JSON, in a subscription's user data. */
export interface Introduction {
  /** The partitions that the member owned in `generation`. Both fields are unset until the member has had an assignment. */
  owned?: TopicPartition[]
  generation?: number
  /** Whether partition N of every topic must go to one member. The leader assigns that way if any member asks for it. */
  together?: boolean
  /** A digest of the member's steps that have state. Earlier releases send no digest. */
  stages?: string
}

export type Member = Introduction & { topics: string[] }

export function userDataOf<T>(message: { userData: Buffer | null } | null): Partial<T> {
  try {
    return JSON.parse(String(message?.userData)) ?? {}
  } catch {
    return {}
  }
}

export function memberOf(metadata: Buffer): Member {
  const said = assigner.MemberMetadata.decode(metadata)
  return { ...userDataOf<Introduction>(said), topics: said?.topics ?? [] }
}

/**
 * Whether a leader could have made this assignment for this member now. `counts` are the partition counts that the leader saw,
 * and `countOf` gives a topic's present count.
 */
export function suits(
  { topics, together }: Member,
  { partitions, counts }: { partitions: TopicPartition[]; counts: Map<string, number> },
  countOf: (topic: string) => number,
): boolean {
  if (counts.size !== new Set(topics).size || topics.some(topic => counts.get(topic) !== countOf(topic))) return false
  const sizes = [...counts.values()]
  const isWhole = ([partition, own]: [number, TopicPartition[]]): boolean =>
    own.length === sizes.filter(count => partition < count).length
  return !together || [...groupBy(partitions, each => each.partition)].every(isWhole)
}

/**
 * Whether a member must keep out of a stable group. If two replicas' stages differ, one replica would send records that the
 * other's steps treat differently, or never read. So the replica that has worked in the group more recently stays. A replica of
 * an earlier release never gives way and sends no digest, so it is compared by the internal topics that it reads.
 */
export function mustGiveWay(own: Member, others: DescribedGroup['members'], groupId: string): boolean {
  const internalOf = ({ topics }: Member): string => topics.filter(topic => isRepartitionOf(groupId, topic)).join()
  return others.some(({ memberMetadata }) => {
    const other = memberOf(memberMetadata)
    if (other.stages === undefined) return internalOf(other) !== internalOf(own)
    const seniority = (other.generation ?? -1) - (own.generation ?? -1)
    return other.stages !== own.stages && (seniority > 0 || (seniority === 0 && other.stages < (own.stages as string)))
  })
}
