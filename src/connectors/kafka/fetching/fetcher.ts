import { takeBuffer } from '../../../common/bytes/buffer-pool.js'
import { groupBy } from '../../../common/collections.js'
import { Outage } from '../../../common/errors.js'
import { MIB } from '../../../common/limits.js'
import { Backoff, Notifier } from '../../../common/time/waiting.js'
import { selectCommitted } from '../../../formats/record-batch/committed.js'
import type { Chunk, InputPartition } from '../../../model/chunk.js'
import type { Feed, Look, Reporter } from '../../../model/ports.js'
import { offsetsAt } from '../admin/topics.js'
import type { Channel, Cluster } from '../client/cluster.js'
import { CODE, check, hasCode, TopicReplaced } from '../client/errors.js'
import type { Address } from '../client/kafkajs.js'
import { textOf } from '../client/link.js'
import { idOf, type TopicPartition } from '../client/partitions.js'
import { type Fetched, fetch } from '../client/requests.js'
import { FetchLinger } from './linger.js'

/** Leaves results room to grow and still fit one batch of the usual megabyte. */
const PARTITION_BYTES = 900 * 1024
/** For a stage that combines records before it sends them on: the more records come at once, the fewer it has to write. */
const COMBINED_BYTES = 3 * MIB
const REPLY_BYTES = 4 * MIB
/** This many partitions with a backlog fill a reply. Naming more only makes the broker open their logs for nothing. */
const MAX_BACKLOGS = 16
const LONG_WAIT_MS = 500
/** For a fetch that leaves out some of a broker's partitions, which cannot be fetched until that fetch has returned. */
const SHORT_WAIT_MS = 10
/**
 * Before Kafka 3.8, a read from tiered storage is cancelled when the fetch's wait is over, so the wait may grow up to this. It
 * must stay below the request timeout.
 */
const LONGEST_WAIT_MS = 10_000
/** After this long the leader is asked again, since only the leader knows whether its preferred replica still keeps up. */
const REPLICA_MS = 30_000
/** How often the leader is asked to confirm that a follower's end is the partition's real end. */
const CONFIRM_MS = 250

export type TopicInput = InputPartition & TopicPartition

export const inputOf = ({ topic, partition }: TopicPartition): TopicInput => ({
  id: idOf({ topic, partition }),
  topic,
  partition,
})

/** The next offset of one partition. Each call of `read` makes a new cursor, which voids any fetch in flight for the old cursor. */
interface Cursor {
  input: TopicInput
  /** The topic that the offset belongs to. Undefined until the brokers give an id. */
  topicId: string | undefined
  offset: number
  end: number
  backoff: Backoff
  notBefore: number
  /** The last reply showed more to read. */
  behind: boolean
  /** The fetch's wait while there is a backlog. A broker answers as soon as it has records, so a long wait costs nothing. */
  patienceMs: number
  /** The broker that the leader prefers for reading. */
  replica?: { id: number; until: number }
  confirmedAt: number
}

interface FetchListener extends Pick<Feed, 'wants' | 'roomBytes' | 'changed' | 'push'> {
  /** Gives the offset to go on from, or throws. */
  outOfRange(input: TopicInput, offset: number): Promise<number>
  /** `stable` is as far as can be read now, and `high` how far has been written. */
  ends?(input: TopicInput, stable: number, high: number): void
  isCombined?(input: TopicInput): boolean
  /** Set if idleness matters. */
  beginLook?: Feed['beginLook']
  fail(error: Error): void
}

let fetchers = 0

/** Reads committed batches from some partitions, one request at a time to each broker, until its signal aborts. */
export class Fetcher {
  readonly linger = new FetchLinger()
  /** By partition id, in fetch order. A partition that has advanced moves to the back. */
  private readonly cursors = new Map<string, Cursor>()
  private readonly busyBrokers = new Set<string>()
  private readonly busyCursors = new Set<Cursor>()
  private readonly troubled = new Set<string>()
  private readonly notifier = new Notifier()
  private readonly channel: Channel = `fetch ${++fetchers}`

