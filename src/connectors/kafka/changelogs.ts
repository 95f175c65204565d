import { returnBuffer } from '../../common/buffer-pool.js'
import { Outage } from '../../common/errors.js'
import type { Destinations } from '../../common/piece.js'
import type { LocalState, Reporter, TaskId } from '../../common/ports.js'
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
  private restoring = 0
  private readonly vacancy = new Notifier()

  constructor(
    private readonly cluster: Cluster,
    /** The tables of each stage. */
    private readonly stages: { name: string; topic: string }[][],
    private readonly state: LocalState,
    private readonly reporter: Reporter,
  ) {}

  get topics(): string[] {
    return this.stages.flat().map(table => table.topic)
  }

  /** Drops the state of the tasks that are no longer ours. `heldUntil` is when ours were last known to be so. */
  keepOnly(tasks: TaskId[], heldUntil: number): void {
    const ids = this.topics.map(topic => this.cluster.topicIdOf(topic)).join()
    const isTrusted = heldUntil > Date.now() - MAX_COPY_AGE_MS && ids === this.topicIds
    for (const task of this.held) {
      const { stage, partition } = task
      if (isTrusted && tasks.some(each => each.stage === stage && each.partition === partition)) continue
      this.state.drop(task)
      for (const { topic } of this.stages[stage]) this.restored.delete(idOf({ topic, partition }))
    }
    this.held = tasks.filter(task => this.stages[task.stage].length > 0)
    this.topicIds = ids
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
          await this.state.loadChangelog(task, name, chunk)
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
