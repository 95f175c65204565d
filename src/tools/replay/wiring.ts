import { mkdir } from 'node:fs/promises'
import { Invalid } from '../../common/errors.js'
import { hasState, type Plan, withoutStopAfter } from '../../config/compile/plan.js'
import { writing } from '../../connectors/files/disk.js'
import { FileSource } from '../../connectors/files/source.js'
import { Cluster } from '../../connectors/kafka/client/cluster.js'
import { warnIfOutlived } from '../../connectors/kafka/inspect.js'
import { settingsOf } from '../../connectors/kafka/topics.js'
import type { Transactions } from '../../connectors/kafka/transactions.js'
import type { Delivery } from '../../core/tasks/loop.js'
import type { StatePartitions } from '../../core/tasks/state-partitions.js'
import {
  checkpointOf,
  groupOf,
  outputDirectories,
  replayCheckpointOf,
  replayGroupOf,
  transactionalIdOf,
} from '../../service/names.js'
import type { Monitor } from '../../service/observability/monitor.js'
import { withRange } from '../../service/range.js'
import { Wiring } from '../../service/wiring.js'
import { type DeadLetterFilter, LETTER_FILES, LETTER_READING, replayedFiles } from './dead-letters.js'
import { Originals } from './originals.js'
import { ReplaySource, TABLES_IN_USE, type TableHold } from './source.js'

/** With tables, a replay has one worker, which holds every task's state; and a backfill's tables belong to its own group. */
export const replayPlan = (plan: Plan): Plan =>
  hasState(plan) ? withoutStopAfter(withRange(plan, {}), 1) : withoutStopAfter(plan, plan.workers)

/** Connects a plan to its own dead letters, in place of its source. */
export class ReplayWiring extends Wiring {
  constructor(
    plan: Plan,
    monitor: Monitor,
    state: StatePartitions,
    private readonly filter: DeadLetterFilter,
  ) {
    super(plan, monitor, state)
    const { source, deadLetter } = plan.settings
    if (hasState(plan) && !source.topics !== !deadLetter.topic) {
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
    const originals = new Originals(plan, this.filter, this.cluster, monitor)
    const hasTableLog = !topic && hasState(plan)
    const [path, refusal] = hasTableLog
      ? [checkpointOf(plan), TABLES_IN_USE]
      : [outputDirectories(plan).size > 0 && replayCheckpointOf(plan), 'Wait for that replay to end.']
    const checkpoint = path ? await this.lock(path, refusal) : undefined
    if (topic && transactions) {
      const stored = this.topicSource(
        { groupId, topics: [topic], start: 'earliest', end: 'latest' },
        this.membership(groupId, [topic], null),
        transactions,
        this.changelogs(plan.stages.map(stage => ({ ...stage, tables: [] }))),
        'earliest',
      )
      return this.deliver(
        new ReplaySource(stored, originals, this.tableHold(transactions)),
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
      progress: 'replayed',
      inherited: await replayedFiles(plan),
      tables: this.tableLog(own),
      reporter: monitor,
    })
    return this.deliver(new ReplaySource(stored, originals, undefined), transactions, own, 'files')
  }

  private spareCluster(): Cluster {
    const cluster = new Cluster(this.plan.settings.kafka)
    this.cleanups.push(() => cluster.close())
    return cluster
  }

  private tableHold(transactions: Transactions): TableHold | undefined {
    if (!hasState(this.plan)) return undefined
    const changelogs = this.changelogs()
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
