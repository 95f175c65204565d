import { Invalid } from '../../common/errors.js'
import type { Plan } from '../../config/plan/plan.js'
import { consumerGroupOf, inputTopicsOf, mainTimeOf, sourceStagesOf } from '../../config/plan/plan.js'
import type { Stage } from '../../config/plan/stage.js'
import { offsetRangesOf, offsetsAt, partitionCount } from '../../connectors/kafka/admin/topics.js'
import type { Cluster } from '../../connectors/kafka/client/cluster.js'
import { idOf, type TopicPartition } from '../../connectors/kafka/client/partitions.js'
import { rangesOf, scan } from '../../connectors/kafka/fetching/scan.js'
import { type Generation, GroupInUse, Membership } from '../../connectors/kafka/group/membership.js'
import { type StoredOffset, writeMetadata } from '../../connectors/kafka/group/offset-metadata.js'
import { allOffsets, firstCountOf, stableOffsets } from '../../connectors/kafka/group/offsets.js'
import { Transactions } from '../../connectors/kafka/sink/transactions.js'
import { StoredDigests } from '../../connectors/kafka/state/stored-digests.js'
import { changelogRangesOf, topicIdsOf, topicsOfStage } from '../../connectors/kafka/state/topic-id-check.js'
import { OutputBuffer } from '../../core/output/output-buffer.js'
import { TopicWriter } from '../../core/output/topic-writer.js'
import { afterReset } from '../../core/time/resume.js'
import { eachRecord } from '../../formats/reading/unpack.js'
import { writeSized } from '../../formats/record-batch/headers.js'
import { emptyPiece } from '../../model/piece.js'
import { keyOf } from '../../model/raw-record.js'
import type { Monitor } from '../../service/observability/monitor.js'
import { type ResetRequest, STOP_FIRST } from './request.js'

/**
 * The reset's group protocol and instance id. Replicas do not use this protocol, so a reset and a replica exclude each other. The
 * instance id lets a second reset take the place of a reset that was killed.
 */
const NAME = 'millrace-reset'
/** How many deleted keys are remembered. Beyond that, a key that comes again gets another tombstone. */
const REMEMBERED_KEYS = 200_000

type Offset = TopicPartition & StoredOffset

/**
 * Moves a group's offsets and empties its changelogs. A large table takes many transactions, so the first transaction marks the
 * offsets as `resetting`, which keeps every replica from starting until the last transaction has committed.
 */
export class TopicReset {
  private readonly groupId: string
  private readonly sources: string[]
  /** `changelogs` and `repartitions` include the topics of steps that the pipeline no longer has. */
  private changelogs: string[] = []
  private repartitions: string[] = []
  private transactions: Transactions

  constructor(
    private readonly plan: Plan,
    private readonly cluster: Cluster,
    private readonly monitor: Monitor,
    private readonly signal: AbortSignal,
  ) {
    this.groupId = consumerGroupOf(plan)
    this.sources = sourceStagesOf(plan).flatMap(stage => inputTopicsOf(plan, stage))
    this.transactions = this.producer()
  }

  async run(request: ResetRequest): Promise<void> {
    const { cluster, groupId, sources: topics, signal } = this
    const options = { groupId, instanceId: NAME, topics: () => topics, protocol: NAME, together: false }
    const membership = new Membership(cluster, options, this.monitor)
    await this.transactions.reset(signal)
    try {
      const generation = await membership.current(signal).catch(error => {
        throw error instanceof GroupInUse
          ? new Invalid(
              `the group "${groupId}" has a member that is running, or that was killed, or stopped with kafka.leaveOnStop false, less than kafka.sessionTimeoutMs ago. ${STOP_FIRST}`,
            )
          : error
      })
      const offsets = await this.agree(request)
      this.transactions = this.producer()
      await this.transactions.reset(signal)
      if (!request.keepsState && this.changelogs.length > 0) {
        await this.commit(generation, offsets, true)
        await this.clearChangelogs(() => this.commit(generation, offsets.slice(0, 1), true))
      }
      const last = request.keepsState ? offsets : offsets.map(each => ({ ...each, digests: undefined }))
      const all = [...last, ...(await this.internalOffsets(request.keepsState))]
      await this.commit(generation, await this.withChangelogRanges(all), undefined)
      await this.transactions.flush(signal)
    } finally {
      await membership.leave()
    }
  }

  private producer(): Transactions {
    return new Transactions(this.cluster, `${this.groupId}.${NAME}`, this.changelogs)
  }

