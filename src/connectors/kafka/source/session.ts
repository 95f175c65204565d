import { Fatal, Outage } from '../../../common/errors.js'
import { sleep } from '../../../common/time/waiting.js'
import type { StateDigests } from '../../../config/plan/state-digests.js'
import type { Chunk, InputPartition } from '../../../model/chunk.js'
import type { TaskId } from '../../../model/origin.js'
import type { ChangelogCheckpoint, Feed, Position, Reporter, Session } from '../../../model/ports.js'
import { Purger } from '../admin/purger.js'
import { confirmOutOfRange, type OffsetRange, offsetsAt } from '../admin/topics.js'
import type { Cluster } from '../client/cluster.js'
import { Fetcher, type TopicInput } from '../fetching/fetcher.js'
import { scan } from '../fetching/scan.js'
import type { Generation, Membership } from '../group/membership.js'
import { type StoredOffset, writeMetadata } from '../group/offset-metadata.js'
import { stableOffsets } from '../group/offsets.js'
import type { Transactions } from '../sink/transactions.js'
import type { Changelogs } from '../state/changelogs.js'
import { changelogRangesOf, expectedRange, type StageTopics, topicIdsOf } from '../state/topic-id-check.js'
import type { Bounds, Extent } from './bounds.js'
import type { AssignedTask } from './runs.js'
import { type Runs, timeForInput } from './runs.js'

/** How often lag is measured apart from fetches, which stop in a stall. Every few times, the topics are also checked and purged. */
const WATCH_MS = 2500
const WATCHES_PER_REFRESH = 4
/** Another producer's transaction that has hidden records for this long is worth a warning. */
const OPEN_TRANSACTION_MS = 120_000
const DRAIN_MS = 25
const RESTORING = 'tables'

export interface TopicSourceParts {
  cluster: Cluster
  membership: Membership
  transactions: Transactions
  changelogs: Changelogs
  reporter: Reporter
  extent: Extent
  onMissingOffset: 'fail' | 'earliest'
  /** The topics of each stage that is to run, by the stage's index. They change when a pattern matches other topics. */
  stages(): Map<number, StageTopics>
  /** Set if the plan has ticks. */
  runs?: Runs
  /** The state digests that are stored with each stage's offsets, by the stage's index. */
  digestsByStage?: StateDigests[]
  /** Checks the stored state, and creates or grows the internal topics. Returns true if it has changed a topic. */
  upkeep?(signal: AbortSignal): Promise<boolean>
  /** Matches the sources' patterns again. Returns true if the matching topics have changed. */
  rematch?(): Promise<boolean>
  /** Set after a replay: the source finishes once the internal topics have been read to their ends. */
  drains?: boolean
  /** If set, the replica does not leave the group when it stops. */
  keepsPlace?: boolean
}

interface InputState {
  input: TopicInput
  stage: number
  committed: number
  /** The offset at which a bounded run stops reading this partition. */
  end: number | undefined
  /** The partition's task has committed the end of the run. */
  hasEnded?: boolean
  stable: number
  partitions: number | undefined
  isStored: boolean
  /** The partition is not being read, on purpose: it is paused, or its task is still being restored. */
  isHeld: boolean
  /** Since when an open transaction has kept the stable offset where it is. */
  blockedSince?: number
}

/** One spell of reading the tasks that a generation has given this replica. */
export class TopicSession implements Session {
  private readonly fetcher: Fetcher
  private readonly states = new Map<string, InputState>()
  /** Each topic's id when the session began. The session's offsets mean nothing in a topic with another id. */
  private readonly topicIds: Map<string, string | undefined>
  private readonly repartitions: Set<string>
  private readonly purger: Purger
  private readonly topicIdsByDigest: Map<number, (partition: number) => StoredOffset['topicIds']>
  /** The offsets that each task began the session with, by its stage and partition. */
  private readonly firsts = new Map<string, StoredOffset[]>()
  private readonly stages: Map<number, StageTopics>
  private finishing = false

