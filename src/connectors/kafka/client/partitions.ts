/** Naming and grouping partitions. */

import { groupBy } from '../../../common/collections.js'

export interface TopicPartition {
  topic: string
  partition: number
}

export const idOf = ({ topic, partition }: TopicPartition): string => `${topic}-${partition}`

export const byTopic = <T extends TopicPartition>(items: T[]): [string, T[]][] => [
  ...groupBy(items, item => item.topic),
]
