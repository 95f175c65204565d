/** State is right only together with the offsets that produced it. This file finds where state and offsets no longer match. */

import { crc32 } from '@node-rs/crc32'
import { groupBy } from '../../../common/collections.js'
import { inputTopicsOf, type Plan, receiversOf } from '../../../config/plan/plan.js'
import type { Stage } from '../../../config/plan/stage.js'
import { groupingOf, readsSource, repartitionTopicOf } from '../../../config/plan/stage.js'
import { eachRecord } from '../../../formats/reading/unpack.js'
import type { Reporter } from '../../../model/ports.js'
import { keyOf } from '../../../model/raw-record.js'
import { type OffsetRange, offsetsAt } from '../admin/topics.js'
import type { Cluster } from '../client/cluster.js'
import { idOf, type TopicPartition } from '../client/partitions.js'
import { scan } from '../fetching/scan.js'
import { type StoredOffset, USUAL_TOPIC_IDS } from '../group/offset-metadata.js'

/** The topics that one stage's offsets depend on. */
export interface StageTopics {
  groupId: string
  /** The topics that the stage reads. */
  sources: string[]
  /** Set if the stage's one source is an internal topic. */
  repartition?: string
  changelogs: string[]
  /**
   * For a stage that reads a source: the internal topics of the later stages, which hold the records and
   * state made from its input.
   */
  downstream: string[]
  /** The stage combines all its records into partial aggregates before it sends them on. */
  combines?: boolean
}

export function topicsOfStage(plan: Plan, stage: Stage, groupId: string): StageTopics {
  const later = plan.topicUses.filter(use => use.role !== 'source' && !readsSource(plan.stages[use.stage ?? 0]))
  return {
    groupId,
    sources: inputTopicsOf(plan, stage),
    repartition: repartitionTopicOf(stage),
    changelogs: stage.tables.flatMap(table => table.topic ?? []),
    combines: stage.toSinks.length === 0 && receiversOf(plan, stage).every(receiver => groupingOf(receiver)?.combines),
    downstream: readsSource(stage) ? later.map(use => use.topic) : [],
  }
}

export const START_AGAIN = 'millrace reset FILE --to earliest'
export const ACCEPT = 'millrace reset FILE --to current'

const digestOf = (topic: string): string => crc32(topic).toString(36)

/** The topic ids to store with each partition's offset. A broker before Kafka 2.8 gives no ids, so only the names' digests count. */
export function topicIdsOf(
  cluster: Cluster,
  { sources, changelogs, downstream }: StageTopics,
): (partition: number) => StoredOffset['topicIds'] {
  if (changelogs.length + downstream.length === 0) return () => undefined
  const own = [...changelogs, ...downstream]
  const topicIds = [...own, ...sources].map(topic => ({
    partitions: sources.includes(topic) ? cluster.partitionsOf(topic).length : Number.POSITIVE_INFINITY,
    entry: [digestOf(topic), cluster.topicIdOf(topic) ?? ''],
  }))
  return partition =>
    Object.fromEntries(
      topicIds
        .filter(each => partition < each.partitions)
        .slice(0, Math.max(own.length, USUAL_TOPIC_IDS))
        .map(each => each.entry),
    )
}

export const namesTopic = ({ topicIds = {} }: StoredOffset, topic: string): boolean => digestOf(topic) in topicIds

/** The changelog ranges to store with each of a task's offsets. A changelog whose range is not known is left out. */
export const changelogRangesOf = (
  changelogs: string[],
  rangeOf: (topic: string) => OffsetRange | undefined,
): StoredOffset['changelogRanges'] =>
  Object.fromEntries(
    changelogs.flatMap(topic => {
      const range = rangeOf(topic)
      return range ? [[digestOf(topic), range]] : []
    }),
  )

/**
 * The range that a task's offsets have stored for a changelog. An offset that has the changelog in its `topicIds`, but no range
 * for it, counts as [0, 0]. Undefined if no offset names the changelog.
 */
export function expectedRange(offsets: StoredOffset[], topic: string): OffsetRange | undefined {
  const ranges = offsets.flatMap(offset =>
    namesTopic(offset, topic) ? [offset.changelogRanges?.[digestOf(topic)] ?? [0, 0]] : [],
  )
  if (ranges.length === 0) return undefined
  return [Math.max(...ranges.map(([first]) => first)), Math.max(...ranges.map(([, end]) => end))]
}

/**
 * Says how a changelog has lost records, if it has. Compaction moves neither end of a changelog inwards. Retention, a purge or a
 * broker that has lost its disk does.
 */