  constructor(
    private readonly parts: TopicSourceParts,
    private readonly bounds: Bounds,
    private readonly generation: Generation,
    private readonly feed: Feed,
    private readonly signal: AbortSignal,
  ) {
    const { cluster, changelogs, reporter } = parts
    const stages = (this.stages = parts.stages())
    const topics = [...stages.values()].flatMap(each => [...each.sources, ...each.changelogs])
    this.topicIds = new Map(topics.map(each => [each, cluster.topicIdOf(each)]))
    this.repartitions = new Set([...stages.values()].flatMap(each => each.repartition ?? []))
    this.purger = new Purger(cluster, this.repartitions, reporter)
    this.topicIdsByDigest = new Map(
      Array.from(stages, ([stage, stageTopics]) => [stage, topicIdsOf(cluster, stageTopics)]),
    )
    if (changelogs.topics.length > 0) reporter.preparing(RESTORING, 'being restored')
    signal.addEventListener('abort', () => reporter.preparing(RESTORING, undefined))
    const reassign = (): void => feed.end('reassigned')
    if (generation.over.signal.aborted) reassign()
    generation.over.signal.addEventListener('abort', reassign, { signal })
    const listener = {
      wants: (input: InputPartition) => feed.wants(input),
      roomBytes: () => feed.roomBytes(),
      changed: () => feed.changed(),
      push: feed.push.bind(feed),
      outOfRange: (input: TopicInput, offset: number) => this.outOfRange(input, offset),
      ends: (input: TopicInput, stable: number, high: number) => this.noteEnds(input.id, stable, high),
      isCombined: (input: TopicInput) => stages.get(this.states.get(input.id)?.stage ?? 0)?.combines ?? false,
      beginLook: parts.runs && (() => feed.beginLook()),
      fail: (error: Error) => feed.end(error),
    }
    this.fetcher = new Fetcher(parts.cluster, listener, parts.reporter, signal)
  }

  get hasOtherTopics(): boolean {
    return [...this.topicIds].some(([topic, id]) => (this.parts.cluster.topicIdOf(topic) ?? id) !== id)
  }

  /**
   * Whether the topics have more partitions than the assignment was made for, as when a static member
   * gets its old assignment back.
   */
  get hasMorePartitions(): boolean {
    const {
      stages,
      parts: { cluster },
    } = this
    const topics = [...stages.values()].flatMap(each => each.sources)
    return topics.some(topic => cluster.partitionsOf(topic).length > (this.generation.counts.get(topic) ?? 0))
  }

  async start(
    tasks: AssignedTask[],
    stored: Map<string, StoredOffset>,
    fresh: Map<string, StoredOffset>,
  ): Promise<void> {
    this.signal.throwIfAborted()
    const firsts = new Map([...stored, ...fresh])
    const firstOf = ({ id }: TopicInput): StoredOffset => firsts.get(id) as StoredOffset
    for (const task of tasks) {
      const positions = task.inputs.map(input => {
        const { offset, failures, starts = 0, time } = firstOf(input)
        return { input, next: offset, failures, starts, time }
      })
      this.firsts.set(`${task.stage} ${task.partition}`, task.inputs.map(firstOf))
      this.feed.open({ ...task, positions })
      for (const input of task.inputs) {
        const { offset, partitions, setBy } = firstOf(input)
        const isStored = setBy === 'millrace'
        const end = task.time ? task.time.inputs.byName[input.id]?.endOffset : this.bounds.endOf(input)
        this.states.set(input.id, {
          input,
          stage: task.stage,
          committed: offset,
          end,
          stable: -1,
          partitions,
          isStored,
          isHeld: true,
        })
        if (end !== undefined) this.feed.endsAt(input, end)
        // A starting offset is committed at once, or after a rebalance a later start could be chosen, which would skip records.
        // An offset that another tool set is committed too, or it would look like a move once the tables have entries.
        // A task's time is committed too, since it holds the end of the run, which every replica must then keep to.
        if (!isStored || task.time) this.feed.commitPosition(input)
      }
    }
    this.finishIfDone()
    const reading = tasks.map(async task => {
      await this.restore(task)
      this.feed.ready(task)
      for (const input of task.inputs) this.resume(input, firstOf(input).offset)
    })
    const restored = Promise.all(reading).then(
      () => this.signal.aborted || this.parts.reporter.preparing(RESTORING, undefined),
    )
    await Promise.all([restored, this.watch(), this.parts.drains && this.drain()])
  }

