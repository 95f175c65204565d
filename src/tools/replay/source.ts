import { returnBuffer } from '../../common/bytes/buffer-pool.js'
import { Invalid } from '../../common/errors.js'
import { allSettled, Notifier } from '../../common/time/waiting.js'
import { inputTopicsOf, type Plan, sourceStagesOf } from '../../config/plan/plan.js'
import type { Cluster } from '../../connectors/kafka/client/cluster.js'
import { idOf } from '../../connectors/kafka/client/partitions.js'
import { GroupInUse, type Membership } from '../../connectors/kafka/group/membership.js'
import { writeMetadata } from '../../connectors/kafka/group/offset-metadata.js'
import { stableOffsets } from '../../connectors/kafka/group/offsets.js'
import type { Transactions } from '../../connectors/kafka/sink/transactions.js'
import { Runs } from '../../connectors/kafka/source/runs.js'
import type { Changelogs } from '../../connectors/kafka/state/changelogs.js'
import { expectedRange, TopicIdCheck, topicsOfStage } from '../../connectors/kafka/state/topic-id-check.js'
import { wrapFeed } from '../../model/feeds.js'
import type { TaskId } from '../../model/origin.js'
import type { Feed, Reporter, Session, Source } from '../../model/ports.js'
import type { TaskTime } from '../../model/time.js'
import type { Originals } from './originals.js'

export const TABLES_IN_USE =
  'A replay writes to the pipeline’s state, so the two cannot run at the same time. Stop it, replay, and start it again.'

/** What a replay needs in order to write the tables of a pipeline that reads topics. */
export interface TableHold {
  cluster: Cluster
  /**
   * Membership of the pipeline's own group, under a protocol that replicas do not use, so a replay and a
   * replica exclude each other.
   */
  membership: Membership
  plan: Plan
  changelogs: Changelogs
  transactions: Transactions
  reporter: Reporter
}

/**
 * Joins the pipeline's group, and restores the state of every task that reads a source. Each commit then names that generation,
 * so a replay that has lost the partitions cannot commit.
 */
async function holdTables(
  { cluster, membership, plan, changelogs, transactions, reporter }: TableHold,
  feed: Feed,
  signal: AbortSignal,
): Promise<{ time: TaskTime | undefined; addToCommit(): Promise<void>; committed(): void }> {
  const refusal = new Invalid(
    `the pipeline is running, or stopped less than kafka.sessionTimeoutMs ago. ${TABLES_IN_USE}`,
  )
  const generation = await membership
    .current(signal)
    .catch(error => Promise.reject(error instanceof GroupInUse ? refusal : error))
  const { groupId } = generation
  const topics = plan.stages.flatMap(stage => inputTopicsOf(plan, stage))
  await cluster.refresh(plan.topicUses.map(use => use.topic))
  const partitions = topics.flatMap(topic => cluster.partitionsOf(topic))
  if (generation.partitions.length < partitions.length)
    throw new Invalid('another replay holds the tables. Wait for it to end.')
  generation.over.signal.addEventListener('abort', () => feed.end('reassigned'), { signal })
  const stored = await stableOffsets(cluster, generation.groupId, partitions, reporter, signal)
  const tasks: TaskId[] = []
  for (const stage of sourceStagesOf(plan)) {
    const stageTopics = topicsOfStage(plan, stage, groupId)
    const own = partitions.filter(each => stageTopics.sources.includes(each.topic))
    const fault = await new TopicIdCheck(cluster, stageTopics, reporter, signal).findFault(own, stored)
    if (fault) throw new Invalid(fault)
    for (const partition of new Set(own.map(each => each.partition))) tasks.push({ stage: stage.index, partition })
  }
  const witness = partitions.flatMap(each =>
    [stored.get(idOf(each)) ?? []]
      .flat()
      .map(found => ({ ...each, offset: found.offset, metadata: writeMetadata(found) })),
  )
  if (witness.length === 0)
    throw new Invalid(
      `the group "${generation.groupId}" has no offsets, so its tables cannot be written safely. Run the pipeline first.`,
    )
  changelogs.keepOnly(tasks)
  const restore = (task: TaskId): Promise<void> => {
    const offsets = inputTopicsOf(plan, plan.stages[task.stage]).flatMap(
      topic => stored.get(idOf({ ...task, topic })) ?? [],
    )
    const { destinations } = transactions
    return changelogs.restore(task, { destinations, expected: topic => expectedRange(offsets, topic), signal })
  }
  await Promise.all(tasks.map(restore))
  return {
    time: plan.hasTicks
      ? (await new Runs(cluster, () => plan, groupId, reporter).survey(signal)).forReplay()
      : undefined,
    addToCommit: () => transactions.sendOffsets(generation, witness.slice(0, 1)),
    committed: () => changelogs.stored(changelogs.checkpointsOf(transactions.lastCommit)),
  }
}

/** A source of stored dead letters, seen as the records that they were. */
export class ReplaySource implements Source {
  constructor(
    private readonly stored: Source,
    private readonly originals: Originals,
    private readonly hold: TableHold | undefined,
    /** The tasks' time, for a plan with ticks. `hold` or LocalStages may replace it with the time that the pipeline has stored. */
    private readonly time: TaskTime | undefined,
  ) {}

  async open(feed: Feed, signal: AbortSignal): Promise<Session> {
    const tables = this.hold && (await holdTables(this.hold, feed, signal))
    const notifier = new Notifier()
    let reviving = 0
    let turn = Promise.resolve()
    const session = await this.stored.open(
      wrapFeed(feed, {
        open: start => feed.open({ ...start, time: tables?.time ?? this.time }),
        wants: input => reviving === 0 && feed.wants(input),
        changed: () => (reviving > 0 ? notifier.wait() : feed.changed()),
        push: chunk => {
          reviving++
          // After a failure no later chunk is passed on, or offsets would move past the dead letters of the failed chunk.
          turn = turn.then(async () => {
            for (const revived of await this.originals.revive(chunk, signal)) feed.push(revived)
            returnBuffer(chunk.bytes.buffer)
            reviving--
            notifier.notify()
          })
          turn.catch(error => feed.end(error))
        },
      }),
      signal,
    )
    return {
      addToCommit: (positions, writes) => allSettled([session.addToCommit(positions, writes), tables?.addToCommit()]),
      committed(positions) {
        tables?.committed()
        return session.committed(positions)
      },
    }
  }

  async close(): Promise<void> {
    await Promise.all([this.stored.close(), this.hold?.membership.leave()])
  }
}

/** Reads the first source to its end, and then the second source. */
export class InTurn implements Source {
  private isFirstDone = false

  constructor(
    private readonly first: Source,
    private readonly second: Source,
  ) {}

  open(feed: Feed, signal: AbortSignal): Promise<Session> {
    if (this.isFirstDone) return this.second.open(feed, signal)
    const end: Feed['end'] = reason => {
      this.isFirstDone ||= reason === 'finished'
      feed.end(reason === 'finished' ? 'reassigned' : reason)
    }
    return this.first.open(wrapFeed(feed, { end }), signal)
  }

  async close(): Promise<void> {
    await this.second.close()
    await this.first.close()
  }
}
