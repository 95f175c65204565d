import { keyOf } from '../../common/chunk.js'
import { Invalid } from '../../common/errors.js'
import { emptyPiece } from '../../common/piece.js'
import type { Plan } from '../../config/compile/plan.js'
import { tablesOf } from '../../config/compile/plan.js'
import type { Cluster } from '../../connectors/kafka/client/cluster.js'
import { type Generation, GroupInUse, Membership } from '../../connectors/kafka/membership.js'
import { type Stored, stableOffsets, writeMetadata } from '../../connectors/kafka/offsets.js'
import { idOf, type TopicPartition } from '../../connectors/kafka/partitions.js'
import { rangesOf, scan } from '../../connectors/kafka/scan.js'
import { tiesOf } from '../../connectors/kafka/ties.js'
import { offsetsAt } from '../../connectors/kafka/topics.js'
import { Transactions } from '../../connectors/kafka/transactions.js'
import { OutputBuffer } from '../../core/engine/output-buffer.js'
import { TopicWriter } from '../../core/engine/topic-writer.js'
import { writeSized } from '../../formats/record-batch/headers.js'
import { eachRecord } from '../../formats/unpack.js'
import { groupOf } from '../../service/names.js'
import type { Monitor } from '../../service/observability/monitor.js'
import { type ResetRequest, STOP_FIRST } from './request.js'

/** Replicas do not speak this protocol, so only one side can be in the group. As an instance id, it lets a second try replace a killed first. */
const NAME = 'millrace-reset'
/** Past this many, a key that comes again is deleted again. */
const REMEMBERED_KEYS = 200_000

type Offset = TopicPartition & Stored

/**
 * Moves a group's offsets and empties its changelogs. A large table takes many transactions, so the first one marks the
 * offsets as being reset, which keeps every replica from starting until the last has committed.
 */
export class TopicReset {
  private readonly groupId: string
  private readonly sources: string[]
  private readonly changelogs: string[]
  private readonly transactions: Transactions

  constructor(
    plan: Plan,
    private readonly cluster: Cluster,
    private readonly monitor: Monitor,
    private readonly signal: AbortSignal,
  ) {
    this.groupId = groupOf(plan)
    this.sources = plan.settings.source.topics ?? []
    this.changelogs = tablesOf(plan).flatMap(table => table.topic ?? [])
    this.transactions = new Transactions(cluster, `${this.groupId}.${NAME}`, this.changelogs)
  }

  async run(request: ResetRequest): Promise<void> {
    const { cluster, groupId, sources: topics, transactions, signal } = this
    const options = { groupId, instanceId: NAME, topics, protocol: NAME, together: false }
    const membership = new Membership(cluster, options, this.monitor)
    await transactions.reset(signal)
    try {
      const generation = await membership.current(signal).catch(error => {
        throw error instanceof GroupInUse
          ? new Invalid(
              `the group "${groupId}" has a member that is running, or was killed less than kafka.sessionTimeoutMs ago. ${STOP_FIRST}`,
            )
          : error
      })
      const offsets = await this.agree(request)
      if (!request.keepsState && this.changelogs.length > 0) {
        await this.commit(generation, offsets, true)
        await this.clearChangelogs(() => this.commit(generation, offsets.slice(0, 1), true))
      }
      await this.commit(generation, offsets, undefined)
      await transactions.flush(signal)
    } finally {
      await membership.leave()
    }
  }

  private async agree({ to, keepsState, confirm }: ResetRequest): Promise<Offset[]> {
    const { cluster, groupId, sources, changelogs } = this
    await cluster.refresh(sources)
    const partitions = sources.flatMap(topic => cluster.partitionsOf(topic))
    const stored = await stableOffsets(cluster, groupId, partitions, this.monitor, this.signal)
    if (keepsState && [...stored.values()].some(offset => offset.resetting))
      throw new Invalid(
        'an interrupted reset has cleared some of the state, so it cannot be kept. Leave out --keep-state.',
      )
    const lacking = to === 'current' && partitions.find(each => !stored.has(idOf(each)))
    if (lacking)
      throw new Invalid(`the group has no offset for ${idOf(lacking)}, so --to must be earliest, latest or a time`)
    const found = await offsetsAt(cluster, partitions, to === 'latest' ? 'stable' : to === 'current' ? 'earliest' : to)
    const offsets = partitions.map(each => ({
      ...each,
      offset: (to === 'current' ? stored.get(idOf(each))?.offset : undefined) ?? (found.get(idOf(each)) as number),
      streaks: [],
      partitions: cluster.partitionsOf(each.topic).length,
      topicId: cluster.topicIdOf(each.topic),
      ties: tiesOf(cluster, { groupId, sources, changelogs })(each.partition),
    }))
    await confirm(
      offsets.map(each => [idOf(each), String(stored.get(idOf(each))?.offset ?? 'none'), String(each.offset)]),
    )
    return offsets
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
