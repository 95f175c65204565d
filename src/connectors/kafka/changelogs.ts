import { returnBuffer } from '../../common/buffer-pool.js'
import { Outage } from '../../common/errors.js'
import type { Destinations } from '../../common/piece.js'
import type { ChangelogMark, LocalState, Reporter, TaskId } from '../../common/ports.js'
import { Notifier, retryOutages } from '../../common/waiting.js'
import type { Cluster } from './client/cluster.js'
import { idOf, type TopicPartition } from './partitions.js'
import { scan } from './scan.js'
import { offsetsAt } from './topics.js'

/** Compaction forgets a deletion after `delete.retention.ms`, a day by default. A copy this old is not caught up but rebuilt. */
const MAX_COPY_AGE_MS = 600_000
const REPORT_MS = 2000
/** Each restore has a connection and some megabytes in hand. */
const RESTORES_AT_ONCE = 8

/** Keeps the local state of the tasks equal to what their changelogs have committed. */
export class Changelogs {
  private held: TaskId[] = []
  private topicIds = ''
  /** The offset up to which each changelog partition is in the store. */
  private readonly restored = new Map<string, number>()
  /** What an earlier process has left, until each task's first restore has looked it over. */
  private readonly inherited: Map<string, ChangelogMark>
  private restoring = 0
  private readonly vacancy = new Notifier()

  constructor(
    private readonly cluster: Cluster,
    /** The tables of each stage. */
    private readonly stages: { name: string; topic: string }[][],
    private readonly state: LocalState,
    private readonly reporter: Reporter,
  ) {
    this.inherited = new Map(state.inherited.map(mark => [idOf({ ...mark.task, topic: mark.topic }), mark]))
    this.held = state.inherited.map(mark => mark.task)
  }

  get topics(): string[] {
    return this.stages.flat().map(table => table.topic)
  }

  /** Drops the state of the tasks that are no longer ours. `heldUntil` is when ours were last known to be so. */
  keepOnly(tasks: TaskId[], heldUntil: number): void {
    const ids = this.topics.map(topic => this.cluster.topicIdOf(topic)).join()
    const isTrusted = heldUntil > Date.now() - MAX_COPY_AGE_MS && ids === this.topicIds
    for (const task of this.held) {
      const { stage, partition } = task
      const mayKeep = isTrusted || this.inheritedOf(task).length > 0
      if (!mayKeep || !tasks.some(each => each.stage === stage && each.partition === partition)) this.drop(task)
    }
    this.held = tasks.filter(task => this.stages[task.stage].length > 0)
    this.topicIds = ids
  }

  /** Where our own commit has left the changelogs. */
  marksOf(committedEnds: Map<string, number>): ChangelogMark[] {
    return this.held.flatMap(task =>
      this.stages[task.stage].flatMap(({ topic }) => {
        const offset = committedEnds.get(idOf({ topic, partition: task.partition }))
        return offset === undefined ? [] : this.markOf(task, topic, offset)
      }),
    )
  }

  /** Our own committed writes are in the store already, and need not be read back. */
  stored(committedEnds: Map<string, number>): void {
    for (const [id, end] of committedEnds) this.restored.set(id, end)
  }

  /**
   * Reads a task's changelogs to their high watermarks, not just as far as is stable: an earlier owner's commit may
   * have reached the offsets and not yet the changelog.
   */
  async restore(task: TaskId, destinations: Destinations, signal: AbortSignal): Promise<void> {
    const { partition } = task
    await this.takeOver(task, destinations, signal)
    for (const { name, topic } of this.stages[task.stage]) {
      const id = idOf({ topic, partition })
      const end = await this.endOf({ topic, partition }, destinations, signal)
      const from = this.restored.get(id) ?? 0
      if (from >= end) continue
      while (this.restoring >= RESTORES_AT_ONCE) await this.vacancy.wait()
      this.restoring++
      const started = performance.now()
      const subject = `restoring the table "${name}" from ${id}`
      const progress = (): string => `at offset ${this.restored.get(id) ?? 0} of ${end}`
      const report = setInterval(() => this.reporter.info(`${subject}: ${progress()}`), REPORT_MS)
      try {
        this.reporter.preparing(subject, progress())
        for await (const chunk of scan(this.cluster, [{ topic, partition, from, end }], this.reporter, signal)) {
          await this.state.loadChangelog(name, chunk, this.markOf(task, topic, chunk.to))
          signal.throwIfAborted()
          this.restored.set(id, chunk.to)
          this.reporter.preparing(subject, progress())
          returnBuffer(chunk.bytes.buffer)
        }
      } finally {
        clearInterval(report)
        this.reporter.preparing(subject, undefined)
        this.restoring--
        this.vacancy.notify()
      }
      if (from === 0)
        this.reporter.info(`restored the table "${name}" from ${id}`, {
          offsets: end,
          ms: Math.round(performance.now() - started),
        })
    }
  }

  private markOf({ stage, partition }: TaskId, topic: string, offset: number): ChangelogMark {
    return { task: { stage, partition }, topic, topicId: this.cluster.topicIdOf(topic), offset, at: Date.now() }
  }

  private inheritedOf({ stage, partition }: TaskId): ChangelogMark[] {
    return this.stages[stage].flatMap(({ topic }) => this.inherited.get(idOf({ topic, partition })) ?? [])
  }

  private drop(task: TaskId): void {
    this.state.drop(task)
    for (const { topic } of this.stages[task.stage])
      for (const known of [this.restored, this.inherited]) known.delete(idOf({ topic, partition: task.partition }))
  }

  /** Goes on from an earlier process's copy of a task's state, or throws that away if its changelogs could not bring it up to date. */
  private async takeOver(task: TaskId, destinations: Destinations, signal: AbortSignal): Promise<void> {
    const { partition } = task
    const marks = this.inheritedOf(task)
    for (const { topic, topicId, offset, at } of marks) {
      const end = await this.endOf({ topic, partition }, destinations, signal)
      signal.throwIfAborted()
      // If only a commit's marker has been added, no deletion can have been missed.
      const isStale = end > offset + 1 && Date.now() - at > (destinations.get(topic)?.tombstoneMs ?? 0)
      const isForeign = !topicId || topicId !== this.cluster.topicIdOf(topic) || offset > end
      if (!isStale && !isForeign) continue
      const why = isForeign ? 'is not known to come from this topic' : 'is older than its delete.retention.ms'
      this.reporter.info(`the local state for ${idOf({ topic, partition })} ${why}, so it is rebuilt`)
      return this.drop(task)
    }
    for (const { topic, offset } of marks) {
      this.restored.set(idOf({ topic, partition }), offset)
      this.inherited.delete(idOf({ topic, partition }))
    }
  }

  /** Waits out a changelog partition that is away, or that the workers do not know of, while other tasks go on. */
  private async endOf(changelog: TopicPartition, destinations: Destinations, signal: AbortSignal): Promise<number> {
    const id = idOf(changelog)
    const ask = async (): Promise<number> => {
      if (changelog.partition >= (destinations.get(changelog.topic)?.partitions ?? 0))
        throw new Outage('the source has grown, and the changelog needs as many partitions')
      return (await offsetsAt(this.cluster, [changelog], 'latest')).get(id) as number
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
