import type { Source } from '../common/ports.js'
import { hasState, isBounded, type Plan } from '../config/compile/plan.js'
import { Checkpoint } from '../connectors/files/checkpoint.js'
import { FileSink } from '../connectors/files/sink.js'
import { FileSource } from '../connectors/files/source.js'
import { TableLog } from '../connectors/files/table-log.js'
import type { Extent } from '../connectors/kafka/bounds.js'
import { Changelogs } from '../connectors/kafka/changelogs.js'
import type { Cluster } from '../connectors/kafka/client/cluster.js'
import type { Purpose } from '../connectors/kafka/inspect.js'
import { Membership } from '../connectors/kafka/membership.js'
import { TopicSource } from '../connectors/kafka/source.js'
import { Transactions } from '../connectors/kafka/transactions.js'
import type { Delivery } from '../core/tasks/loop.js'
import type { StatePartitions } from '../core/tasks/state-partitions.js'
import { clusterOf, inspectCluster, inspectFiles } from './inspect.js'
import { checkpointOf, groupOf, hasCheckpoint, lastingId, outputDirectories, transactionalIdOf } from './names.js'
import type { Monitor } from './observability/monitor.js'

/** Connects a plan to its source and sinks. */
export class Wiring {
  protected readonly cluster: Cluster | undefined
  protected readonly cleanups: (() => unknown)[] = []

  constructor(
    protected readonly plan: Plan,
    protected readonly monitor: Monitor,
    protected readonly state: StatePartitions,
  ) {
    this.cluster = clusterOf(plan, monitor)
  }

  async inspect(signal: AbortSignal, purpose: Purpose = isBounded(this.plan) ? 'occasional' : 'steady'): Promise<void> {
    if (this.cluster) await inspectCluster(this.cluster, this.plan, this.monitor, signal, purpose)
  }

  inspectFiles(): Promise<void> {
    return inspectFiles(this.plan)
  }

  async connect(): Promise<Delivery> {
    const { plan } = this
    const { topics, directory, pattern, watch, settleMs, start, end } = plan.settings.source
    const groupId = groupOf(plan)
    const transactions = this.transactions(transactionalIdOf(groupId))
    const advice = topics ? 'Replicas that share a directory each need a MILLRACE_INSTANCE_ID.' : 'Wait for it to end.'
    const checkpoint = hasCheckpoint(plan) ? await this.lock(checkpointOf(plan), advice) : undefined
    if (topics && transactions) {
      const timeOr = <Word>(text: string, ...words: Word[]): Word | number =>
        words.find(word => word === text) ?? Date.parse(text)
      const extent = {
        groupId,
        topics,
        start: timeOr(start, 'earliest' as const, 'latest' as const),
        end: end === undefined ? undefined : timeOr(end, 'latest' as const),
      }
      const membership = this.membership(groupId, topics, lastingId() ?? null)
      return this.deliver(
        this.topicSource(extent, membership, transactions, this.changelogs()),
        transactions,
        checkpoint,
        'topics',
      )
    }
    const own = checkpoint as Checkpoint
    const source = new FileSource({
      directory: directory as string,
      pattern,
      excluded: [...outputDirectories(plan).keys(), own.path],
      settleMs: watch ? settleMs : undefined,
      reading: plan.reading,
      checkpoint: own,
      progress: 'files',
      tables: this.tableLog(own),
      reporter: this.monitor,
    })
    return this.deliver(source, transactions, own, 'files')
  }

  async close(): Promise<void> {
    for (const cleanup of this.cleanups.splice(0)) await cleanup()
    this.cluster?.close()
  }

  protected transactions(transactionalId: string): Transactions | undefined {
    const written = this.plan.topicUses.filter(use => use.role !== 'source')
    return this.cluster && new Transactions(this.cluster, transactionalId, [...new Set(written.map(use => use.topic))])
  }

  protected async lock(path: string, refusal: string): Promise<Checkpoint> {
    const checkpoint = await Checkpoint.lock(path, refusal)
    this.cleanups.push(checkpoint.unlock)
    return checkpoint
  }

  protected membership(
    groupId: string,
    topics: string[],
    instanceId: string | null,
    protocol = 'millrace-sticky',
    cluster = this.cluster as Cluster,
  ): Membership {
    return new Membership(
      cluster,
      { groupId, instanceId, topics, protocol, together: hasState(this.plan) },
      this.monitor,
    )
  }

  protected changelogs(stages = this.plan.stages): Changelogs {
    const tables = stages.map(stage => stage.tables.flatMap(({ name, topic }) => (topic ? [{ name, topic }] : [])))
    return new Changelogs(this.cluster as Cluster, tables, this.state, this.monitor)
  }

  protected tableLog(checkpoint: Checkpoint): TableLog | undefined {
    return hasState(this.plan) ? new TableLog(checkpoint, this.state) : undefined
  }

  protected topicSource(
    extent: Extent,
    membership: Membership,
    transactions: Transactions,
    changelogs: Changelogs,
    onMissingOffset = this.plan.settings.source.onMissingOffset,
  ): Source {
    return new TopicSource({
      cluster: this.cluster as Cluster,
      membership,
      transactions,
      changelogs,
      reporter: this.monitor,
      extent,
      onMissingOffset,
    })
  }

  /** The other kind of sink commits first. A failure between the two then repeats its output, and never loses it. */
  protected deliver(
    source: Source,
    transactions: Transactions | undefined,
    checkpoint: Checkpoint | undefined,
    own: 'topics' | 'files',
  ): Delivery {
    const files = checkpoint && new FileSink(checkpoint, outputDirectories(this.plan))
    const sinks = (own === 'topics' ? [files, transactions] : [transactions, files]).filter(sink => sink !== undefined)
    return { source, sinks, destinations: () => transactions?.destinations ?? new Map() }
  }
}