  constructor(
    private readonly cluster: Cluster,
    private readonly listener: FetchListener,
    private readonly reporter: Pick<Reporter, 'trouble' | 'recovered'>,
    private readonly signal: AbortSignal,
  ) {
    signal.addEventListener(
      'abort',
      () => {
        cluster.hangUp(this.channel)
        for (const subject of this.troubled) reporter.recovered(subject)
        this.notifier.notify()
      },
      { once: true },
    )
    void this.relay()
    void this.schedule()
  }

  /**
   * Reads a partition from an offset, up to `end` if there is one. If the topic turns out to have another id than
   * `topicId`, the reading stops and the listener fails with TopicReplaced.
   */
  read(
    input: TopicInput,
    offset: number,
    end = Number.POSITIVE_INFINITY,
    topicId = this.cluster.topicIdOf(input.topic),
  ): void {
    this.cursors.delete(input.id)
    if (offset < end)
      this.cursors.set(input.id, {
        input,
        topicId,
        offset,
        end,
        backoff: new Backoff(50, 1000),
        notBefore: 0,
        behind: false,
        patienceMs: LONG_WAIT_MS,
        confirmedAt: Number.NEGATIVE_INFINITY,
      })
    this.notifier.notify()
  }

  forget(input: InputPartition): void {
    this.cursors.delete(input.id)
  }

  private async relay(): Promise<void> {
    while (!this.signal.aborted) {
      await this.listener.changed()
      this.notifier.notify()
    }
  }

  private async schedule(): Promise<void> {
    while (!this.signal.aborted) {
      const now = performance.now()
      let wakeAt = Number.POSITIVE_INFINITY
      for (const cursor of this.cursors.values()) this.stopIfReplaced(cursor)
      const brokers = groupBy(this.cursors.values(), cursor => this.brokerFor(cursor, now))
      for (const [address, all] of brokers) {
        const broker = address ? textOf(address) : ''
        if (this.busyBrokers.has(broker)) continue
        for (const { notBefore } of all) if (notBefore > now) wakeAt = Math.min(wakeAt, notBefore)
        let backlogs = 0
        const due = all
          .filter(
            cursor => cursor.notBefore <= now && !this.busyCursors.has(cursor) && this.listener.wants(cursor.input),
          )
          .filter(cursor => !cursor.behind || backlogs++ < MAX_BACKLOGS)
        if (due.length === 0) continue
        const maxBytes = Math.floor(
          Math.max(PARTITION_BYTES, Math.min(REPLY_BYTES, this.listener.roomBytes() / brokers.size)),
        )
        this.busyBrokers.add(broker)
        for (const cursor of due) this.busyCursors.add(cursor)
        this.fetchFrom(address, due, due.length === all.length, maxBytes)
          .catch(error => this.signal.aborted || this.listener.fail(error))
          .finally(() => {
            this.busyBrokers.delete(broker)
            for (const cursor of due) this.busyCursors.delete(cursor)
            this.notifier.notify()
          })
      }
      await this.notifier.wait(Number.isFinite(wakeAt) ? wakeAt - now : undefined)
    }
  }

  private brokerFor(cursor: Cursor, now: number): Address | undefined {
    if (cursor.replica && cursor.replica.until <= now && !this.busyCursors.has(cursor)) cursor.replica = undefined
    return (cursor.replica && this.cluster.addressOf(cursor.replica.id)) ?? this.cluster.leaderOf(cursor.input)
  }

