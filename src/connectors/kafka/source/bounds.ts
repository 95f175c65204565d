import { groupBy } from '../../../common/collections.js'
import { Fatal } from '../../../common/errors.js'
import { listed } from '../../../common/text/lists.js'
import { sleep } from '../../../common/time/waiting.js'
import type { Reporter } from '../../../model/ports.js'
import { offsetsAt } from '../admin/topics.js'
import type { Cluster } from '../client/cluster.js'
import { idOf, type TopicPartition } from '../client/partitions.js'
import type { StoredOffset } from '../group/offset-metadata.js'
import { firstCountOf, peekOffsets } from '../group/offsets.js'

export interface Extent {
  groupId: string
  topics: string[]
  startOf(topic: string): 'earliest' | 'latest' | number
  /** Whether a pattern has found the topic, which may then be newer than the group. */
  isMatched?(topic: string): boolean
  end: 'latest' | number | undefined
}

/** A run that has waited this long for other replicas says so. */
const PATIENCE_MS = 5000

/** Waits until no partition of a bounded run is `unfinished`. */
export async function awaitOthers(
  unfinished: () => Promise<TopicPartition[]>,
  reporter: Pick<Reporter, 'info'>,
  signal: AbortSignal,
): Promise<void> {
  let tellAt = performance.now() + PATIENCE_MS
  for (let waitMs = 5, left = await unfinished(); left.length > 0; left = await unfinished()) {
    if (performance.now() > tellAt) {
      tellAt = Number.POSITIVE_INFINITY
      reporter.info(
        `this replica has done its part of the run, and waits for others to finish ${listed(left.map(idOf))}`,
      )
    }
    await sleep((waitMs = Math.min(250, waitMs * 2)), signal)
  }
}

/** Where a run starts and ends on each partition. */
export class Bounds {
  /** The run's end offsets, by partition id. Undefined until `settle` takes them, and always in a run with no end. */
  ends: Map<string, number> | undefined
  /**
   * The end offsets as they were a moment before `ends`. Other replicas need only reach these offsets. Each replica takes its own
   * `ends`, so two replicas that each waited for the other to reach their own `ends` could wait for ever.
   */
  private floors = new Map<string, number>()
  /** The starting offsets for `start: latest`, as of the first session. A later session must not skip the records written since. */
  private firstStarts: Map<string, number> | undefined
  private readonly firstCounts = new Map<string, number>()
  private readonly topicIds = new Map<string, string>()
  /** The ids that the topics had before they were deleted and created again, while this process ran. */
  readonly formerIds = new Set<string | undefined>()

  constructor(
    private readonly cluster: Cluster,
    private readonly extent: Extent,
    private readonly reporter: Reporter,
  ) {}

  get partitions(): TopicPartition[] {
    return this.extent.topics.flatMap(topic => this.cluster.partitionsOf(topic))
  }

  /** Takes note of the topics that have been created again since the last call, and says whether there are any. */
  async findReplaced(): Promise<boolean> {
    const { cluster, extent, formerIds, topicIds } = this
    const before = formerIds.size
    await cluster.refresh(extent.topics)
    for (const topic of extent.topics) {
      const [known, now] = [topicIds.get(topic), cluster.topicIdOf(topic)]
      if (now) topicIds.set(topic, now)
      if (!known || !now || known === now) continue
      const news = `the topic "${topic}" was deleted and created again`
      if (extent.end !== undefined) throw new Fatal(`${news} during the run, so its end is no longer known. Run again.`)
      this.reporter.warn(`${news} (its id is now ${now}). Whatever was unread in the old one is gone.`)
      formerIds.add(known)
      // Every partition of the new topic is new.
      this.firstCounts.set(topic, 0)
    }
    return formerIds.size > before
  }

