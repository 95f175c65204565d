/** Naming and grouping partitions. */

export interface TopicPartition {
  topic: string
  partition: number
}

export const idOf = ({ topic, partition }: TopicPartition): string => `${topic}-${partition}`

export function groupBy<Item, Key>(items: Iterable<Item>, keyOf: (item: Item) => Key): Map<Key, Item[]> {
  const groups = new Map<Key, Item[]>()
  for (const item of items) {
    const group = groups.get(keyOf(item))
    if (group) group.push(item)
    else groups.set(keyOf(item), [item])
  }
  return groups
}

export const byTopic = <T extends TopicPartition>(items: T[]): [string, T[]][] => [
  ...groupBy(items, item => item.topic),
]