  private async fetchFrom(
    broker: Address | undefined,
    cursors: Cursor[],
    askedForAll: boolean,
    maxBytes: number,
  ): Promise<void> {
    let faults = 0
    let caughtUp = true
    let received = false
    let doubtsId = false
    const look = this.listener.beginLook?.()
    const atFollowersEnd: Cursor[] = []
    const retry = (cursor: Cursor, error: unknown): void => {
      if (this.stopIfReplaced(cursor)) return
      if (!(error instanceof Outage)) {
        this.forget(cursor.input)
        throw error
      }
      faults++
      look?.failed(cursor.input)
      cursor.replica = undefined
      doubtsId ||= hasCode(error, CODE.unknownTopicId, CODE.inconsistentTopicId)
      this.delay(cursor, error)
    }
    try {
      if (!broker) throw new Outage('it has no leader, or its topic is missing')
      const partitions = cursors.map(({ input: { topic, partition }, topicId, offset }) => ({
        topic,
        topicId,
        partition,
        offset,
      }))
      const reply = await this.cluster.send(broker, this.channel, fetch, {
        waitMs: cursors.reduce(
          (most, { behind, patienceMs }) => Math.max(most, behind ? patienceMs : 0),
          askedForAll ? LONG_WAIT_MS : SHORT_WAIT_MS,
        ),
        maxBytes,
        rack: this.cluster.settings.rack,
        partitionBytes: cursors.some(({ input, behind }) => behind && this.listener.isCombined?.(input))
          ? COMBINED_BYTES
          : PARTITION_BYTES,
        partitions,
      })
      check(reply.errorCode, 'Fetch', 'a broker')
      const asked = new Map(cursors.map(cursor => [cursor.input.id, cursor]))
      const first = reply.partitions.findIndex(answer => answer.records.length > 0)
      for (const [index, answer] of reply.partitions.entries()) {
        const cursor = asked.get(idOf(answer))
        if (!cursor || this.cursors.get(cursor.input.id) !== cursor || this.signal.aborted) continue
        if (this.stopIfReplaced(cursor)) continue
        try {
          // A follower's log may be shorter than the leader's, so only the leader's "out of range" is believed.
          if (answer.errorCode === CODE.offsetOutOfRange && !cursor.replica) await this.skipAhead(cursor)
          else if (answer.errorCode === 0 && answer.records.length === 0 && answer.preferredReplica >= 0)
            this.redirect(cursor, answer.preferredReplica)
          else this.accept(cursor, answer, first < 0 || index <= first)
        } catch (error) {
          retry(cursor, error)
        }
        if (look && answer.errorCode === 0 && answer.preferredReplica < 0 && cursor.offset >= answer.highWatermark) {
          if (!cursor.replica) look.foundEnd(cursor.input, cursor.offset)
          else atFollowersEnd.push(cursor)
        }
        cursor.behind = cursor.offset < answer.stableOffset
        caughtUp &&= !cursor.behind
        received ||= answer.records.length > 0
      }
      if (look) await this.confirmEnds(atFollowersEnd, look)
    } catch (error) {
      for (const cursor of cursors) retry(cursor, error)
    }
    if (this.signal.aborted) return
    // If the refresh fails too, the next fetch reports the outage.
    if (faults > 0) await (doubtsId ? this.cluster.refreshFromAll() : this.cluster.refresh()).catch(() => {})
    else if (caughtUp && received) await this.linger.gather(askedForAll)
  }

  /** A follower that has stopped replicating also reports no more records, so the leader must confirm each partition's end. */
  private async confirmEnds(cursors: Cursor[], look: Look): Promise<void> {
    const now = performance.now()
    const due = cursors.filter(cursor => now - cursor.confirmedAt >= CONFIRM_MS)
    if (due.length === 0) return
    for (const cursor of due) cursor.confirmedAt = now
    const inputs = due.map(cursor => cursor.input)
    const ends = await offsetsAt(this.cluster, inputs, 'latest')
    for (const { input, offset } of due) if (offset >= (ends.get(input.id) as number)) look.foundEnd(input, offset)
  }

  private stopIfReplaced(cursor: Cursor): boolean {
    const { input } = cursor
    const topicId = this.cluster.topicIdOf(input.topic)
    cursor.topicId ??= topicId
    if (topicId === undefined || topicId === cursor.topicId) return false
    if (this.cursors.get(input.id) === cursor && !this.signal.aborted) {
      this.forget(input)
      this.listener.fail(new TopicReplaced(input.topic))
    }
    return true
  }

