import { isBounded, type Plan } from '../compile/plan.js'
import { Checkpoint } from '../files/checkpoint.js'
import { FileSink } from '../files/sink.js'
import { FileSource } from '../files/source.js'
import { TableLog } from '../files/table-log.js'
import type { Extent } from '../kafka/bounds.js'
import { Changelogs } from '../kafka/changelogs.js'
import type { Cluster } from '../kafka/client/cluster.js'
import type { Purpose } from '../kafka/inspect.js'
import { Membership } from '../kafka/membership.js'
import { TopicSource } from '../kafka/source.js'
import { Transactions } from '../kafka/transactions.js'
import type { Source } from '../model/ports.js'
import type { Monitor } from '../observability/monitor.js'
import type { Delivery } from '../pipeline/loop.js'
import type { Shares } from '../pipeline/shares.js'
import { clusterOf, inspectCluster, inspectFiles } from './inspect.js'
import { checkpointOf, groupOf, hasCheckpoint, lastingId, outputDirectories, transactionalIdOf } from './names.js'

/** Connects a plan to its source and sinks. */
export class Wiring {
  protected readonly cluster: Cluster | undefined
  protected readonly cleanups: (() => unknown)[] = []

  constructor(
    protected readonly plan: Plan,
    protected readonly monitor: Monitor,
    protected readonly shares: Shares,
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
      ledger: 'files',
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
      { groupId, instanceId, topics, protocol, together: this.plan.tables.length > 0 },
      this.monitor,
    )
  }

  protected changelogs(): Changelogs | undefined {
    const tables = this.plan.tables.flatMap(({ name, topic }) => (topic ? [{ name, topic }] : []))
    return tables.length > 0 ? new Changelogs(this.cluster as Cluster, tables, this.shares, this.monitor) : undefined
  }

  protected tableLog(checkpoint: Checkpoint): TableLog | undefined {
    return this.plan.tables.length > 0 ? new TableLog(checkpoint, this.shares) : undefined
  }

  protected topicSource(
    extent: Extent,
    membership: Membership,
    transactions: Transactions,
    changelogs?: Changelogs,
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
