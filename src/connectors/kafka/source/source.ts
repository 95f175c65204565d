import { groupBy } from '../../../common/collections.js'
import { Invalid } from '../../../common/errors.js'
import { unlessAborted } from '../../../common/time/waiting.js'
import type { Feed, Session, Source } from '../../../model/ports.js'
import { idOf } from '../client/partitions.js'
import { inputOf, type TopicInput } from '../fetching/fetcher.js'
import type { Generation } from '../group/membership.js'
import { stableOffsets } from '../group/offsets.js'
import type { StageTopics } from '../state/topic-id-check.js'
import { TopicIdCheck } from '../state/topic-id-check.js'
import { Bounds } from './bounds.js'
import type { AssignedTask } from './runs.js'
import { TopicSession, type TopicSourceParts } from './session.js'

/** Topics, read as a member of a consumer group. */
export class TopicSource implements Source {
  private readonly bounds: Bounds
  private inputs: TopicInput[] = []
  private session: TopicSession | undefined

  constructor(private readonly parts: TopicSourceParts) {
    this.bounds = new Bounds(parts.cluster, parts.extent, parts.reporter)
  }

  /** The order matters: the sink has a new epoch by now; then the group is joined; and only then are offsets read. */
  async open(feed: Feed, signal: AbortSignal): Promise<Session> {
    const { cluster, membership, changelogs, reporter, extent, runs, upkeep } = this.parts
    if (await unlessAborted(this.parts.rematch?.() ?? Promise.resolve(false), signal)) membership.renew()
    if (await unlessAborted(this.bounds.findReplaced(), signal)) membership.renew()
    await unlessAborted(this.bounds.settle(signal), signal)
    const generation = await membership.current(signal)
    const stages = this.parts.stages()
    const tasks = [...stages].flatMap(([stage, topics]) => this.tasksOf(stage, topics, generation))
    const inputs = tasks.flatMap(task => task.inputs)
    for (const input of this.inputs) if (!inputs.some(each => each.id === input.id)) reporter.lag(input, undefined)
    if (inputs.map(idOf).join() !== this.inputs.map(idOf).join())
      reporter.info(`assigned ${inputs.length} partitions`, {
        partitions: inputs.map(idOf),
        generation: generation.generationId,
      })
    this.inputs = inputs
    changelogs.keepOnly(tasks)
    const session = new TopicSession(this.parts, this.bounds, generation, feed, signal)
    this.session = session
    // Waiting for a dead replica's transaction must not keep this replica from a rebalance, so `open` does not wait for `start`.
    const start = async (): Promise<void> => {
      await cluster.refresh()
      if (session.hasMorePartitions) return generation.over.abort()
      const stored = await stableOffsets(cluster, extent.groupId, inputs, reporter, signal)
      if (session.hasOtherTopics || (await upkeep?.(signal))) return feed.end('reassigned')
      for (const [id, { topicId }] of stored) if (this.bounds.formerIds.has(topicId)) stored.delete(id)
      for (const stageTopics of stages.values()) {
        const own = inputs.filter(input => stageTopics.sources.includes(input.topic))
        const fault = await new TopicIdCheck(cluster, stageTopics, reporter, signal).findFault(own, stored)
        if (fault) throw new Invalid(fault)
      }
      if (runs && !(await runs.resume(tasks, generation, this.bounds, signal))) return feed.end('finished')
      const fresh = await this.bounds.startsOf(
        inputs.filter(input => !stored.has(input.id)),
        signal,
      )
      await session.start(tasks, stored, fresh)
    }
    start().catch(error => feed.end(error))
    return session
  }

  async close(): Promise<void> {
    const { membership, keepsPlace } = this.parts
    await Promise.all([keepsPlace ? membership.stop() : membership.leave(), this.session?.purge()])
  }

  /** With state or time, partition N of each of a stage's topics makes one task, and only a replica that has all of them may run it. */
  private tasksOf(
    stage: number,
    { sources, changelogs }: StageTopics,
    { partitions, counts }: Generation,
  ): AssignedTask[] {
    const { runs, reporter } = this.parts
    const isTogether = changelogs.length > 0 || runs !== undefined
    const assigned = sources.flatMap(topic => partitions.filter(each => each.topic === topic)).map(inputOf)
    const groups = groupBy(assigned, input => (isTogether ? input.partition : input.id))
    const tasks = Array.from(groups.values(), inputs => ({ stage, partition: inputs[0].partition, inputs }))
    const isWhole = ({ partition, inputs }: AssignedTask): boolean =>
      !isTogether || inputs.length === sources.filter(topic => partition < (counts.get(topic) ?? 0)).length
    const split = tasks.filter(task => !isWhole(task)).flatMap(task => task.inputs)
    if (split.length > 0)
      reporter.warn(
        `the group’s leader runs an older release and knows of no tables, so it has split their partitions among replicas. ${split.map(idOf).join(', ')} will wait until it has been replaced.`,
      )
    return tasks.filter(isWhole)
  }
}
