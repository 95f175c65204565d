/** What a member tells its group when it joins, and which other members it cannot work beside. */

import { groupBy } from '../../../common/collections.js'
import { isRepartitionOf } from '../../../config/plan/plan.js'
import { assigner, type DescribedGroup } from '../client/kafkajs.js'
import type { TopicPartition } from '../client/partitions.js'

/** It travels as JSON, in a subscription's user data. */
export interface Introduction {
  /** What it had in `generation`. Both are unset for a member that has had nothing yet. */
  owned?: TopicPartition[]
  generation?: number
  /** Whether partition N of every topic must go to one member. It is done if any member needs it. */
  together?: boolean
  /** A digest of its steps that have state. Earlier releases give none. */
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
 * Whether an assignment is one that a leader could have made for this member now. `counts` are the leader's partition counts,
 * and `countOf` gives the present ones.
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
 * Whether a member must keep out of a stable group. One replica would send records that another's steps take differently, or
 * never read. So of two whose stages differ, the one that has worked in the group more lately stays. An earlier release would
 * never give way, and its stages show only in the internal topics that it reads.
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
