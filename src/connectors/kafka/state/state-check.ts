/** Whether the state that a group has stored still fits its pipeline and its topics. */

import { inputTopicsOf, type Plan } from '../../../config/plan/plan.js'
import type { Stage } from '../../../config/plan/stage.js'
import { mayGrow, repartitionTopicOf } from '../../../config/plan/stage.js'
import { eachRecord } from '../../../formats/reading/unpack.js'
import type { Reporter } from '../../../model/ports.js'
import { sumOf } from '../../../model/time.js'
import { partitionCount } from '../admin/topics.js'
import type { Cluster } from '../client/cluster.js'
import { idOf, type TopicPartition } from '../client/partitions.js'
import { rangesOf, scan } from '../fetching/scan.js'
import { hasAllTopicIds, type StoredOffset } from '../group/offset-metadata.js'
import { allOffsets, stableOffsets } from '../group/offsets.js'
import { taskTimesIn } from '../source/runs.js'
import { StoredDigests } from './stored-digests.js'
import { ACCEPT, holdsEntries, namesTopic, START_AGAIN } from './topic-id-check.js'

/** How many of each partition's last offsets are read, to tell whether a topic's records have keys. */
const SAMPLED_OFFSETS = 20

/** The partition count that an offset's state was kept under. Earlier releases stored no count for a topic that was added later. */
const knownCount = ({ partition, partitions, count }: TopicPartition & StoredOffset): number =>
  count ?? (partitions === 0 ? Number.POSITIVE_INFINITY : Math.max(partition + 1, partitions ?? 0))

export class StateCheck {
  private offsets: (TopicPartition & StoredOffset)[] = []

  constructor(
    private readonly cluster: Cluster,
    private readonly plan: Plan,
    private readonly groupId: string,
    private readonly reporter: Reporter,
    private readonly signal: AbortSignal,
  ) {}

  /** Finds a fault that another replica, or a change to a topic, can cause at any time. Called before each session. */
  async findChange(): Promise<string | undefined> {
    const { cluster, plan, groupId, reporter, signal } = this
    this.offsets = await allOffsets(cluster, groupId, signal)
    let fault = await new StoredDigests(cluster, plan, groupId, this.offsets).findChange(reporter, signal)
    for (const stage of plan.stages)
      fault ??=
        stage.head.kind === 'repartition'
          ? this.findRegrouping(stage, stage.head.topic)
          : await this.findMovedKeys(stage)
    return fault
  }

  /** Finds the faults of `findChange`, and also stale records and tables that an earlier deploy has left. Called at the start. */
  async findFault(): Promise<string | undefined> {
    let fault = await this.findChange()
    if (this.offsets.some(offset => offset.isPartial))
      this.reporter.warn(
        'the pipeline has more steps and tables with state than its offsets can describe, so a change that spoils their state may go unnoticed',
      )
    for (const stage of this.plan.stages)
      fault ??= (await this.findOldRecords(stage)) ?? (await this.findOldTable(stage))
    return fault
  }

  private findRegrouping(stage: Stage, topic: string): string | undefined {
    const count = partitionCount(this.cluster, topic)
    const before = this.offsetsOn([topic]).find(({ time }) => time && time.tasks < count)?.time?.tasks
    if (before === undefined || mayGrow(stage)) return undefined
    return `the internal topic "${topic}" has grown from ${before} partitions to ${count}, so the keys of "${stage.name}" would no longer meet their state. Kafka cannot take partitions away. Give the stage’s changelogs ${count} partitions too, and run ${START_AGAIN} to rebuild the state from the input.`
  }

  /** A source stage's state stays in the partition that it was written in, but a topic that grows sends keys to other partitions. */
  private async findMovedKeys(stage: Stage): Promise<string | undefined> {
    if (stage.tables.length === 0) return undefined
    for (const topic of inputTopicsOf(this.plan, stage)) {
      const offsets = this.offsetsOn([topic])
      const before = Math.max(...offsets.map(knownCount))
      const count = partitionCount(this.cluster, topic)
      if (offsets.length === 0 || count <= before || !(await this.hasState(stage))) continue
      const news = `the topic "${topic}" has grown from ${before} partitions to ${count}, so a key may now go to another partition than the one that has its table entries, timers or parked records`
      if (await this.hasKeys(topic))
        return `${news}. To rebuild that state from the input, put a repartition step before the steps that use it, and run ${START_AGAIN}. If the state does not go by the records’ keys, run ${ACCEPT} --keep-state.`
      this.reporter.warn(`${news}. Its latest records have no keys, so the pipeline goes on.`)
    }
    return undefined
  }

