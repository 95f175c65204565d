import { returnBuffer } from '../../../common/bytes/buffer-pool.js'
import { Invalid, Outage } from '../../../common/errors.js'
import { Notifier, retryOutages } from '../../../common/time/waiting.js'
import type { Chunk } from '../../../model/chunk.js'
import type { TaskId } from '../../../model/origin.js'
import type { Destinations } from '../../../model/piece.js'
import type { ChangelogCheckpoint, LocalState, Reporter } from '../../../model/ports.js'
import { type OffsetRange, offsetRangesOf } from '../admin/topics.js'
import type { Cluster } from '../client/cluster.js'
import { idOf, type TopicPartition } from '../client/partitions.js'
import { type BoundedRange, scan } from '../fetching/scan.js'
import type { Commit } from '../sink/transactions.js'
import { findLoss } from './topic-id-check.js'

const REPORT_MS = 2000
/** Each restore holds a connection and some megabytes of memory. */
const RESTORES_AT_ONCE = 8

/** One task's part of a table. */
type Changelog = TopicPartition & { name: string; task: TaskId }

/** Gives a chunk's memory back, and says how many bytes it held. */
function release({ bytes }: Chunk): number {
  returnBuffer(bytes.buffer)
  return bytes.length
}

/** The inputs of one task's restore. `expected` gives the range that a changelog had at the task's last commit, if that is known. */
export interface Restoring {
  destinations: Destinations
  expected(topic: string): OffsetRange | undefined
  signal: AbortSignal
}

/**
 * Keeps the local state of the tasks equal to what their changelogs have committed.
 *
 * Compaction forgets a deletion after the changelog's `delete.retention.ms`. So a local copy can catch up only within that time
 * of when it was last known to be complete, which is its checkpoint's `at`. An older copy is rebuilt.
 */
export class Changelogs {
  private held: TaskId[]
  /** By changelog partition: `checkpoints` says how far the store has it, and `firsts` has its first offset when it was restored. */
  private readonly checkpoints = new Map<string, ChangelogCheckpoint>()
  private readonly firsts = new Map<string, number>()
  /** The checkpoints that an earlier process has left. */
  private readonly inherited: Set<ChangelogCheckpoint>
  private restoring = 0
  private readonly vacancy = new Notifier()

  constructor(
    private readonly cluster: Cluster,
    /** The tables of each stage. */
    private readonly stages: { name: string; topic: string }[][],
    private readonly state: LocalState,
    private readonly reporter: Reporter,
  ) {
    this.inherited = new Set(state.inherited)
    this.stored(state.inherited)
    this.held = state.inherited.map(checkpoint => checkpoint.task)
  }

  get topics(): string[] {
    return this.stages.flat().map(table => table.topic)
  }

  /** Drops the state of the tasks that are no longer ours. */
  keepOnly(tasks: TaskId[]): void {
    for (const task of this.held)
      if (!tasks.some(each => each.stage === task.stage && each.partition === task.partition)) this.drop(task)
    this.held = tasks.filter(task => this.stages[task.stage].length > 0)
  }

  /** A checkpoint for each changelog partition that our own commit has written to. */
  checkpointsOf({ ends, sentAt }: Commit): ChangelogCheckpoint[] {
    return this.held
      .flatMap(task => this.changelogsOf(task))
      .flatMap(changelog => {
        const offset = ends.get(idOf(changelog))
        return offset === undefined ? [] : this.checkpointOf(changelog, offset, sentAt)
      })
  }

  /** Notes how far the store has got. Our own committed writes are in the store already, and need not be read back. */
  stored(checkpoints: ChangelogCheckpoint[]): void {
    for (const checkpoint of checkpoints)
      this.checkpoints.set(idOf({ topic: checkpoint.topic, partition: checkpoint.task.partition }), checkpoint)
  }

  /** The offsets that a changelog partition is known to have had. Undefined until it has been restored. */
  rangeOf(changelog: TopicPartition): OffsetRange | undefined {
    const [first, checkpoint] = [this.firsts.get(idOf(changelog)), this.checkpoints.get(idOf(changelog))]
    return first === undefined || !checkpoint ? undefined : [first, checkpoint.offset]
  }

  /** Throws Invalid if a changelog has lost records. */
  async restore(task: TaskId, restoring: Restoring): Promise<void> {
    for (let left = this.changelogsOf(task); left.length > 0; ) {
      const fault = await this.catchUp(left[0], restoring)
      restoring.signal.throwIfAborted()
      if (fault) {
        this.reporter.info(`the local state for ${idOf(left[0])} ${fault}, so it is rebuilt`)
        this.drop(task)
      }
      left = fault ? this.changelogsOf(task) : left.slice(1)
    }
  }

