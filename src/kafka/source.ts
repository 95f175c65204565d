import type { Lane } from '../model/chunk.js'
import { Fatal, Invalid, Outage } from '../model/errors.js'
import type { Feed, Position, Reporter, Session, Source } from '../model/ports.js'
import { sleep, unlessAborted } from '../model/waiting.js'
import { Bounds, type Extent } from './bounds.js'
import type { Changelogs } from './changelogs.js'
import type { Cluster } from './client/cluster.js'
import { Fetcher, laneOf, type TopicLane } from './fetcher.js'
import type { Generation, Membership } from './membership.js'
import { type Stored, stableOffsets, writeNote } from './offsets.js'
import { groupBy, idOf } from './partitions.js'
import { type Involved, TieCheck, tiesOf } from './ties.js'
import { confirmOutOfRange, offsetsAt } from './topics.js'
import type { Transactions } from './transactions.js'

/** How often lag is measured apart from fetches, which stop in a stall; and, every few times, the topics looked at again. */
const WATCH_MS = 2500
const WATCHES_PER_REFRESH = 4
/** Another producer's transaction that has hidden records for this long is worth a warning. */
const OPEN_TRANSACTION_MS = 120_000
const RESTORING = 'tables'

interface TopicSourceParts {
  cluster: Cluster
  membership: Membership
  transactions: Transactions
  changelogs: Changelogs | undefined
  reporter: Reporter
  extent: Extent
  onMissingOffset: 'fail' | 'earliest'
}

/** Topics, read as a member of a consumer group. */
export class TopicSource implements Source {
  private readonly bounds: Bounds
  private lanes: TopicLane[] = []

  constructor(private readonly parts: TopicSourceParts) {
    this.bounds = new Bounds(parts.cluster, parts.extent, parts.reporter)
  }

  /** The order matters: the sink has a new epoch by now; then the group is joined; and only then are offsets read. */
  async open(feed: Feed, signal: AbortSignal): Promise<Session> {
    const { cluster, membership, changelogs, reporter, extent } = this.parts
    if (await unlessAborted(this.bounds.findReplaced(), signal)) membership.renew()
    await unlessAborted(this.bounds.settle(signal), signal)
    const { heldUntil } = membership
    const generation = await membership.current(signal)
    const assigned = generation.partitions.filter(each => extent.topics.includes(each.topic)).map(laneOf)
    const lanes = changelogs ? this.whole(assigned) : assigned
    for (const lane of this.lanes) if (!lanes.some(each => each.id === lane.id)) reporter.lag(lane, undefined)
    if (lanes.map(idOf).join() !== this.lanes.map(idOf).join())
      reporter.info(`assigned ${lanes.length} partitions`, {
        partitions: lanes.map(idOf),
        generation: generation.generationId,
      })
    this.lanes = lanes
    changelogs?.keepOnly(
      lanes.map(lane => lane.partition),
      heldUntil,
    )
    const involved = { groupId: extent.groupId, sources: extent.topics, changelogs: changelogs?.topics ?? [] }
    const session = new TopicSession(this.parts, this.bounds, involved, generation, feed, signal)
    // Waiting for a dead replica's transaction must not keep this one from a rebalance, so it happens in the session.
    const start = async (): Promise<void> => {
      await cluster.refresh()
      const stored = await stableOffsets(cluster, extent.groupId, lanes, reporter, signal)
      if (session.hasOtherTopics) return feed.end('reassigned')
      for (const [id, { topicId }] of stored) if (this.bounds.formerIds.has(topicId)) stored.delete(id)
      const fault = await new TieCheck(cluster, involved, reporter, signal).findFault(lanes, stored)
      if (fault) throw new Invalid(fault)
      await session.start(
        lanes,
        stored,
        await this.bounds.startsOf(
          lanes.filter(lane => !stored.has(lane.id)),
          signal,
        ),
      )
    }
    start().catch(error => feed.end(error))
    return session
  }

  close(): Promise<void> {
    return this.parts.membership.leave()
  }

  /** Partition N of every topic uses one part of the tables, which only one replica may write. */
  private whole(assigned: TopicLane[]): TopicLane[] {
    const { cluster, extent, reporter } = this.parts
    const shares = groupBy(assigned, lane => lane.partition)
    const isWhole = ({ partition }: TopicLane): boolean =>
      shares.get(partition)?.length ===
      extent.topics.filter(topic => partition < cluster.partitionsOf(topic).length).length
    const split = assigned.filter(lane => !isWhole(lane))
    if (split.length > 0)
      reporter.warn(
        `the group’s leader runs an older release and knows of no tables, so it has split their partitions among replicas. ${split.map(idOf).join(', ')} will wait until it has been replaced.`,
      )
    return assigned.filter(isWhole)
  }
}

