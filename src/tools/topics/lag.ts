import type { Plan } from '../../config/plan/plan.js'
import { consumerGroupOf, inputTopicsOf, sourceOf } from '../../config/plan/plan.js'
import { readsSource } from '../../config/plan/stage.js'
import { isTime } from '../../config/schema.js'
import { partitionCount } from '../../connectors/kafka/admin/topics.js'
import { type Cluster, nameOf } from '../../connectors/kafka/client/cluster.js'
import { check } from '../../connectors/kafka/client/errors.js'
import { assigner, describeGroups } from '../../connectors/kafka/client/kafkajs.js'
import type { TopicPartition } from '../../connectors/kafka/client/partitions.js'
import { idOf } from '../../connectors/kafka/client/partitions.js'
import { rangesOf } from '../../connectors/kafka/fetching/scan.js'
import { stableOffsets } from '../../connectors/kafka/group/offsets.js'
import type { Reporter } from '../../model/ports.js'

export interface PartitionLag extends TopicPartition {
  /** The group's committed offset, if there is any. */
  offset: number | null
  end: number
  /** Counted in offsets. A transaction's marker takes up an offset too. */
  lag: number
  /** The member's id, which starts with its instance id or client id. */
  owner: string | null
  host: string | null
}

async function ownersOf(cluster: Cluster, groupId: string): Promise<Map<string, Pick<PartitionLag, 'owner' | 'host'>>> {
  const coordinator = { kind: 'group', key: groupId } as const
  const { members, protocolType } = await cluster.atCoordinator(coordinator, async address => {
    const [group] = (await cluster.send(address, 'admin', describeGroups, { groupIds: [groupId] })).groups
    check(group.errorCode, 'DescribeGroups', nameOf(coordinator))
    return group
  })
  const assigned = members.filter(member => protocolType === 'consumer' && member.memberAssignment?.length)
  return new Map(
    assigned.flatMap(({ memberId: owner, clientHost, memberAssignment }) =>
      Object.entries(assigner.MemberAssignment.decode(memberAssignment)?.assignment ?? {}).flatMap(([topic, numbers]) =>
        numbers.map(partition => [idOf({ topic, partition }), { owner, host: clientHost.replace(/^\//, '') }] as const),
      ),
    ),
  )
}

/** The lag of the sources, and of the internal topics between stages. With no offset, lag counts from where a run would start. */
export async function lagsOf(
  cluster: Cluster,
  plan: Plan,
  reporter: Reporter,
  signal: AbortSignal,
): Promise<PartitionLag[]> {
  const groupId = consumerGroupOf(plan)
  const owners = await ownersOf(cluster, groupId)
  const lags: PartitionLag[] = []
  for (const stage of plan.stages) {
    const topics = inputTopicsOf(plan, stage)
    await cluster.refresh(topics)
    if (!readsSource(stage) && partitionCount(cluster, topics[0]) === 0) continue
    const start = readsSource(stage) ? sourceOf(plan, stage).start : 'earliest'
    const ranges = await rangesOf(cluster, topics, isTime(start) ? Date.parse(start) : 'earliest', 'stable')
    const stored = await stableOffsets(cluster, groupId, ranges, reporter, signal)
    for (const { topic, partition, from, end } of ranges) {
      const id = idOf({ topic, partition })
      const offset = stored.get(id)?.offset ?? null
      const lag = Math.max(0, end - (offset ?? (start === 'latest' ? end : from)))
      lags.push({ topic, partition, offset, end, lag, owner: null, host: null, ...owners.get(id) })
    }
  }
  return lags
}