  /**
   * Reads a changelog to its high watermark, not just to its last stable offset: an earlier owner's commit may have reached the
   * offsets and not yet the changelog. Returns the reason if the local copy cannot be trusted.
   */
  private async catchUp(changelog: Changelog, restoring: Restoring): Promise<string | undefined> {
    const { destinations, expected, signal } = restoring
    const askedAt = Date.now()
    const [first, end] = await this.measure(changelog, restoring)
    signal.throwIfAborted()
    const known = this.checkpoints.get(idOf(changelog))
    const loss = findLoss(changelog, expected(changelog.topic), [first, end])
    if (loss) throw new Invalid(loss)
    if (known && this.isForeign(known, end)) return 'is not known to come from this topic'
    const checkpoint = known ?? this.checkpointOf(changelog, first, askedAt)
    const tombstoneMs = destinations.get(changelog.topic)?.tombstoneMs ?? 0
    // If only a commit's marker has been added, no deletion can have been missed.
    const isStale = (): boolean => end > checkpoint.offset + 1 && Date.now() - checkpoint.at >= tombstoneMs
    const stale = 'is older than its delete.retention.ms'
    if (known && (isStale() || known.offset < first)) return stale
    this.stored([checkpoint])
    if (checkpoint.offset < end) {
      const sizes = await this.load(changelog, checkpoint, end, signal)
      if (known && isStale()) return stale
      if (!known && isStale() && (await this.hasShrunk({ ...changelog, from: first, end }, sizes, signal)))
        return 'was read while its changelog was being compacted'
      if ((await this.measure(changelog, restoring))[0] > first) throw new Outage(`${idOf(changelog)} is being deleted`)
      signal.throwIfAborted()
    }
    this.stored([this.checkpointOf(changelog, end, askedAt)])
    this.firsts.set(idOf(changelog), first)
    return undefined
  }

  /** Loads a changelog into the store, from the checkpoint to `end`. Returns the sizes of the chunks that it has read. */
  private async load(
    changelog: Changelog,
    checkpoint: ChangelogCheckpoint,
    end: number,
    signal: AbortSignal,
  ): Promise<number[]> {
    const { reporter } = this
    const { name, topic, partition } = changelog
    while (this.restoring >= RESTORES_AT_ONCE) await this.vacancy.wait()
    this.restoring++
    const started = performance.now()
    const subject = `restoring the table "${name}" from ${idOf(changelog)}`
    const progress = (): string => `at offset ${this.checkpoints.get(idOf(changelog))?.offset ?? 0} of ${end}`
    const report = setInterval(() => reporter.info(`${subject}: ${progress()}`), REPORT_MS)
    const sizes: number[] = []
    try {
      reporter.preparing(subject, progress())
      for await (const chunk of scan(
        this.cluster,
        [{ topic, partition, from: checkpoint.offset, end }],
        reporter,
        signal,
      )) {
        // The copy is not complete until the whole changelog has been read, so the checkpoint keeps its old `at`.
        const next = { ...checkpoint, offset: chunk.to }
        await this.state.loadChangelog(name, chunk, next)
        signal.throwIfAborted()
        this.stored([next])
        reporter.preparing(subject, progress())
        sizes.push(release(chunk))
      }
    } finally {
      clearInterval(report)
      reporter.preparing(subject, undefined)
      this.restoring--
      this.vacancy.notify()
    }
    const fields = { offsets: end, ms: Math.round(performance.now() - started) }
    if (checkpoint.offset === 0) reporter.info(`restored the table "${name}" from ${idOf(changelog)}`, fields)
    return sizes
  }

  /**
   * Whether compaction has removed records since the range was read in chunks of these `sizes`. If so, a slow restore may have
   * read a value and then missed its deletion.
   */
  private async hasShrunk(range: BoundedRange, sizes: number[], signal: AbortSignal): Promise<boolean> {
    if (sizes.length === 1) return false
    let bytes = sizes.reduce((sum, size) => sum + size, 0)
    for await (const chunk of scan(this.cluster, [range], this.reporter, signal)) bytes -= release(chunk)
    return bytes > 0
  }

  /**
   * Whether a checkpoint may come from another topic of the same name. Brokers before Kafka 2.8 give no topic ids, and then only
   * the checkpoints that this process has made are trusted.
   */
  private isForeign(checkpoint: ChangelogCheckpoint, end: number): boolean {
    const { topic, topicId, offset } = checkpoint
    return topicId !== this.cluster.topicIdOf(topic) || offset > end || (!topicId && this.inherited.has(checkpoint))
  }

  private changelogsOf({ stage, partition }: TaskId): Changelog[] {
    return this.stages[stage].map(table => ({ ...table, partition, task: { stage, partition } }))
  }

  private checkpointOf({ task, topic }: Changelog, offset: number, at: number): ChangelogCheckpoint {
    return { task, topic, topicId: this.cluster.topicIdOf(topic), offset, at }
  }

  private drop(task: TaskId): void {
    this.state.drop(task)
    for (const changelog of this.changelogsOf(task))
      for (const known of [this.checkpoints, this.firsts]) known.delete(idOf(changelog))
  }

  /**
   * A changelog partition's offset range. Retries while the partition is unavailable or unknown to the
   * workers; other tasks go on.
   */
  private async measure(changelog: TopicPartition, { destinations, signal }: Restoring): Promise<OffsetRange> {
    const id = idOf(changelog)
    const ask = async (): Promise<OffsetRange> => {
      if (changelog.partition >= (destinations.get(changelog.topic)?.partitions ?? 0))
        throw new Outage('the source has grown, and the changelog needs as many partitions')
      return (await offsetRangesOf(this.cluster, [changelog])).get(id) as OffsetRange
    }
    let isTroubled = false
    try {
      return await retryOutages(ask, signal, outage => {
        isTroubled = true
        this.reporter.trouble(`restoring ${id}`, outage.message)
      })
    } finally {
      if (isTroubled) this.reporter.recovered(`restoring ${id}`)
    }
  }
}