interface LaneState {
  lane: TopicLane
  committed: number
  stable: number
  partitions: number | undefined
  isStored: boolean
  /** It is not being read, on purpose. */
  isHeld: boolean
  /** Since when an open transaction has kept the stable offset where it is. */
  blockedSince?: number
}

class TopicSession implements Session {
  private readonly fetcher: Fetcher
  private readonly states = new Map<string, LaneState>()
  /** As they were when the session began. Its offsets mean nothing in a topic with another id. */
  private readonly topicIds: Map<string, string | undefined>
  private readonly ties: Stored['ties']
  private finishing = false

  constructor(
    private readonly parts: TopicSourceParts,
    private readonly bounds: Bounds,
    involved: Involved,
    private readonly generation: Generation,
    private readonly feed: Feed,
    private readonly signal: AbortSignal,
  ) {
    const { cluster, changelogs, reporter } = parts
    this.topicIds = new Map([...involved.sources, ...involved.changelogs].map(each => [each, cluster.topicIdOf(each)]))
    this.ties = tiesOf(cluster, involved)
    if (changelogs) reporter.preparing(RESTORING, 'being restored')
    signal.addEventListener('abort', () => reporter.preparing(RESTORING, undefined))
    const reassign = (): void => feed.end('reassigned')
    if (generation.over.signal.aborted) reassign()
    generation.over.signal.addEventListener('abort', reassign, { signal })
    const listener = {
      wants: (lane: Lane) => feed.wants(lane),
      roomBytes: () => feed.roomBytes(),
      changed: () => feed.changed(),
      push: feed.push.bind(feed),
      outOfRange: (lane: TopicLane, offset: number) => this.outOfRange(lane, offset),
      ends: (lane: TopicLane, stable: number, high: number) => this.noteEnds(lane.id, stable, high),
      fail: (error: Error) => feed.end(error),
    }
    this.fetcher = new Fetcher(parts.cluster, listener, parts.reporter, signal)
  }

  get hasOtherTopics(): boolean {
    return [...this.topicIds].some(([topic, id]) => (this.parts.cluster.topicIdOf(topic) ?? id) !== id)
  }

  async start(lanes: TopicLane[], stored: Map<string, Stored>, fresh: Map<string, Stored>): Promise<void> {
    this.signal.throwIfAborted()
    const firsts = new Map([...stored, ...fresh])
    for (const lane of lanes) {
      const { offset, streaks, partitions, starts = 0, setBy } = firsts.get(lane.id) as Stored
      const isAdopted = fresh.has(lane.id) || setBy === 'another tool'
      this.states.set(lane.id, { lane, committed: offset, stable: -1, partitions, isStored: !isAdopted, isHeld: true })
      this.feed.open({ lane, next: offset, streaks, starts })
      // A starting point is committed at once, or a rebalance could take another and skip what came between.
      // So is another tool's, or it would look like a move once the tables have entries.
      if (isAdopted)
        this.feed.push({
          lane,
          bytes: Buffer.alloc(0),
          framing: { kind: 'topic', ...lane },
          from: offset,
          to: offset,
          share: lane.partition,
          behind: false,
        })
    }
    this.finishIfDone()
    const reading = Array.from(
      groupBy(lanes, lane => lane.partition),
      async ([share, own]) => {
        await this.parts.changelogs?.restore(share, this.parts.transactions.destinations, this.signal)
        for (const lane of own) this.resume(lane, (firsts.get(lane.id) as Stored).offset)
      },
    )
    const restored = Promise.all(reading).then(
      () => this.signal.aborted || this.parts.reporter.preparing(RESTORING, undefined),
    )
    await Promise.all([restored, this.watch()])
  }

  begin(): Promise<void> {
    return this.parts.transactions.addGroup(this.generation.groupId)
  }

  async stage(positions: Position[]): Promise<void> {
    const offsets = positions.map(({ lane, next, streaks, starts }) => ({
      ...(lane as TopicLane),
      offset: next,
      metadata: writeNote({
        offset: next,
        streaks,
        starts,
        partitions: this.states.get(lane.id)?.partitions,
        topicId: this.topicIds.get(lane.topic as string),
        ties: this.ties,
      }),
    }))
    await this.parts.transactions.sendOffsets(this.generation, offsets).catch(error => {
      this.parts.membership.heed(error)
      throw error
    })
  }