export function findLoss(
  changelog: TopicPartition,
  expected: OffsetRange | undefined,
  [first, end]: OffsetRange,
): string | undefined {
  if (!expected || (first <= expected[0] && end >= expected[1])) return undefined
  const loss =
    first > expected[0]
      ? `its records before offset ${first} have been deleted, as happens when its cleanup.policy includes delete`
      : `it ends at offset ${end}, but had reached ${expected[1]}`
  return `the changelog ${idOf(changelog)} has lost state: ${loss}. To rebuild it from the input, run ${START_AGAIN}. To go on with what it now holds, run ${ACCEPT} --keep-state.`
}

/** A changelog with more keys than this is taken to hold some entry. */
const MAX_TRACKED_KEYS = 200_000

/** Whether a changelog partition has a key that is not deleted. */
export async function holdsEntries(
  cluster: Cluster,
  changelog: TopicPartition,
  reporter: Pick<Reporter, 'trouble' | 'recovered'>,
  signal: AbortSignal,
): Promise<boolean> {
  if (changelog.partition >= cluster.partitionsOf(changelog.topic).length) return false
  const end = (await offsetsAt(cluster, [changelog], 'stable')).get(idOf(changelog)) as number
  const keys = new Set<string | undefined>()
  for await (const chunk of scan(cluster, [{ ...changelog, from: 0, end }], reporter, signal)) {
    for (const raw of eachRecord(chunk)) keys[raw.valueStart < 0 ? 'delete' : 'add'](keyOf(raw)?.toString('latin1'))
    if (keys.size > MAX_TRACKED_KEYS) break
  }
  return keys.size > 0
}

const differs = (stored: string | undefined, now: string | undefined): boolean => !!stored && !!now && stored !== now

export const isOfEarlierTopic = (cluster: Cluster, topic: string, { topicId }: StoredOffset): boolean =>
  differs(topicId, cluster.topicIdOf(topic))

export class TopicIdCheck {
  constructor(
    private readonly cluster: Cluster,
    private readonly stageTopics: StageTopics,
    private readonly reporter: Pick<Reporter, 'trouble' | 'recovered'>,
    private readonly signal: AbortSignal,
  ) {}

  /** Why these source partitions cannot go on from their stored offsets, if they cannot. */
  async findFault(partitions: TopicPartition[], stored: Map<string, StoredOffset>): Promise<string | undefined> {
    const { groupId, changelogs, downstream } = this.stageTopics
    for (const each of partitions) {
      const offset = stored.get(idOf(each))
      if (offset?.resetting) return `a reset of the group "${groupId}" was interrupted. Run millrace reset again.`
      if (offset && isOfEarlierTopic(this.cluster, each.topic, offset))
        return `the offsets of the group "${groupId}" belong to an earlier topic named "${each.topic}". To read this one from its start, run ${START_AGAIN}. If it is a copy with the same records, run ${ACCEPT} --keep-state.`
      const lost = [...changelogs, ...downstream].find(topic =>
        differs(offset?.topicIds?.[digestOf(topic)], this.cluster.topicIdOf(topic)),
      )
      if (lost)
        return `the ${lost.endsWith('.repartition') ? 'internal topic' : 'changelog'} "${lost}" was deleted and created again, so what it held is lost. To rebuild it from the input, run ${START_AGAIN}. To go on with what it now holds, run ${ACCEPT} --keep-state.`
    }
    if (changelogs.length === 0) return undefined
    for (const [partition, own] of groupBy(partitions, each => each.partition)) {
      const doubt = this.doubtAbout(own, stored)
      if (!doubt) continue
      for (const topic of changelogs)
        if (await holdsEntries(this.cluster, { topic, partition }, this.reporter, this.signal))
          return `the changelog "${topic}" is not empty, but ${doubt}, so input could be counted twice or not at all. To clear the tables and start again, run ${START_AGAIN}. To keep them, add --keep-state, and choose with --to where to go on from.`
    }
    return undefined
  }

  /**
   * Why a task's offsets may not match its state. `own` is partition N of each source topic. A topic that is new to the pipeline
   * has no offsets, which is no fault.
   */
  private doubtAbout(own: TopicPartition[], stored: Map<string, StoredOffset>): string | undefined {
    const group = `the group "${this.stageTopics.groupId}"`
    const offsets = own.flatMap(each => stored.get(idOf(each)) ?? [])
    const gone = own.find(
      each =>
        !stored.has(idOf(each)) && (offsets.length === 0 || offsets.some(offset => namesTopic(offset, each.topic))),
    )
    if (gone) return `${group} has no offsets for ${idOf(gone)} (they have expired, or the topic was created again)`
    // Earlier releases left another tool's offset as it was until its partition had a record.
    if (offsets.some(offset => offset.setBy === 'unchecked')) return undefined
    const moved = own.find(each => stored.get(idOf(each))?.setBy === 'another tool')
    return moved && `another tool has moved the offset of ${group} on ${idOf(moved)}`
  }
}
