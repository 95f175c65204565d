import { idOf, type TopicPartition } from '../client/partitions.js'

export interface Subscription {
  memberId: string
  topics: string[]
  /** The partitions that the member owned in `generation`. */
  owned: TopicPartition[]
  generation: number
}

/**
 * Spreads partitions evenly, and moves as few as it can. With `together`, partition N of every topic goes to the same
 * member, as tables need.
 */
export function assign(
  members: Subscription[],
  partitions: TopicPartition[],
  together: boolean,
): Map<string, TopicPartition[]> {
  const unitOf = (each: TopicPartition): string => (together ? String(each.partition) : idOf(each))
  const units = new Map<string, TopicPartition[]>()
  for (const each of partitions) units.set(unitOf(each), [...(units.get(unitOf(each)) ?? []), each])
  const canTake = (member: Subscription, unit: string): boolean =>
    units.get(unit)?.some(each => member.topics.includes(each.topic)) ?? false

  // A member that was frozen may claim partitions that have since moved, so members of later generations choose first.
  const ranked = members.toSorted((a, b) => b.generation - a.generation || a.memberId.localeCompare(b.memberId))
  const held = new Map(ranked.map(member => [member, [] as string[]]))
  const holdings = (member: Subscription): string[] => held.get(member) as string[]
  const free = new Set(units.keys())
  for (const member of ranked)
    for (const unit of member.owned.map(unitOf))
      if (canTake(member, unit) && free.delete(unit)) holdings(member).push(unit)

  const byLoad = (): Subscription[] => ranked.toSorted((a, b) => holdings(a).length - holdings(b).length)
  for (const unit of free) held.get(byLoad().find(member => canTake(member, unit)) as Subscription)?.push(unit)

  const moveOne = (): boolean => {
    const order = byLoad()
    for (const rich of order.toReversed()) {
      for (const poor of order.filter(member => holdings(member).length < holdings(rich).length - 1)) {
        const index = holdings(rich).findLastIndex(unit => canTake(poor, unit))
        if (index >= 0) return holdings(poor).push(...holdings(rich).splice(index, 1)) > 0
      }
    }
    return false
  }
  while (moveOne());

  const partitionsOf = (member: Subscription): TopicPartition[] =>
    holdings(member)
      .flatMap(unit => units.get(unit) ?? [])
      .filter(each => member.topics.includes(each.topic))
  return new Map(ranked.map(member => [member.memberId, partitionsOf(member)]))
}