  /** Finds records left in an internal topic after the group's offsets were deleted or have expired. */
  private async findOldRecords(stage: Stage): Promise<string | undefined> {
    const repartition = repartitionTopicOf(stage)
    const { cluster, plan, groupId, reporter, signal } = this
    if (!repartition || this.offsets.length > 0 || partitionCount(this.cluster, repartition) === 0) return undefined
    const ranges = await rangesOf(cluster, [repartition], 'earliest', 'stable')
    for await (const chunk of scan(cluster, ranges, reporter, signal)) {
      if (chunk.bytes.length === 0) continue
      // Another replica's first commit may have reached this topic, and not yet the offsets.
      const partitions = inputTopicsOf(plan, plan.stages[0]).flatMap(topic => cluster.partitionsOf(topic))
      if ((await stableOffsets(cluster, groupId, partitions, reporter, signal)).size > 0) return undefined
      return `the internal topic "${repartition}" holds records from an earlier deploy, but the group "${groupId}" has no offsets, so input could be counted twice. To start again, run ${START_AGAIN}.`
    }
    return undefined
  }

  /** A table that was removed and has been added again has missed all the input in between. */
  private async findOldTable(stage: Stage): Promise<string | undefined> {
    const offsets = this.offsetsOn(inputTopicsOf(this.plan, stage))
    if (offsets.length === 0 || offsets.some(offset => offset.setBy !== 'millrace' || !hasAllTopicIds(offset)))
      return undefined
    const added = stage.tables.filter(({ step, topic = '' }) => !step && !offsets.some(each => namesTopic(each, topic)))
    const table = await this.firstWithEntries(added)
    if (!table) return undefined
    const news = `the table "${table.name}" is new to the pipeline, but its changelog "${table.topic}" has entries, which know nothing of the input that was read without it`
    // A topic that the user has named may have been filled on purpose.
    if (this.plan.topicUses.some(use => use.topic === table.topic && use.isInternal))
      return `${news}. To start the table empty, delete that topic. To keep the entries, run ${ACCEPT} --keep-state.`
    this.reporter.warn(news)
    return undefined
  }

  /**
   * A step's changelog may hold bookkeeping when the step has no entries, so steps are judged by the
   * counts stored with the offsets.
   */
  private async hasState(stage: Stage): Promise<boolean> {
    const offsets = this.offsetsOn(inputTopicsOf(this.plan, stage))
    const times = taskTimesIn(offsets, new Map(offsets.map(offset => [idOf(offset), offset])))
    if (times.some(({ entries, parked }) => sumOf(entries) + sumOf(parked) > 0)) return true
    return (await this.firstWithEntries(stage.tables.filter(table => !table.step))) !== undefined
  }

  private async firstWithEntries(tables: Stage['tables']): Promise<Stage['tables'][number] | undefined> {
    const { cluster, reporter, signal } = this
    for (const table of tables) {
      const partitions =
        table.topic && partitionCount(this.cluster, table.topic) > 0 ? cluster.partitionsOf(table.topic) : []
      for (const partition of partitions) if (await holdsEntries(cluster, partition, reporter, signal)) return table
    }
    return undefined
  }

  private async hasKeys(topic: string): Promise<boolean> {
    const whole = await rangesOf(this.cluster, [topic], 'earliest', 'stable')
    const ranges = whole.map(range => ({ ...range, from: Math.max(range.from, range.end - SAMPLED_OFFSETS) }))
    for await (const chunk of scan(this.cluster, ranges, this.reporter, this.signal))
      for (const raw of eachRecord(chunk)) if (raw.keyStart >= 0) return true
    return false
  }

  private offsetsOn(topics: string[]): (TopicPartition & StoredOffset)[] {
    return this.offsets.filter(offset => topics.includes(offset.topic))
  }
}
