import type { Lane } from '../model/chunk.js'
import { Fatal, Outage } from '../model/errors.js'
import type { Feed, Position, Reporter, Session, Source } from '../model/ports.js'
import { sleep, unlessAborted } from '../model/waiting.js'
import { Bounds, type Extent } from './bounds.js'
import type { Changelogs } from './changelogs.js'
import type { Cluster } from './client/cluster.js'
import { Fetcher, laneOf, type TopicLane } from './fetcher.js'
import type { Generation, Membership } from './membership.js'
import { type Stored, stableOffsets, writeNote } from './offsets.js'
import { groupBy, idOf } from './partitions.js'
import { confirmOutOfRange, offsetsAt } from './topics.js'
import type { Transactions } from './transactions.js'

/** How often lag is measured apart from fetches, which stop in a stall; and, every few times, the topics looked at again. */
const WATCH_MS = 2500
const WATCHES_PER_REFRESH = 4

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
    await unlessAborted(this.bounds.settle(signal), signal)
    const generation = await membership.current(signal)
    const lanes = generation.partitions.filter(each => extent.topics.includes(each.topic)).map(laneOf)
    for (const lane of this.lanes) if (!lanes.some(each => each.id === lane.id)) reporter.lag(lane, undefined)
    if (lanes.map(idOf).join() !== this.lanes.map(idOf).join())
      reporter.info(`assigned ${lanes.length} partitions`, {
        partitions: lanes.map(idOf),
        generation: generation.generationId,
      })
    this.lanes = lanes
    changelogs?.keepOnly(lanes.map(lane => lane.partition))
    const session = new TopicSession(this.parts, this.bounds, generation, feed, signal)
    // Waiting for a dead replica's transaction must not keep this one from a rebalance, so it happens in the session.
    const start = async (): Promise<void> => {
      await cluster.refresh()
      const stored = await stableOffsets(cluster, extent.groupId, lanes, reporter, signal)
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
}

class TopicSession implements Session {
  private readonly fetcher: Fetcher
  private readonly states = new Map<
    string,
    { lane: TopicLane; committed: number; stable: number; partitions: number | undefined; isStored: boolean }
  >()
  private finishing = false

  constructor(
    private readonly parts: TopicSourceParts,
    private readonly bounds: Bounds,
    private readonly generation: Generation,
    private readonly feed: Feed,
    private readonly signal: AbortSignal,
  ) {
    const reassign = (): void => feed.end('reassigned')
    if (generation.over.signal.aborted) reassign()
    generation.over.signal.addEventListener('abort', reassign, { signal })
    const listener = {
      wants: (lane: Lane) => feed.wants(lane),
      roomBytes: () => feed.roomBytes(),
      changed: () => feed.changed(),
      push: feed.push.bind(feed),
      outOfRange: (lane: TopicLane, offset: number) => this.outOfRange(lane, offset),
      ends: (lane: TopicLane, stable: number) => this.measure(lane.id, stable),
      fail: (error: Error) => feed.end(error),
    }
    this.fetcher = new Fetcher(parts.cluster, listener, parts.reporter, signal)
  }

  async start(lanes: TopicLane[], stored: Map<string, Stored>, fresh: Map<string, Stored>): Promise<void> {
    this.signal.throwIfAborted()
    const starts = new Map([...stored, ...fresh])
    for (const lane of lanes) {
      const { offset, streaks, partitions } = starts.get(lane.id) as Stored
      this.states.set(lane.id, { lane, committed: offset, stable: -1, partitions, isStored: stored.has(lane.id) })
      this.feed.open({ lane, next: offset, streaks })
      // A starting point is committed at once, or a rebalance could take another and skip what came between.
      if (fresh.has(lane.id))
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
        for (const lane of own) this.resume(lane, (starts.get(lane.id) as Stored).offset)
      },
    )
    await Promise.all([...reading, this.watch()])
  }

  begin(): Promise<void> {
    return this.parts.transactions.addGroup(this.generation.groupId)
  }

  async stage(positions: Position[]): Promise<void> {
    const offsets = positions.map(({ lane, next, streaks }) => ({
      ...(lane as TopicLane),
      offset: next,
      metadata: writeNote({ streaks, partitions: this.states.get(lane.id)?.partitions }),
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
  }

  resume(lane: Lane, offset: number): void {
    this.fetcher.read(lane as TopicLane, offset, this.bounds.endOf(lane as TopicLane))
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
        `${lane.id} ends at offset ${latest}, but the group is at ${offset}. If the topic was made anew, reset the group’s offsets or set another source.group.`,
      )
    const gap = `offsets ${offset} to ${earliest - 1} of ${lane.id} were removed before they were read`
    if (onMissingOffset === 'fail')
      throw new Fatal(`${gap}. To go on without them, set source.onMissingOffset to earliest.`)
    reporter.warn(`${gap}, and are skipped`)
    return earliest
  }
}