  begin(): Promise<void> {
    return this.parts.transactions.addGroup(this.generation.groupId)
  }

  async addToCommit(positions: Position[]): Promise<void> {
    const offsets = positions.map(each => ({
      ...(each.input as TopicInput),
      offset: each.next,
      metadata: writeMetadata(this.metadataOf(each)),
    }))
    await this.parts.transactions.sendOffsets(this.generation, offsets).catch(error => {
      this.parts.membership.applyError(error)
      throw error
    })
  }

  checkpoints(): ChangelogCheckpoint[] {
    return this.parts.changelogs.checkpointsOf(this.parts.transactions.lastCommit)
  }

  beforeCommit(): void {
    this.fetcher.linger.written()
  }

  async committed(positions: Position[]): Promise<void> {
    for (const { input, next, time } of positions) {
      Object.assign(this.states.get(input.id) ?? {}, {
        committed: next,
        isStored: true,
        hasEnded: time && time.endedRun >= time.run,
      })
      this.measure(input.id, -1)
    }
    this.parts.changelogs.stored(this.checkpoints())
    this.finishIfDone()
  }

  pause(input: InputPartition): void {
    this.fetcher.forget(input)
    Object.assign(this.states.get(input.id) ?? {}, { isHeld: true })
  }

  resume(input: InputPartition, offset: number): void {
    const state = this.states.get(input.id) as InputState
    state.isHeld = false
    this.fetcher.read(state.input, offset, state.end, this.topicIds.get(state.input.topic))
  }

  readAhead(input: InputPartition, from: number, signal: AbortSignal): AsyncIterable<Chunk> {
    const { cluster, reporter } = this.parts
    const range = { ...(input as TopicInput), from, topicId: this.topicIds.get(input.topic as string) }
    return scan(cluster, [range], reporter, signal)
  }

  async purge(): Promise<void> {
    if (!this.hasOtherTopics) await this.purger.purge([...this.states.values()])
  }

  private metadataOf({ input, next, failures, starts, time }: Position): StoredOffset {
    const { changelogs, digestsByStage } = this.parts
    const { stage = 0, partitions } = this.states.get(input.id) ?? {}
    const { partition } = input
    const own = this.stages.get(stage)?.changelogs ?? []
    return {
      offset: next,
      failures,
      starts,
      partitions,
      count: own.length > 0 ? this.generation.counts.get(input.topic as string) : undefined,
      topicId: this.topicIds.get(input.topic as string),
      topicIds: this.topicIdsByDigest.get(stage)?.(partition),
      changelogRanges: changelogRangesOf(
        own,
        topic => changelogs.rangeOf({ topic, partition }) ?? this.expectedRange({ stage, partition }, topic),
      ),
      time: time && timeForInput(time, input.id),
      digests: digestsByStage?.[stage],
    }
  }

  private expectedRange({ stage, partition }: TaskId, changelog: string): OffsetRange | undefined {
    return expectedRange(this.firsts.get(`${stage} ${partition}`) ?? [], changelog)
  }

  private async restore(task: AssignedTask): Promise<void> {
    const { changelogs, transactions } = this.parts
    const { stages } = this
    const expected = (topic: string): OffsetRange | undefined => this.expectedRange(task, topic)
    await changelogs.restore(task, { destinations: transactions.destinations, expected, signal: this.signal })
    // A changelog that is new to the task may begin after offset 0. Its range is committed, or it
    // would later look like lost records.
    const { partition } = task
    if (
      stages
        .get(task.stage)
        ?.changelogs.some(topic => !expected(topic) && changelogs.rangeOf({ topic, partition })?.[0])
    )
      this.feed.commitPosition(task.inputs[0])
  }

