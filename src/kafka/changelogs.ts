import { returnBuffer } from '../model/buffer-pool.js'
import { Outage } from '../model/errors.js'
import type { Destinations } from '../model/piece.js'
import type { Reporter, TableShares } from '../model/ports.js'
import { Bell, outlast } from '../model/waiting.js'
import type { Cluster } from './client/cluster.js'
import { idOf, type TopicPartition } from './partitions.js'
import { scan } from './scan.js'
import { offsetsAt } from './topics.js'

/** Compaction forgets a deletion after `delete.retention.ms`, a day by default. A copy this old is not caught up but rebuilt. */
const MAX_COPY_AGE_MS = 600_000
const REPORT_MS = 2000
/** Each restore has a connection and some megabytes in hand. */
const RESTORES_AT_ONCE = 8

/** Keeps the local shares of the tables equal to what their changelogs have committed. */
export class Changelogs {
  private held: number[] = []
  private topicIds = ''
  /** The offset up to which each changelog partition is in the store. */
  private readonly restored = new Map<string, number>()
  private restoring = 0
  private readonly vacancy = new Bell()

  constructor(
    private readonly cluster: Cluster,
    private readonly tables: { name: string; topic: string }[],
    private readonly shares: TableShares,
    private readonly reporter: Reporter,
  ) {}

  get topics(): string[] {
    return this.tables.map(table => table.topic)
  }

  /** Drops the shares that are no longer ours. `heldUntil` is when those that we had were last known to be ours. */
  keepOnly(shares: number[], heldUntil: number): void {
    const ids = this.topics.map(topic => this.cluster.topicIdOf(topic)).join()
    const isTrusted = heldUntil > Date.now() - MAX_COPY_AGE_MS && ids === this.topicIds
    for (const share of this.held) {
      if (shares.includes(share) && isTrusted) continue
      this.shares.drop(share)
      for (const topic of this.topics) this.restored.delete(idOf({ topic, partition: share }))
    }
    this.held = shares
    this.topicIds = ids
  }

  /** Our own committed writes are in the store already, and need not be read back. */
  stored(committedEnds: Map<string, number>): void {
    for (const [id, end] of committedEnds) this.restored.set(id, end)
  }

  /**
   * Reads a share's changelogs to their high watermarks, not just as far as is stable: an earlier owner's commit may
   * have reached the offsets and not yet the changelog.
   */
  async restore(partition: number, destinations: Destinations, signal: AbortSignal): Promise<void> {
    for (const { name, topic } of this.tables) {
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
          await this.shares.loadChangelog(name, chunk)
          signal.throwIfAborted()
          this.restored.set(id, chunk.to)
          this.reporter.preparing(subject, progress())
          returnBuffer(chunk.bytes.buffer)
        }
      } finally {
        clearInterval(report)
        this.reporter.preparing(subject, undefined)
        this.restoring--
        this.vacancy.ring()
      }
      if (from === 0)
        this.reporter.info(`restored the table "${name}" from ${id}`, {
          offsets: end,
          ms: Math.round(performance.now() - started),
        })
    }
  }

  /** Waits out a changelog partition that is away, or that the workers do not know of, while other shares go on. */
  private async endOf(changelog: TopicPartition, destinations: Destinations, signal: AbortSignal): Promise<number> {
    const id = idOf(changelog)
    const ask = async (): Promise<number> => {
      if (changelog.partition >= (destinations.get(changelog.topic)?.partitions ?? 0))
        throw new Outage('the source has grown, and the changelog needs as many partitions')
      return (await offsetsAt(this.cluster, [changelog], 'latest')).get(id) as number
    }
    let isTroubled = false
    try {
      return await outlast(ask, signal, outage => {
        isTroubled = true
        this.reporter.trouble(`restoring ${id}`, outage.message)
      })
    } finally {
      if (isTroubled) this.reporter.recovered(`restoring ${id}`)
    }
  }
}
