import { Invalid } from '../../common/errors.js'
import { shortPath } from '../../common/host/paths.js'
import { sleep } from '../../common/time/waiting.js'
import {
  consumerGroupOf,
  hasState,
  inputTopicsOf,
  isBounded,
  type Plan,
  sourceOf,
  sourceStagesOf,
  withSources,
} from '../../config/plan/plan.js'
import type { Stage } from '../../config/plan/stage.js'
import { readsSource } from '../../config/plan/stage.js'
import { digestOfStages, stateDigestsOf } from '../../config/plan/state-digests.js'
import type { SourceSettings } from '../../config/schema.js'
import { Checkpoint, findAbandoned } from '../../connectors/files/checkpoint.js'
import { FileSource, type FileSourceParts } from '../../connectors/files/source.js'
import { Spool } from '../../connectors/files/spool.js'
import { LocalStages } from '../../connectors/files/stages.js'
import { TableLog } from '../../connectors/files/table-log.js'
import type { Purpose } from '../../connectors/kafka/admin/inspect.js'
import { ensureInternalTopics } from '../../connectors/kafka/admin/internal-topics.js'
import type { Cluster, Connect } from '../../connectors/kafka/client/cluster.js'
import { type GroupOptions, Membership } from '../../connectors/kafka/group/membership.js'
import { Transactions } from '../../connectors/kafka/sink/transactions.js'
import type { Extent } from '../../connectors/kafka/source/bounds.js'
import {
  followingPatterns,
  matchTopics,
  routedTopics,
  unmatchedPatterns,
} from '../../connectors/kafka/source/patterns.js'
import { Runs } from '../../connectors/kafka/source/runs.js'
import type { TopicSourceParts } from '../../connectors/kafka/source/session.js'
import { TopicSource } from '../../connectors/kafka/source/source.js'
import { Changelogs } from '../../connectors/kafka/state/changelogs.js'
import { StateCheck } from '../../connectors/kafka/state/state-check.js'
import { topicsOfStage } from '../../connectors/kafka/state/topic-id-check.js'
import type { Delivery } from '../../core/tasks/loop.js'
import type { StatePartitions } from '../../core/tasks/state-partitions.js'
import type { Source } from '../../model/ports.js'
import type { Monitor } from '../observability/monitor.js'
import { clusterOf, inspectCluster, inspectFiles } from '../preflight/inspect.js'
import { fileSinkOf } from './file-sink.js'
import { checkpointOf, hasCheckpoint, lastingId, outputDirectories, transactionalIdOf } from './names.js'

/** Connects a plan to its source and sinks. */
export class Wiring {
  protected readonly cluster: Cluster | undefined
  protected readonly followsInputs: boolean = true
  protected readonly cleanups: (() => unknown)[] = []

  /** `plan` is replaced by another copy whenever its sources' patterns match other topics. */
  constructor(
    protected plan: Plan,
    protected readonly monitor: Monitor,
    protected readonly state: StatePartitions,
    connect?: Connect,
  ) {
    this.cluster = clusterOf(plan, monitor, connect)
  }

  async inspect(signal: AbortSignal, purpose: Purpose = isBounded(this.plan) ? 'occasional' : 'steady'): Promise<void> {
    const { cluster, monitor } = this
    if (!cluster) return
    if (!isBounded(this.plan) && this.followsInputs) await this.awaitMatches(cluster, signal)
    this.plan = await inspectCluster(cluster, this.plan, monitor, signal, purpose)
    if (await ensureInternalTopics(cluster, this.plan, monitor, signal))
      this.plan = await inspectCluster(cluster, this.plan, monitor, signal, purpose)
  }

  inspectFiles(): Promise<void> {
    return inspectFiles(this.plan)
  }