  private isInternal({ topic }: InputPartition): boolean {
    return this.repartitions.has(topic as string)
  }

  private async drain(): Promise<void> {
    const states = [...this.states.values()]
    for (;;) {
      await sleep(DRAIN_MS, this.signal)
      const before = this.feed.isSettled() && states.map(state => state.committed)
      const ends =
        before &&
        (await offsetsAt(
          this.parts.cluster,
          states.map(state => state.input),
          'latest',
        ))
      if (ends && states.every(({ input }, index) => before[index] >= (ends.get(input.id) as number)))
        return this.feed.end('finished')
    }
  }

  private noteEnds(id: string, stable: number, high: number): void {
    const state = this.states.get(id) as InputState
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
        state.input,
        Math.max(0, Math.min(state.stable, state.end ?? state.stable) - state.committed),
        state.isHeld,
      )
  }

  private finishIfDone(): void {
    const { runs, drains } = this.parts
    // A task's end commits with the first of its partitions.
    const isDone = (
      { stage, input, committed, end = 0, isStored }: InputState,
      _: number,
      all: InputState[],
    ): boolean =>
      runs
        ? all.some(each => each.hasEnded && each.stage === stage && each.input.partition === input.partition)
        : isStored && committed >= end
    if (!this.bounds.ends || drains || this.finishing || ![...this.states.values()].every(isDone)) return
    this.finishing = true
    ;(runs?.finished(this.signal) ?? this.bounds.reached(this.signal)).then(
      () => this.feed.end('finished'),
      error => this.feed.end(error),
    )
  }

  private async watch(): Promise<void> {
    const { cluster, transactions, extent } = this.parts
    for (let turn = 0; ; turn++) {
      try {
        const inputs = Array.from(this.states.values(), state => state.input)
        for (const [id, stable] of await offsetsAt(cluster, inputs, 'stable')) this.measure(id, stable)
        if (turn % WATCHES_PER_REFRESH === WATCHES_PER_REFRESH - 1 && (await transactions.isStale()))
          this.feed.end('reassigned')
        if (turn % WATCHES_PER_REFRESH === WATCHES_PER_REFRESH - 1) await this.purge()
        if (this.hasOtherTopics) this.feed.end('reassigned')
        if (this.hasMorePartitions) this.generation.over.abort()
        if (typeof extent.end === 'number' && !this.bounds.ends && extent.end <= Date.now()) this.feed.end('reassigned')
      } catch (error) {
        // Heartbeats and fetches report an outage already.
        if (!(error instanceof Outage)) throw error
      }
      await sleep(WATCH_MS, this.signal)
    }
  }

  private async outOfRange(input: TopicInput, offset: number): Promise<number> {
    const { cluster, reporter, onMissingOffset, extent } = this.parts
    const { earliest, latest } = await confirmOutOfRange(cluster, input, offset)
    if (offset > latest)
      throw new Fatal(
        `${input.id} ends at offset ${latest}, but the group is at ${offset}. If the topic was deleted and created again, run millrace reset.`,
      )
    // A replica that has been replaced may not know it yet, and its successor may have read and purged these records.
    const stored = await stableOffsets(cluster, extent.groupId, [input], reporter, this.signal)
    if ((stored.get(input.id)?.offset ?? 0) > offset) {
      this.generation.over.abort()
      throw new Outage(`another replica has read on in ${input.id}`)
    }
    const gap = `offsets ${offset} to ${earliest - 1} of ${input.id} were removed before they were read`
    if (this.isInternal(input)) throw new Fatal(`${gap}, so results would be wrong. Run millrace reset.`)
    if (onMissingOffset === 'fail')
      throw new Fatal(`${gap}. To go on without them, set source.onMissingOffset to earliest.`)
    reporter.warn(`${gap}, and are skipped`)
    return earliest
  }
}