  private async agree({ to, keepsState, confirm }: ResetRequest): Promise<Offset[]> {
    const { cluster, plan, groupId, sources } = this
    await cluster.refresh(plan.topicUses.map(use => use.topic))
    const partitions = sources.flatMap(topic => cluster.partitionsOf(topic))
    const stored = await stableOffsets(cluster, groupId, partitions, this.monitor, this.signal)
    const former = new StoredDigests(cluster, plan, groupId, await allOffsets(cluster, groupId, this.signal))
    const topicsOf = async (role: 'changelog' | 'repartition'): Promise<string[]> => {
      const own = plan.topicUses.filter(use => use.role === role && partitionCount(cluster, use.topic) > 0)
      return [...new Set([...own.map(use => use.topic), ...(await former.topics(role))])]
    }
    this.changelogs = await topicsOf('changelog')
    this.repartitions = await topicsOf('repartition')
    if (keepsState && [...stored.values()].some(offset => offset.resetting))
      throw new Invalid(
        'an interrupted reset has cleared some of the state, so it cannot be kept. Leave out --keep-state.',
      )
    const isAdded = ({ topic, partition }: TopicPartition): boolean => partition >= firstCountOf(cluster, topic, stored)
    const lacking = to === 'current' && partitions.find(each => !stored.has(idOf(each)) && !isAdded(each))
    if (lacking)
      throw new Invalid(`the group has no offset for ${idOf(lacking)}, so --to must be earliest, latest or a time`)
    const fallback = to === 'current' ? 'earliest' : to
    const found = await offsetsAt(cluster, partitions, to === 'latest' ? 'stable' : fallback)
    const offsets = partitions.map(each => {
      const before = stored.get(idOf(each))
      const offset = (to === 'current' ? before?.offset : undefined) ?? (found.get(idOf(each)) as number)
      // Until the reset is over, the stored state digests tell a second try which topics to clear.
      return { ...this.offsetOn(each, offset, keepsState ? before : undefined), digests: before?.digests }
    })
    await confirm(
      offsets.map(each => [idOf(each), String(stored.get(idOf(each))?.offset ?? 'none'), String(each.offset)]),
      [...this.changelogs, ...this.repartitions].filter(topic => !plan.topicUses.some(use => use.topic === topic)),
    )
    return offsets
  }

  /**
   * The new offsets for the repartition topics. Records on their way between stages are state too, and
   * are kept or skipped with it.
   */
  private async internalOffsets(keepsState: boolean): Promise<Offset[]> {
    const { cluster, groupId, monitor, signal } = this
    const partitions = this.repartitions.flatMap(topic => cluster.partitionsOf(topic))
    const stored = keepsState
      ? await stableOffsets(cluster, groupId, partitions, monitor, signal)
      : new Map<string, StoredOffset>()
    const found = await offsetsAt(cluster, partitions, keepsState ? 'earliest' : 'latest')
    return partitions.map(each => {
      const kept = stored.get(idOf(each))
      return { ...this.offsetOn(each, kept?.offset ?? (found.get(idOf(each)) as number), kept), digests: kept?.digests }
    })
  }

  /** Accepts the changelogs as they are now, whatever they have lost. */
  private async withChangelogRanges(offsets: Offset[]): Promise<Offset[]> {
    const { cluster, plan, groupId, changelogs } = this
    const ranges = await offsetRangesOf(
      cluster,
      changelogs.flatMap(topic => cluster.partitionsOf(topic)),
    )
    return offsets.map(offset => {
      const stage = this.stageOf(offset.topic)
      const own = stage ? topicsOfStage(plan, stage, groupId).changelogs : []
      return {
        ...offset,
        changelogRanges: changelogRangesOf(own, topic => ranges.get(idOf({ topic, partition: offset.partition }))),
      }
    })
  }

  private stageOf(topic: string): Stage | undefined {
    return this.plan.stages.find(each => inputTopicsOf(this.plan, each).includes(topic))
  }

  /** An offset with fresh metadata. With `kept`, the task's time goes on from the time stored in `kept`, in a new run. */
  private offsetOn(partition: TopicPartition, offset: number, kept: StoredOffset | undefined): Offset {
    const { cluster, plan, groupId } = this
    const { topic } = partition
    const stage = this.stageOf(topic)
    return {
      ...partition,
      offset,
      failures: [],
      partitions: cluster.partitionsOf(topic).length,
      topicId: cluster.topicIdOf(topic),
      topicIds: stage && topicIdsOf(cluster, topicsOfStage(plan, stage, groupId))(partition.partition),
      time: kept?.time && afterReset({ atEnd: mainTimeOf(plan)?.atEnd, ...kept.time }),
    }
  }

  /** A compacted topic cannot be truncated, so each key gets a tombstone. */
  private async clearChangelogs(commit: () => Promise<void>): Promise<void> {
    const { cluster, transactions, monitor, signal } = this
    const buffer = new OutputBuffer()
    for (const range of await rangesOf(cluster, this.changelogs, 'earliest', 'latest')) {
      const target = new TopicWriter(range.topic, 'none', transactions.destinations).target(range.partition)
      const deleted = new Set<string>()
      for await (const chunk of scan(cluster, [range], monitor, signal)) {
        if (deleted.size > REMEMBERED_KEYS) deleted.clear()
        for (const raw of eachRecord(chunk)) {
          const key = keyOf(raw)
          if (!key || raw.valueStart < 0 || deleted.has(key.toString('latin1'))) continue
          deleted.add(key.toString('latin1'))
          for (const field of [key, null]) writeSized(field, buffer.arena)
          buffer.arena.varint(0)
          buffer.add(target, Date.now())
        }
        if (buffer.mark() === 0) continue
        await transactions.write([{ ...emptyPiece(0), ...buffer.finish(undefined) }])
        await commit()
      }
    }
  }

  /** Each commit names our generation, so a reset that has lost the group cannot go on. */
  private async commit(generation: Generation, offsets: Offset[], resetting: true | undefined): Promise<void> {
    const marked = offsets.map(each => ({ ...each, metadata: writeMetadata({ ...each, resetting }) }))
    await this.transactions.sendOffsets(generation, marked)
    await this.transactions.commit()
  }
}