  async connect(): Promise<Delivery> {
    const { plan } = this
    const { topics } = plan.settings.source
    const groupId = consumerGroupOf(plan)
    const transactions = this.transactions(transactionalIdOf(groupId))
    const advice = topics ? 'Replicas that share a directory each need a MILLRACE_INSTANCE_ID.' : 'Wait for it to end.'
    const checkpoint = hasCheckpoint(plan) ? await this.lock(checkpointOf(plan), advice) : undefined
    const abandoned = topics && checkpoint ? await findAbandoned(checkpoint.path, `.${groupId}.`) : []
    for (const path of abandoned)
      this.monitor.warn(
        `a replica that is not running has committed output that is still hidden. To finish those files, start one with the MILLRACE_INSTANCE_ID in the name of ${shortPath(path)}.`,
      )
    if (topics && transactions) {
      const membership = this.membership(groupId, () => this.inputTopics, {
        instanceId: lastingId() ?? null,
        stages: digestOfStages(plan),
      })
      const source = new TopicSource({
        ...this.groupParts(this.cluster as Cluster, plan.stages, transactions),
        membership,
        changelogs: this.changelogs(),
        keepsPlace: this.keepsPlace(),
        rematch: isBounded(plan) ? undefined : () => this.rematch(),
        upkeep: signal => this.upkeep(this.cluster as Cluster, signal),
      })
      return this.deliver(source, transactions, checkpoint, 'topics')
    }
    const own = checkpoint as Checkpoint
    const sources = sourceStagesOf(plan).map(stage => {
      const { directory, pattern, watch, settleMs, reading } = sourceOf(plan, stage)
      return {
        name: stage.index === 0 ? undefined : stage.name,
        directory: directory as string,
        pattern,
        excluded: [...outputDirectories(plan), own.path],
        settleMs: watch ? settleMs : undefined,
        reading,
        progress: 'files' as const,
      }
    })
    return this.fromFiles(sources, own, transactions)
  }

  async close(): Promise<void> {
    for (const cleanup of this.cleanups.splice(0)) await cleanup()
    this.cluster?.close()
  }

  protected transactions(transactionalId: string): Transactions | undefined {
    const written = this.plan.topicUses.filter(use => use.role !== 'source')
    const { cluster } = this
    return (
      cluster &&
      new Transactions(cluster, transactionalId, [...new Set(written.map(use => use.topic))], () =>
        routedTopics(cluster, this.plan),
      )
    )
  }

  protected async lock(path: string, refusal: string): Promise<Checkpoint> {
    const checkpoint = await Checkpoint.lock(path, refusal)
    this.cleanups.push(checkpoint.unlock)
    return checkpoint
  }

  protected membership(
    groupId: string,
    topics: () => string[],
    options: Partial<GroupOptions> = {},
    cluster = this.cluster as Cluster,
  ): Membership {
    const together = hasState(this.plan) || this.plan.hasTicks
    const defaults = { groupId, topics, instanceId: null, protocol: 'millrace-sticky', together }
    return new Membership(cluster, { ...defaults, ...options }, this.monitor)
  }

  protected changelogs(stages = this.plan.stages): Changelogs {
    const tables = stages.map(stage => stage.tables.flatMap(({ name, topic }) => (topic ? [{ name, topic }] : [])))
    return new Changelogs(this.cluster as Cluster, tables, this.state, this.monitor)
  }

  private async awaitMatches(cluster: Cluster, signal: AbortSignal): Promise<void> {
    for (; ; await sleep(1000, signal)) {
      this.plan = await matchTopics(cluster, this.plan)
      const [problem] = unmatchedPatterns(this.plan)
      if (!problem) return this.monitor.recovered('topics')
      this.monitor.trouble('topics', `${problem.message} Waiting for one.`)
      // Every record of the first matching topic will have come after the start, so `latest` would skip records.
      this.plan = withSources(this.plan, source =>
        source.start === 'latest' && source.topics?.length === 0 ? { ...source, start: 'earliest' } : source,
      )
    }
  }

  private async upkeep(cluster: Cluster, signal: AbortSignal): Promise<boolean> {
    const { plan, monitor } = this
    const fault = await new StateCheck(cluster, plan, consumerGroupOf(plan), monitor, signal).findChange()
    if (fault) throw new Invalid(fault)
    return ensureInternalTopics(cluster, plan, monitor, signal)
  }

  private async rematch(): Promise<boolean> {
    const before = this.plan
    this.plan = await matchTopics(this.cluster as Cluster, before)
    const hasChanged = this.plan !== before
    if (hasChanged) this.monitor.info('the source’s topics have changed', { topics: this.inputTopics })
    return hasChanged
  }

