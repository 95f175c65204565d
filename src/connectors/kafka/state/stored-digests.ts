import {
  inputTopicsOf,
  internalTopicOf,
  isRepartitionOf,
  type Plan,
  sourceStagesOf,
} from '../../../config/plan/plan.js'
import { findChange, type StateDigests, stateDigestsOf } from '../../../config/plan/state-digests.js'
import { readContent } from '../../../core/repartition/internal-records.js'
import { eachRecord } from '../../../formats/reading/unpack.js'
import { tableStep } from '../../../model/piece.js'
import type { Reporter } from '../../../model/ports.js'
import { partitionCount } from '../admin/topics.js'
import type { Cluster } from '../client/cluster.js'
import { idOf, type TopicPartition } from '../client/partitions.js'
import { rangesOf, scan } from '../fetching/scan.js'
import type { StoredOffset } from '../group/offset-metadata.js'
import { stableOffsets } from '../group/offsets.js'
import { taskTimesIn } from '../source/runs.js'

/** The steps and tables that a group's state was stored for, which may no longer be the pipeline's. */
export class StoredDigests {
  private readonly digestsByStage: StateDigests[]
  /** `repartitions` are the internal topics that the group has read. `sources` are the source topics whose stored digests count. */
  private readonly repartitions: string[]
  private readonly sources: string[][]

  /** `offsets` are all of the group's offsets. A former source's offsets count only until the present main source has an offset. */
  constructor(
    private readonly cluster: Cluster,
    private readonly plan: Plan,
    private readonly groupId: string,
    offsets: (TopicPartition & StoredOffset)[],
  ) {
    const topics = [...new Set(offsets.map(each => each.topic))]
    const present = sourceStagesOf(plan).map(stage => inputTopicsOf(plan, stage))
    const isInternal = (topic: string): boolean => isRepartitionOf(groupId, topic) && !present.flat().includes(topic)
    const hasBegun = present[0].some(topic => topics.includes(topic))
    this.repartitions = topics.filter(isInternal)
    this.sources = hasBegun ? present : topics.filter(topic => !isInternal(topic)).map(topic => [topic])
    const heard = offsets.filter(({ topic }) => isInternal(topic) || this.sources.flat().includes(topic))
    this.digestsByStage = [...new Map(heard.map(({ digests = {} }) => [JSON.stringify(digests), digests])).values()]
  }

  /** The changelogs or repartition topics of the stored steps and tables, as far as those topics exist. */
  async topics(role: 'changelog' | 'repartition'): Promise<string[]> {
    const { groupId, cluster } = this
    const names = [
      ...this.digestsByStage.flatMap(Object.keys).map(name => name.replace(tableStep(''), '')),
      ...this.repartitions.map(topic => topic.slice(groupId.length + 1, topic.lastIndexOf('.'))),
    ]
    const topics = [...new Set(names)]
      .filter(name => /^[\w.-]+$/.test(name))
      .map(name => internalTopicOf(groupId, name, role))
    if (topics.length > 0) await cluster.refresh(topics)
    return topics.filter(topic => partitionCount(cluster, topic) > 0)
  }

  async findChange(reporter: Reporter, signal: AbortSignal): Promise<string | undefined> {
    const { plan } = this
    const present = stateDigestsOf(plan)
    const inputs = plan.stages.flatMap(stage => inputTopicsOf(plan, stage))
    let asked: ReturnType<StoredDigests['settled']> | undefined
    const probe: Parameters<typeof findChange>[2] = async (step, digest) => {
      const { stages, stored } = await (asked ??= this.settled(reporter, signal))
      // Another replica may have begun with the present steps already, and the state that it has stored since is valid.
      const own = new Map([...stored].filter(([, { digests }]) => (digests?.[step] ?? digest) === digest))
      const hasBegun = stages
        .flat()
        .some(
          each =>
            inputs.includes(each.topic) && step in present && stored.get(idOf(each))?.digests?.[step] === present[step],
        )
      return {
        times: stages.flatMap(partitions => taskTimesIn(partitions, own)),
        hasUnread: !hasBegun && (await this.hasUnread(step, stored, reporter, signal)),
      }
    }
    for (const digests of this.digestsByStage) {
      const change = await findChange(plan, digests, probe)
      if (change) return change
    }
    return undefined
  }

  /** The partitions of each stage, and their offsets once no open transaction holds them. */
  private async settled(
    reporter: Reporter,
    signal: AbortSignal,
  ): Promise<{ stages: TopicPartition[][]; stored: Map<string, StoredOffset> }> {
    const { cluster } = this
    const repartitions = await this.topics('repartition')
    await cluster.refresh(this.sources.flat())
    const stages = [...this.sources, ...repartitions.map(topic => [topic])].map(topics =>
      topics.flatMap(topic => (partitionCount(cluster, topic) > 0 ? cluster.partitionsOf(topic) : [])),
    )
    return { stages, stored: await stableOffsets(cluster, this.groupId, stages.flat(), reporter, signal) }
  }

  private async hasUnread(
    step: string,
    stored: Map<string, StoredOffset>,
    reporter: Reporter,
    signal: AbortSignal,
  ): Promise<boolean> {
    const { cluster } = this
    const topic = internalTopicOf(this.groupId, step, 'repartition')
    if (!(await this.topics('repartition')).includes(topic)) return false
    const ranges = (await rangesOf(cluster, [topic], 'earliest', 'latest')).map(range => ({
      ...range,
      from: Math.max(range.from, stored.get(idOf(range))?.offset ?? 0),
    }))
    for await (const chunk of scan(cluster, ranges, reporter, signal)) {
      for (const raw of eachRecord(chunk)) {
        const { kind } = readContent(raw)
        if (kind !== 'report' && kind !== 'broadcast') return true
      }
    }
    return false
  }
}
