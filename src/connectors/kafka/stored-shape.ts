import type { Reporter } from '../../common/ports.js'
import { inputTopicsOf, type Plan, sourceStagesOf } from '../../config/compile/plan.js'
import { findChange, type Shape } from '../../config/compile/shape.js'
import { internalTopicOf } from '../../config/compile/stages.js'
import { openCarried } from '../../core/repartition/carried.js'
import { eachRecord } from '../../formats/unpack.js'
import type { Cluster } from './client/cluster.js'
import { stableOffsets } from './offsets.js'
import { idOf, type TopicPartition } from './partitions.js'
import { taskTimesIn } from './runs.js'
import { rangesOf, scan } from './scan.js'
import { countPartitions } from './topics.js'

/** The steps and tables that a group's state was stored for, which may no longer be the pipeline's. */
export class StoredShape {
  private constructor(
    private readonly cluster: Cluster,
    private readonly plan: Plan,
    private readonly groupId: string,
    readonly shapes: Shape[],
  ) {}

  static of(cluster: Cluster, plan: Plan, groupId: string, offsets: Iterable<{ shape?: Shape }>): StoredShape {
    const different = new Map(Array.from(offsets, ({ shape = {} }) => [JSON.stringify(shape), shape]))
    return new StoredShape(cluster, plan, groupId, [...different.values()])
  }

  /** Those of their internal topics that exist. */
  async topics(role: 'changelog' | 'repartition'): Promise<string[]> {
    const steps = new Set(this.shapes.flatMap(Object.keys).filter(name => /^[\w.-]+$/.test(name)))
    const topics = Array.from(steps, step => internalTopicOf(this.groupId, step, role))
    if (topics.length > 0) await this.cluster.refresh(topics)
    return topics.filter(topic => typeof countPartitions(this.cluster, topic) === 'number')
  }

  async findChange(reporter: Reporter, signal: AbortSignal): Promise<string | undefined> {
    const { cluster, plan, groupId } = this
    const probe: Parameters<typeof findChange>[2] = async step => {
      const repartitions = await this.topics('repartition')
      const stages = [
        ...sourceStagesOf(plan).map(stage => inputTopicsOf(plan, stage)),
        ...repartitions.map(topic => [topic]),
      ]
      const partitionsOf = (topics: string[]): TopicPartition[] => topics.flatMap(topic => cluster.partitionsOf(topic))
      const stored = await stableOffsets(cluster, groupId, partitionsOf(stages.flat()), reporter, signal)
      const times = stages.flatMap(topics => taskTimesIn(partitionsOf(topics), stored))
      const own = repartitions.filter(topic => topic === internalTopicOf(groupId, step, 'repartition'))
      const ranges = (await rangesOf(cluster, own, 'earliest', 'stable')).map(range => ({
        ...range,
        from: Math.max(range.from, stored.get(idOf(range))?.offset ?? 0),
      }))
      for await (const chunk of scan(cluster, ranges, reporter, signal)) {
        for (const raw of eachRecord(chunk)) {
          openCarried(raw)
          if (raw.carried?.kind !== 'report' && raw.carried?.kind !== 'broadcast') return { times, hasUnread: true }
        }
      }
      return { times, hasUnread: false }
    }
    for (const shape of this.shapes) {
      const change = await findChange(plan, shape, probe)
      if (change) return change
    }
    return undefined
  }
}
