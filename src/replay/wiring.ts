import { mkdir } from 'node:fs/promises'
import { type Plan, unbraked } from '../compile/plan.js'
import { writing } from '../files/disk.js'
import { FileSource } from '../files/source.js'
import { Cluster } from '../kafka/client/cluster.js'
import { warnIfOutlived } from '../kafka/inspect.js'
import { settingsOf } from '../kafka/topics.js'
import type { Transactions } from '../kafka/transactions.js'
import { Invalid } from '../model/errors.js'
import type { Monitor } from '../observability/monitor.js'
import type { Delivery } from '../pipeline/loop.js'
import type { Shares } from '../pipeline/shares.js'
import {
  checkpointOf,
  groupOf,
  outputDirectories,
  replayCheckpointOf,
  replayGroupOf,
  transactionalIdOf,
} from '../run/names.js'
import { withRange } from '../run/range.js'
import { Wiring } from '../run/wiring.js'
import { LETTER_FILES, LETTER_READING, type LetterFilter, replayedFiles } from './letters.js'
import { Reviver } from './revive.js'
import { ReplaySource, TABLES_IN_USE, type TableHold } from './source.js'

/** With tables, a replay has one worker, which holds every share; and a backfill's tables belong to its own group. */
export const replayPlan = (plan: Plan): Plan =>
  plan.tables.length > 0 ? unbraked(withRange(plan, {}), 1) : unbraked(plan, plan.workers)

/** Connects a plan to its own dead letters, in place of its source. */
export class ReplayWiring extends Wiring {
  constructor(
    plan: Plan,
    monitor: Monitor,
    shares: Shares,
    private readonly filter: LetterFilter,
  ) {
    super(plan, monitor, shares)
    const { source, deadLetter } = plan.settings
    if (plan.tables.length > 0 && !source.topics !== !deadLetter.topic) {
      throw new Invalid(
        'the tables and the dead letters cannot share a commit, since one is in Kafka and the other in files, so a replay could count a record twice',
      )
    }
  }

  override async inspect(signal: AbortSignal): Promise<void> {
    await super.inspect(signal, 'steady')
    const { topic } = this.plan.settings.deadLetter
    if (topic && this.cluster) warnIfOutlived(topic, (await settingsOf(this.cluster, [topic])).get(topic), this.monitor)
  }

  override async inspectFiles(): Promise<void> {}

  override async connect(): Promise<Delivery> {
    const { plan, monitor } = this
    const { topic, directory = '' } = plan.settings.deadLetter
    const groupId = replayGroupOf(plan)
    const transactions = this.transactions(transactionalIdOf(groupId))
    const reviver = new Reviver(plan, this.filter, this.cluster, monitor)
    const hasTableLog = !topic && plan.tables.length > 0
    const [path, refusal] = hasTableLog
      ? [checkpointOf(plan), TABLES_IN_USE]
      : [outputDirectories(plan).size > 0 && replayCheckpointOf(plan), 'Wait for that replay to end.']
    const checkpoint = path ? await this.lock(path, refusal) : undefined
    if (topic && transactions) {
      const stored = this.topicSource(
        { groupId, topics: [topic], start: 'earliest', end: 'latest' },
        this.membership(groupId, [topic], null),
        transactions,
        undefined,
        'earliest',
      )
      return this.deliver(
        new ReplaySource(stored, reviver, this.tableHold(transactions)),
        transactions,
        checkpoint,
        'topics',
      )
    }
    await writing(directory, () => mkdir(directory, { recursive: true }))
    const own = checkpoint as NonNullable<typeof checkpoint>
    const stored = new FileSource({
      directory,
      pattern: LETTER_FILES,
      excluded: [],
      settleMs: undefined,
      reading: LETTER_READING,
      checkpoint: own,
      ledger: 'replayed',
      inherited: await replayedFiles(plan),
      tables: this.tableLog(own),
      reporter: monitor,
    })
    return this.deliver(new ReplaySource(stored, reviver, undefined), transactions, own, 'files')
  }

  private spareCluster(): Cluster {
    const cluster = new Cluster(this.plan.settings.kafka)
    this.cleanups.push(() => cluster.close())
    return cluster
  }

  private tableHold(transactions: Transactions): TableHold | undefined {
    const changelogs = this.changelogs()
    if (!changelogs) return undefined
    const { topics = [] } = this.plan.settings.source
    const cluster = this.spareCluster()
    return {
      cluster,
      topics,
      changelogs,
      transactions,
      reporter: this.monitor,
      membership: this.membership(groupOf(this.plan), topics, null, 'millrace-replay', cluster),
    }
  }
}