  /**
   * Handles an offset that is out of range. The cause may be a topic that was created again, which must
   * not be taken for retention.
   */
  private async skipAhead(cursor: Cursor): Promise<void> {
    await this.cluster.refresh()
    if (this.stopIfReplaced(cursor)) return
    const to = Math.min(cursor.end, await this.listener.outOfRange(cursor.input, cursor.offset))
    if (!this.stopIfReplaced(cursor) && this.cursors.get(cursor.input.id) === cursor)
      this.advance(cursor, Buffer.alloc(0), to, true)
  }

  private redirect(cursor: Cursor, id: number): void {
    if (cursor.replica || !this.cluster.addressOf(id))
      throw new Outage(`its preferred read replica, broker ${id}, does not serve it`)
    cursor.replica = { id, until: performance.now() + REPLICA_MS }
  }

  /**
   * `hadRoom` says that no other partition's records came before this partition's in the reply. A batch's checksum does not cover
   * its length or first offset. Damage to those fields still shows, since a reply's first batch is always whole, and no batch
   * lies past the high watermark.
   */
  private accept(
    cursor: Cursor,
    { errorCode, records, aborted, stableOffset, highWatermark }: Fetched,
    hadRoom: boolean,
  ): void {
    check(errorCode, 'Fetch', `the topic "${cursor.input.topic}"`)
    this.listener.ends?.(cursor.input, stableOffset, highWatermark)
    const { runs, next, damaged } = selectCommitted(records, cursor.offset, aborted, highWatermark)
    const isStuck = !damaged && next === cursor.offset
    if (isStuck && records.length === 0 && next < stableOffset && hadRoom) {
      cursor.patienceMs = Math.min(LONGEST_WAIT_MS, cursor.patienceMs * 2)
      throw new Outage(
        `the broker gives nothing at offset ${next}, though it has records up to ${stableOffset}. Its storage may be slow.`,
      )
    }
    // Other partitions filled this reply. This partition comes earlier in the next fetch.
    if (isStuck && !hadRoom && next < stableOffset) return
    if (isStuck && hadRoom && records.length > 0 && next < highWatermark)
      throw new Outage(`the batch at offset ${next} is damaged`)
    if (next > cursor.offset) {
      const bytes = takeBuffer(runs.reduce((sum, [start, end]) => sum + end - start, 0))
      let at = 0
      for (const [start, end] of runs) at += records.copy(bytes, at, start, end)
      this.advance(cursor, bytes, Math.min(next, cursor.end), next < Math.min(stableOffset, cursor.end))
    }
    if (damaged && cursor.offset < cursor.end) throw new Outage(`the batch at offset ${next} fails its checksum`)
    cursor.backoff.reset()
    if (this.troubled.size > 0 && this.troubled.delete(`reading ${cursor.input.id}`))
      this.reporter.recovered(`reading ${cursor.input.id}`)
  }

  private advance(cursor: Cursor, bytes: Buffer, to: number, behind: boolean): void {
    const { input, offset: from } = cursor
    cursor.offset = to
    this.cursors.delete(input.id)
    if (to < cursor.end) this.cursors.set(input.id, cursor)
    const chunk: Chunk = {
      input,
      bytes,
      framing: { kind: 'topic', topic: input.topic, partition: input.partition },
      from,
      to,
      behind,
    }
    this.listener.push(chunk)
  }

  private delay(cursor: Cursor, outage: Outage): void {
    const delayMs = cursor.backoff.nextMs()
    cursor.notBefore = performance.now() + delayMs
    // A change of leader is over in a moment, and is not worth reporting.
    if (delayMs < 500 || this.signal.aborted) return
    this.troubled.add(`reading ${cursor.input.id}`)
    this.reporter.trouble(`reading ${cursor.input.id}`, outage.message)
  }
}