  closing(): void {
    this.fetcher.pace.written()
  }

  async committed(positions: Position[]): Promise<void> {
    for (const { lane, next } of positions) {
      Object.assign(this.states.get(lane.id) ?? {}, { committed: next, isStored: true })
      this.measure(lane.id, -1)
    }
    this.parts.changelogs?.stored(this.parts.transactions.committedEnds)
    this.finishIfDone()
  }

  pause(lane: Lane): void {
    this.fetcher.forget(lane)
    Object.assign(this.states.get(lane.id) ?? {}, { isHeld: true })
  }

  resume(lane: Lane, offset: number): void {
    const state = this.states.get(lane.id) as LaneState
    state.isHeld = false
    this.fetcher.read(state.lane, offset, this.bounds.endOf(state.lane), this.topicIds.get(state.lane.topic))
  }

  private noteEnds(id: string, stable: number, high: number): void {
    const state = this.states.get(id) as LaneState
    const now = performance.now()
    state.blockedSince = stable < high && stable === state.stable ? (state.blockedSince ?? now) : undefined
    if (now - (state.blockedSince ?? now) > OPEN_TRANSACTION_MS)
      this.parts.reporter.warn(
        `a transaction has been open at offset ${stable} of ${id} for over ${OPEN_TRANSACTION_MS / 1000} s, and nothing after it can be read until it ends. kafka-transactions.sh find-hanging shows whose it is.`,
      )
    this.measure(id, stable)
  }

  /** Lag counts up to the last stable offset, since what lies beyond cannot be read yet. */
  private measure(id: string, stable: number): void {
    const state = this.states.get(id)
    if (!state || this.signal.aborted) return
    state.stable = Math.max(state.stable, stable)
    if (state.stable >= 0)
      this.parts.reporter.lag(
        state.lane,
        Math.max(0, Math.min(state.stable, this.bounds.endOf(state.lane) ?? state.stable) - state.committed),
        state.isHeld,
      )
  }

  private finishIfDone(): void {
    const { ends } = this.bounds
    if (
      !ends ||
      this.finishing ||
      [...this.states.values()].some(
        ({ lane, committed, isStored }) => !isStored || committed < (ends.get(lane.id) ?? 0),
      )
    )
      return
    this.finishing = true
    this.bounds.reached(this.signal).then(
      () => this.feed.end('finished'),
      error => this.feed.end(error),
    )
  }

  private async watch(): Promise<void> {
    const { cluster, transactions, extent } = this.parts
    for (let turn = 0; ; turn++) {
      try {
        const lanes = Array.from(this.states.values(), state => state.lane)
        for (const [id, stable] of await offsetsAt(cluster, lanes, 'stable')) this.measure(id, stable)
        if (turn % WATCHES_PER_REFRESH === WATCHES_PER_REFRESH - 1 && (await transactions.isStale()))
          this.feed.end('reassigned')
        if (this.hasOtherTopics) this.feed.end('reassigned')
        if (extent.topics.some(topic => cluster.partitionsOf(topic).length > (this.generation.counts.get(topic) ?? 0)))
          this.generation.over.abort()
        if (typeof extent.end === 'number' && !this.bounds.ends && extent.end <= Date.now()) this.feed.end('reassigned')
      } catch (error) {
        // Heartbeats and fetches report an outage already.
        if (!(error instanceof Outage)) throw error
      }
      await sleep(WATCH_MS, this.signal)
    }
  }

  private async outOfRange(lane: TopicLane, offset: number): Promise<number> {
    const { cluster, reporter, onMissingOffset } = this.parts
    const { earliest, latest } = await confirmOutOfRange(cluster, lane, offset)
    if (offset > latest)
      throw new Fatal(
        `${lane.id} ends at offset ${latest}, but the group is at ${offset}. If the topic was deleted and created again, run millrace reset.`,
      )
    const gap = `offsets ${offset} to ${earliest - 1} of ${lane.id} were removed before they were read`
    if (onMissingOffset === 'fail')
      throw new Fatal(`${gap}. To go on without them, set source.onMissingOffset to earliest.`)
    reporter.warn(`${gap}, and are skipped`)
    return earliest
  }
}
