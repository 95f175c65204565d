import { returnBuffer } from '../../common/buffer-pool.js'
import { Invalid } from '../../common/errors.js'
import type { Feed, Reporter, Session, Source } from '../../common/ports.js'
import { allSettled, Notifier } from '../../common/waiting.js'
import type { Changelogs } from '../../connectors/kafka/changelogs.js'
import type { Cluster } from '../../connectors/kafka/client/cluster.js'
import { GroupInUse, type Membership } from '../../connectors/kafka/membership.js'
import { stableOffsets, writeMetadata } from '../../connectors/kafka/offsets.js'
import { idOf } from '../../connectors/kafka/partitions.js'
import { TieCheck } from '../../connectors/kafka/ties.js'
import type { Transactions } from '../../connectors/kafka/transactions.js'
import type { Originals } from './originals.js'

export const TABLES_IN_USE =
  'Its tables belong to it, so a replay beside it is not safe. Stop it, replay, and start it again.'

/** What a replay needs in order to write the tables of a pipeline that reads topics. */
export interface TableHold {
  cluster: Cluster
  /** Of the pipeline's own group, under a protocol that its replicas do not speak, so that only one side can be in it. */
  membership: Membership
  topics: string[]
  changelogs: Changelogs
  transactions: Transactions
  reporter: Reporter
}

/** Takes the state of every task. Each commit then names that generation, so a replay that has lost them cannot commit. */
async function holdTables(
  { cluster, membership, topics, changelogs, transactions, reporter }: TableHold,
  feed: Feed,
  signal: AbortSignal,
): Promise<{ stage(): Promise<void>; committed(): void }> {
  const refusal = new Invalid(
    `the pipeline is running, or stopped less than kafka.sessionTimeoutMs ago. ${TABLES_IN_USE}`,
  )
  const { heldUntil } = membership
  const generation = await membership
    .current(signal)
    .catch(error => Promise.reject(error instanceof GroupInUse ? refusal : error))
  await cluster.refresh(topics)
  const partitions = topics.flatMap(topic => cluster.partitionsOf(topic))
  if (generation.partitions.length < partitions.length)
    throw new Invalid('another replay holds the tables. Wait for it to end.')
  generation.over.signal.addEventListener('abort', () => feed.end('reassigned'), { signal })
  const stored = await stableOffsets(cluster, generation.groupId, partitions, reporter, signal)
  const involved = { groupId: generation.groupId, sources: topics, changelogs: changelogs.topics }
  const fault = await new TieCheck(cluster, involved, reporter, signal).findFault(partitions, stored)
  if (fault) throw new Invalid(fault)
  const witness = partitions.flatMap(each =>
    [stored.get(idOf(each)) ?? []]
      .flat()
      .map(found => ({ ...each, offset: found.offset, metadata: writeMetadata(found) })),
  )
  if (witness.length === 0)
    throw new Invalid(
      `the group "${generation.groupId}" has no offsets, so its tables cannot be written safely. Run the pipeline first.`,
    )
  const tasks = [...new Set(partitions.map(each => each.partition))].map(partition => ({ stage: 0, partition }))
  changelogs.keepOnly(tasks, heldUntil)
  await Promise.all(tasks.map(task => changelogs.restore(task, transactions.destinations, signal)))
  return {
    stage: () => transactions.sendOffsets(generation, witness.slice(0, 1)),
    committed: () => changelogs.stored(transactions.committedEnds),
  }
}

/** A source of stored dead letters, seen as the records that they were. */
export class ReplaySource implements Source {
  constructor(
    private readonly stored: Source,
    private readonly originals: Originals,
    private readonly hold: TableHold | undefined,
  ) {}

  async open(feed: Feed, signal: AbortSignal): Promise<Session> {
    const tables = this.hold && (await holdTables(this.hold, feed, signal))
    const notifier = new Notifier()
    let reviving = 0
    let turn = Promise.resolve()
    const session = await this.stored.open(
      {
        open: start => feed.open(start),
        commitPosition: input => feed.commitPosition(input),
        wants: input => reviving === 0 && feed.wants(input),
        roomBytes: () => feed.roomBytes(),
        changed: () => (reviving > 0 ? notifier.wait() : feed.changed()),
        end: reason => feed.end(reason),
        push: chunk => {
          reviving++
          // After a failure nothing more is passed on, or offsets would move past the dead letters that it left out.
          turn = turn.then(async () => {
            for (const revived of await this.originals.revive(chunk, signal)) feed.push(revived)
            returnBuffer(chunk.bytes.buffer)
            reviving--
            notifier.notify()
          })
          turn.catch(error => feed.end(error))
        },
      },
      signal,
    )
    return {
      stage: (positions, writes) => allSettled([session.stage(positions, writes), tables?.stage()]),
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