  private keepsPlace(): boolean {
    const { leaveOnStop } = this.plan.settings.kafka
    if (!leaveOnStop && !lastingId())
      this.monitor.warn(
        'kafka.leaveOnStop has no effect without a MILLRACE_INSTANCE_ID, by which the group would know this replica again',
      )
    return !leaveOnStop && lastingId() !== undefined && !isBounded(this.plan)
  }

  /** The topics that any stage reads. */
  protected get inputTopics(): string[] {
    return this.plan.stages.flatMap(stage => inputTopicsOf(this.plan, stage))
  }

  /** The parts of a TopicSource that runs `stages` in the pipeline's own group. */
  protected groupParts(
    cluster: Cluster,
    stages: Stage[],
    transactions: Transactions,
  ): Omit<TopicSourceParts, 'membership' | 'changelogs'> {
    const { plan, monitor: reporter } = this
    const { end, onMissingOffset } = plan.settings.source
    const groupId = consumerGroupOf(plan)
    const timeOr = <Word>(text: string, ...words: Word[]): Word | number =>
      words.find(word => word === text) ?? Date.parse(text)
    const sources = (): SourceSettings[] => stages.filter(readsSource).map(stage => sourceOf(this.plan, stage))
    const extent: Extent = {
      groupId,
      get topics() {
        return sources().flatMap(source => source.topics ?? [])
      },
      isMatched: topic => sources().some(source => source.topicPattern && source.topics?.includes(topic)),
      startOf: topic =>
        timeOr(
          sources().find(source => source.topics?.includes(topic))?.start ?? 'earliest',
          'earliest' as const,
          'latest' as const,
        ),
      end: end === undefined || sources().length === 0 ? undefined : timeOr(end, 'latest' as const),
    }
    // A later stage stores its own state digests, so that they are still known if the source is replaced.
    const digestsByStage = plan.stages.map(stage => stateDigestsOf(readsSource(stage) ? plan : { stages: [stage] }))
    return {
      cluster,
      transactions,
      reporter,
      extent,
      onMissingOffset,
      stages: () => new Map(stages.map(stage => [stage.index, topicsOfStage(this.plan, stage, groupId)])),
      ...(plan.hasTicks && { runs: new Runs(cluster, () => this.plan, groupId, reporter), digestsByStage }),
    }
  }

  /** `wrap` is for a replay, whose one source is the dead letters. */
  protected fromFiles(
    directories: Omit<FileSourceParts, 'allNames' | 'checkpoint' | 'tables' | 'reporter'>[],
    checkpoint: Checkpoint,
    transactions: Transactions | undefined,
    wrap?: (source: Source) => Source,
  ): Delivery {
    const { plan, monitor: reporter } = this
    const tables = hasState(plan) ? new TableLog(checkpoint, this.state, plan.stages) : undefined
    const allNames = Object.keys(plan.settings.sources)
    const isStaged = plan.hasTicks || directories.length > 1
    const sources = directories
      .map(parts => new FileSource({ ...parts, allNames, checkpoint, reporter, tables: isStaged ? undefined : tables }))
      .map(source => wrap?.(source) ?? source)
    if (!isStaged) return this.deliver(sources[0], transactions, checkpoint, 'files')
    const stages = new LocalStages({
      plan,
      sources,
      tables,
      storage: new Spool(checkpoint),
      isReplay: wrap !== undefined,
    })
    const delivery = this.deliver(stages, transactions, checkpoint, 'files')
    return { ...delivery, sinks: [stages, ...delivery.sinks] }
  }

  /**
   * `own` is the kind of sink that commits the source's positions, and it commits last. A failure between the two commits then
   * repeats the other kind's output, and never loses it.
   */
  protected deliver(
    source: Source,
    transactions: Transactions | undefined,
    checkpoint: Checkpoint | undefined,
    own: 'topics' | 'files',
  ): Delivery {
    const files = checkpoint && fileSinkOf(this.plan, checkpoint)
    const sinks = (own === 'topics' ? [files, transactions] : [transactions, files]).filter(sink => sink !== undefined)
    const { cluster, plan } = this
    const following =
      cluster && transactions
        ? followingPatterns(source, cluster, () => this.plan, transactions, this.followsInputs && !isBounded(plan))
        : source
    return { source: following, sinks, destinations: () => transactions?.destinations ?? new Map() }
  }
}
