import { mkdir } from 'node:fs/promises'
import { Invalid } from '../../common/errors.js'
import { withRange } from '../../config/plan/backfill.js'
import { consumerGroupOf, hasState, laterStagesOf, type Plan, withoutStopAfter } from '../../config/plan/plan.js'
import type { Checkpoint } from '../../connectors/files/checkpoint.js'
import { writing } from '../../connectors/files/disk.js'
import { warnIfOutlived } from '../../connectors/kafka/admin/inspect.js'
import { settingsOf } from '../../connectors/kafka/admin/topics.js'
import { Cluster } from '../../connectors/kafka/client/cluster.js'
import type { Transactions } from '../../connectors/kafka/sink/transactions.js'
import { TopicSource } from '../../connectors/kafka/source/source.js'
import type { Delivery } from '../../core/tasks/loop.js'
import type { StatePartitions } from '../../core/tasks/state-partitions.js'
import { Resumption } from '../../core/time/resume.js'
import type { Monitor } from '../../service/observability/monitor.js'
import {
  checkpointOf,
  outputDirectories,
  replayCheckpointOf,
  replayGroupOf,
  transactionalIdOf,
} from '../../service/wiring/names.js'
import { Wiring } from '../../service/wiring/wiring.js'
import { type DeadLetterFilter, LETTER_FILES, LETTER_READING, replayedFiles } from './dead-letters.js'
import { Originals } from './originals.js'
import { InTurn, ReplaySource, TABLES_IN_USE, type TableHold } from './source.js'

/**
 * The plan for a replay. With state, a replay has one worker, which holds every task's state, and it uses a backfill's own group,
 * since a backfill's tables belong to that group.
 */
export const replayPlan = (plan: Plan): Plan =>
  hasState(plan) ? withoutStopAfter(withRange(plan, {}), 1) : withoutStopAfter(plan, plan.workers)

/** Connects a plan to its own dead letters, in place of its source. */
export class ReplayWiring extends Wiring {
  protected override readonly followsInputs = false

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
      : [outputDirectories(plan).length > 0 && replayCheckpointOf(plan), 'Wait for that replay to end.']
    const checkpoint = path ? await this.lock(path, refusal) : undefined
    const time = plan.hasTicks ? new Resumption(plan, []).forReplay() : undefined
    if (topic && transactions) {
      const stored = new TopicSource({
        cluster: this.cluster as Cluster,
        membership: this.membership(groupId, () => [topic]),
        transactions,
        changelogs: this.changelogs(plan.stages.map(stage => ({ ...stage, tables: [] }))),
        reporter: monitor,
        extent: { groupId, topics: [topic], startOf: () => 'earliest', end: 'latest' },
        onMissingOffset: 'earliest',
        stages: () => new Map([[0, { groupId, sources: [topic], changelogs: [], downstream: [] }]]),
      })
      const hold = this.tableHold(transactions)
      const source = new ReplaySource(stored, originals, hold, time)
      // The records that the replay has sent to later stages are then taken through those stages.
      const later = laterStagesOf(plan)
      const drain =
        hold &&
        later.length > 0 &&
        new TopicSource({ ...this.groupParts(hold.cluster, later, transactions), ...hold, drains: true })
      return this.deliver(drain ? new InTurn(source, drain) : source, transactions, checkpoint, 'topics')
    }
    await writing(directory, () => mkdir(directory, { recursive: true }))
    const letters = {
      directory,
      pattern: LETTER_FILES,
      excluded: [],
      settleMs: undefined,
      reading: LETTER_READING,
      progress: 'replayed' as const,
      inherited: await replayedFiles(plan),
    }
    return this.fromFiles(
      [letters],
      checkpoint as Checkpoint,
      transactions,
      stored => new ReplaySource(stored, originals, undefined, time),
    )
  }

  private spareCluster(): Cluster {
    const cluster = new Cluster(this.plan.settings.kafka)
    this.cleanups.push(() => cluster.close())
    return cluster
  }

  private tableHold(transactions: Transactions): TableHold | undefined {
    if (!hasState(this.plan)) return undefined
    const changelogs = this.changelogs()
    const cluster = this.spareCluster()
    return {
      cluster,
      plan: this.plan,
      changelogs,
      transactions,
      reporter: this.monitor,
      membership: this.membership(
        consumerGroupOf(this.plan),
        () => this.inputTopics,
        { protocol: 'millrace-replay' },
        cluster,
      ),
    }
  }
}
