/** State is right only together with the offsets that produced it. This finds where something has come between them. */

import { crc32 } from '@node-rs/crc32'
import type { Reporter } from '../../common/ports.js'
import { inputTopicsOf, type Plan, type Stage } from '../../config/compile/plan.js'
import type { Cluster } from './client/cluster.js'
import type { Stored } from './offsets.js'
import { groupBy, idOf, type TopicPartition } from './partitions.js'
import { scan } from './scan.js'
import { offsetsAt } from './topics.js'

export interface Involved {
  groupId: string
  sources: string[]
  /** Set if its one source is an internal topic. */
  repartition?: string
  changelogs: string[]
  /** The internal topics of later stages, which hold what these offsets have led to. */
  downstream: string[]
  /** It adds its records up before it sends them on. */
  combines?: boolean
}

export function involvedIn(plan: Plan, stage: Stage, groupId: string): Involved {
  const later = plan.topicUses.filter(
    use => use.role !== 'source' && !stage.repartition && plan.stages[use.stage ?? 0].repartition,
  )
  return {
    groupId,
    sources: inputTopicsOf(plan, stage),
    repartition: stage.repartition,
    changelogs: stage.tables.flatMap(table => table.topic ?? []),
    combines: stage.next && plan.stages[stage.next.stage].steps[0].groups?.combines,
    downstream: later.map(use => use.topic),
  }
}

const START_AGAIN = 'millrace reset FILE --to earliest'
const ACCEPT = 'millrace reset FILE --to current'

const digestOf = (topic: string): string => crc32(topic).toString(36)

/** What is stored with each offset. A broker before Kafka 2.8 gives no ids, which leaves only the names. */
export function tiesOf(
  cluster: Cluster,
  { sources, changelogs, downstream }: Involved,
): (partition: number) => Stored['ties'] {
  if (changelogs.length + downstream.length === 0) return () => undefined
  // Only so many are stored, and a pattern may match any number of sources.
  const ties = [...changelogs, ...downstream, ...sources].map(topic => ({
    partitions: sources.includes(topic) ? cluster.partitionsOf(topic).length : Number.POSITIVE_INFINITY,
    entry: [digestOf(topic), cluster.topicIdOf(topic) ?? ''],
  }))
  return partition => Object.fromEntries(ties.filter(each => partition < each.partitions).map(each => each.entry))
}

const differs = (stored: string | undefined, now: string | undefined): boolean => !!stored && !!now && stored !== now

export const isOfEarlierTopic = (cluster: Cluster, topic: string, { topicId }: Stored): boolean =>
  differs(topicId, cluster.topicIdOf(topic))

export class TieCheck {
  constructor(
    private readonly cluster: Cluster,
    private readonly involved: Involved,
    private readonly reporter: Pick<Reporter, 'trouble' | 'recovered'>,
    private readonly signal: AbortSignal,
  ) {}

  /** Why these source partitions cannot go on from their stored offsets, if they cannot. */
  async findFault(partitions: TopicPartition[], stored: Map<string, Stored>): Promise<string | undefined> {
    const { groupId, changelogs, downstream } = this.involved
    for (const each of partitions) {
      const offset = stored.get(idOf(each))
      if (offset?.resetting) return `a reset of the group "${groupId}" was interrupted. Run millrace reset again.`
      if (offset && isOfEarlierTopic(this.cluster, each.topic, offset))
        return `the offsets of the group "${groupId}" belong to an earlier topic named "${each.topic}". To read this one from its start, run ${START_AGAIN}. If it is a copy with the same records, run ${ACCEPT} --keep-state.`
      const lost = [...changelogs, ...downstream].find(topic =>
        differs(offset?.ties?.[digestOf(topic)], this.cluster.topicIdOf(topic)),
      )
      if (lost)
        return `the ${lost.endsWith('.repartition') ? 'internal topic' : 'changelog'} "${lost}" was deleted and created again, so what it held is lost. To rebuild it from the input, run ${START_AGAIN}. To go on with what it now holds, run ${ACCEPT} --keep-state.`
    }
    for (const [partition, own] of changelogs.length > 0 ? groupBy(partitions, each => each.partition) : []) {
      const doubt = this.doubtAbout(own, stored)
      for (const topic of doubt ? changelogs : [])
        if (await this.holdsRecords({ topic, partition }))
          return `the changelog "${topic}" is not empty, but ${doubt}, so input could be counted twice or not at all. To clear the tables and start again, run ${START_AGAIN}. To keep them, add --keep-state, and choose with --to where to go on from.`
    }
    return undefined
  }

  /** Of partition N of every source. A topic that is new to the pipeline has no offsets, and that is in order. */
  private doubtAbout(own: TopicPartition[], stored: Map<string, Stored>): string | undefined {
    const group = `the group "${this.involved.groupId}"`
    const offsets = own.flatMap(each => stored.get(idOf(each)) ?? [])
    const gone = own.find(
      each =>
        !stored.has(idOf(each)) &&
        (offsets.length === 0 || offsets.some(({ ties = {} }) => digestOf(each.topic) in ties)),
    )
    if (gone) return `${group} has no offsets for ${idOf(gone)} (they have expired, or the topic was created again)`
    // Earlier releases left another tool's offset as it was until its partition had a record.
    if (offsets.some(offset => offset.setBy === 'unchecked')) return undefined
    const moved = own.find(each => stored.get(idOf(each))?.setBy === 'another tool')
    return moved && `another tool has moved the offset of ${group} on ${idOf(moved)}`
  }

  private async holdsRecords(changelog: TopicPartition): Promise<boolean> {
    const { cluster } = this
    if (changelog.partition >= cluster.partitionsOf(changelog.topic).length) return false
    const end = (await offsetsAt(cluster, [changelog], 'stable')).get(idOf(changelog)) as number
    for await (const chunk of scan(cluster, [{ ...changelog, from: 0, end }], this.reporter, this.signal))
      if (chunk.bytes.length > 0) return true
    return false
  }
}