  /** Takes the end offsets, once, when the end's time has come. */
  async settle(signal: AbortSignal): Promise<void> {
    const { groupId, topics, startOf, end } = this.extent
    for (const topic of topics)
      if (!this.firstCounts.has(topic))
        this.firstCounts.set(topic, this.firstStarts ? 0 : this.cluster.partitionsOf(topic).length)
    if (topics.some(topic => startOf(topic) === 'latest') && !this.firstStarts) {
      const { stored } = await peekOffsets(this.cluster, groupId, this.partitions, signal)
      for (const topic of topics)
        if (
          stored.size > 0 &&
          this.extent.isMatched?.(topic) &&
          !this.cluster.partitionsOf(topic).some(each => stored.has(idOf(each)))
        )
          this.firstCounts.set(topic, 0)
      this.firstStarts = await offsetsAt(
        this.cluster,
        this.partitions.filter(each => startOf(each.topic) === 'latest' && !stored.has(idOf(each))),
        'stable',
      )
    }
    if (end === undefined || this.ends) return
    if (end !== 'latest' && end > Date.now())
      return this.reporter.info(`the run goes on until its end, ${new Date(end).toISOString()}, has passed`)
    signal.throwIfAborted()
    const { partitions } = this
    this.floors = await offsetsAt(this.cluster, partitions, 'latest')
    const ends = await offsetsAt(this.cluster, partitions, 'latest')
    const stable = await offsetsAt(this.cluster, partitions, 'stable')
    const open = [...ends].filter(([id, offset]) => (stable.get(id) as number) < offset).map(([id]) => id)
    if (open.length > 0)
      this.reporter.info(`transactions are open below the end of ${open.join(', ')}; the run will wait for them`)
    this.ends = ends
  }

  /** A partition that was added after the ends were taken is no part of the run. An internal topic has no end. */
  endOf(partition: TopicPartition): number | undefined {
    if (!this.extent.topics.includes(partition.topic)) return undefined
    return this.ends && (this.ends.get(idOf(partition)) ?? 0)
  }

  /** Starting points for partitions that the group has no offset for. */
  async startsOf(fresh: TopicPartition[], signal: AbortSignal): Promise<Map<string, StoredOffset>> {
    if (fresh.length === 0) return new Map()
    const { groupId, startOf } = this.extent
    const { stored } = await peekOffsets(this.cluster, groupId, this.partitions, signal)
    const countOf = (topic: string): number =>
      Math.min(this.firstCounts.get(topic) ?? 0, firstCountOf(this.cluster, topic, stored))
    const counts = new Map(this.extent.topics.map(topic => [topic, countOf(topic)]))
    // Every record in a new partition came after the group began, so `latest` would skip records.
    const isNew = ({ topic, partition }: TopicPartition): boolean =>
      startOf(topic) === 'latest' && partition >= (counts.get(topic) ?? 0)
    const unknown = fresh.filter(each => !isNew(each) && !this.firstStarts?.has(idOf(each)))
    const offsets = new Map([
      ...(this.firstStarts ?? []),
      ...(await offsetsAt(this.cluster, fresh.filter(isNew), 'earliest')),
    ])
    for (const [start, own] of groupBy(unknown, each => startOf(each.topic)))
      for (const [id, offset] of await offsetsAt(this.cluster, own, start === 'latest' ? 'stable' : start))
        offsets.set(id, offset)
    return new Map(
      fresh.map(each => [
        idOf(each),
        { offset: offsets.get(idOf(each)) as number, partitions: counts.get(each.topic), failures: [] },
      ]),
    )
  }

  /** Resolves once the group's offsets have reached the end everywhere, on other replicas' partitions too. */
  async reached(signal: AbortSignal): Promise<void> {
    const partitions = this.partitions.filter(each => this.ends?.has(idOf(each)))
    const unfinished = async (): Promise<TopicPartition[]> => {
      const { stored } = await peekOffsets(this.cluster, this.extent.groupId, partitions, signal)
      return partitions.filter(each => (stored.get(idOf(each))?.offset ?? -1) < (this.floors.get(idOf(each)) as number))
    }
    await awaitOthers(unfinished, this.reporter, signal)
  }
}
