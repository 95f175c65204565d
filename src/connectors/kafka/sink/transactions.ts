import { groupBy } from '../../../common/collections.js'
import { Outage } from '../../../common/errors.js'
import { allSettled, Backoff, sleep, unlessAborted } from '../../../common/time/waiting.js'
import { prepareCompression } from '../../../formats/compression/codecs.js'
import { AT } from '../../../formats/record-batch/layout.js'
import { stamp, takeBatch } from '../../../formats/record-batch/write.js'
import type { Destinations, FailureCode, Piece, TopicBatch } from '../../../model/piece.js'
import { Refused, type Sink } from '../../../model/ports.js'
import { countPartitions, limitsOf, settingsOf } from '../admin/topics.js'
import { type Cluster, type Coordinator, nameOf } from '../client/cluster.js'
import { BrokerError, CODE, check, errorFor } from '../client/errors.js'
import {
  type Address,
  type Api,
  addOffsetsToTxn,
  addPartitionsToTxn,
  endTxn,
  initProducerId,
  type Producer,
} from '../client/kafkajs.js'
import { byTopic, idOf, type TopicPartition } from '../client/partitions.js'
import { type GroupOffset, produce, type Reader, txnOffsetCommit } from '../client/requests.js'

const REQUEST_BYTES = 8 * 1024 * 1024

/**
 * The error codes that are about a batch's contents: corrupt, too large (two codes), a bad timestamp, against a policy, and
 * invalid, which is also what a broker's schema validation says.
 */
const CONTENT_FAULTS: Record<number, FailureCode> = {
  2: 'encode_failed',
  10: 'too_large',
  18: 'too_large',
  32: 'encode_failed',
  44: 'encode_failed',
  87: 'encode_failed',
}

export interface Commit {
  /** The offset after the last record that the commit wrote to each partition, by the partition's id. */
  ends: Map<string, number>
  /** When the commit was sent, by the wall clock. The answer may have come much later, as when the process was frozen. */
  sentAt: number
}

/** One partition's batches, of which one at a time is in flight. */
interface Queue extends TopicPartition {
  batches: TopicBatch[]
  /** The batch in flight, stamped with its producer and sequence. It is sent again byte for byte until it is acknowledged. */
  bytes?: Buffer
  /** The batches that `bytes` was made of. */
  members?: TopicBatch[]
}

/**
 * The transactional producer.
 *
 * A request whose connection was lost may still arrive, and would then act on a later transaction, since the epoch does
 * not change between them. So none is retried. The error ends the session, and `reset` takes a new epoch, which aborts
 * what was open and fences whatever is still on its way.
 */
export class Transactions implements Sink {
  destinations: Destinations = new Map()
  lastCommit: Commit = { ends: new Map(), sentAt: 0 }
  private readonly coordinator: Coordinator
  private producer: Producer
  private readonly sequences = new Map<string, number>()
  private readonly added = new Set<string>()
  private readonly writtenEnds = new Map<string, number>()
  private routed: string[] = []
  private state: 'clean' | 'open' | 'ended' = 'clean'

  constructor(
    private readonly cluster: Cluster,
    transactionalId: string,
    private readonly topics: string[],
    /** Finds the further topics that results may name. */
    private readonly findRouted: () => Promise<string[]> = async () => [],
  ) {
    this.coordinator = { kind: 'transactional id', key: transactionalId }
    this.producer = { transactionalId, producerId: '-1', producerEpoch: -1 }
  }

  async reset(signal: AbortSignal): Promise<void> {
    await this.takeEpoch(signal)
    this.routed = await unlessAborted(this.findRouted(), signal)
    this.destinations = await unlessAborted(this.describe(), signal)
  }

  /** Whether the topic was found at the last reset. */
  hasSeen(topic: string): boolean {
    return this.routed.includes(topic)
  }

  /** Whether the topics have changed since the last reset, in a way that workers must know of. */
  async isStale(): Promise<boolean> {
    return JSON.stringify([...(await this.describe())]) !== JSON.stringify([...this.destinations])
  }

  async write(pieces: Piece[]): Promise<void> {
    // With a directory source, the records between stages are batches too, but have no real topic. They are left out here.
    const all = pieces.flatMap(piece => piece.batches).filter(batch => this.destinations.has(batch.topic))
    // Small batches are joined and compressed in this thread.
    for (const codec of new Set(all.map(batch => batch.deferred?.codec))) if (codec) prepareCompression(codec)
    const groups = groupBy(all, idOf)
    let queues = Array.from(
      groups.values(),
      (batches): Queue => ({ topic: batches[0].topic, partition: batches[0].partition, batches }),
    )
    await this.addPartitions(queues.filter(queue => !this.added.has(idOf(queue))))
    const deadline = performance.now() + this.cluster.settings.transactionTimeoutMs
    const faults: Refused['batches'] = new Map()
    for (const backoff = new Backoff(10, 250); queues.length > 0; ) {
      const refusals: Outage[] = []
      await allSettled(
        Array.from(
          groupBy(queues, queue => this.cluster.leaderOf(queue)),
          ([leader, own]) => this.drain(leader, own, refusals, faults),
        ),
      )
      queues = queues.filter(queue => queue.bytes ?? queue.batches.length > 0)
      if (refusals.length === 0) continue
      if (performance.now() > deadline) throw refusals[0]
      await sleep(backoff.nextMs())
      await this.cluster.refresh()
    }
    if (faults.size > 0) throw new Refused(faults)
  }

  /** If this is a transaction's first request, it waits until the previous transaction's markers have been written. */
  async addGroup(groupId: string): Promise<void> {
    const name = nameOf({ kind: 'group', key: groupId })
    if (this.added.has(name)) return
    this.state = 'open'
    await this.call(addOffsetsToTxn, { ...this.producer, groupId })
    this.added.add(name)
  }

  /**
   * Offsets carry the generation they were read under. Restamping them with a newer one would let stale work commit
   * after its partition had left and come back.
   */
  async sendOffsets(reader: Reader, offsets: GroupOffset[]): Promise<void> {
    const group: Coordinator = { kind: 'group', key: reader.groupId }
    await this.addGroup(reader.groupId)
    await this.cluster.atCoordinator(group, async address => {
      const { partitions } = await this.cluster.send(address, 'offsets', txnOffsetCommit, {
        producer: this.producer,
        reader,
        offsets,
      })
      for (const { errorCode } of partitions) check(errorCode, 'TxnOffsetCommit', nameOf(group))
      if (partitions.length < offsets.length) throw new Outage('TxnOffsetCommit left out a partition')
    })
  }

  async commit(): Promise<void> {
    if (this.state !== 'open') return
    const sentAt = Date.now()
    await this.call(endTxn, { ...this.producer, transactionResult: true })
    this.state = 'ended'
    this.added.clear()
    this.lastCommit = { ends: new Map(this.writtenEnds), sentAt }
    this.writtenEnds.clear()
  }

  /**
   * Waits until readers can see the last commit, and aborts any open transaction. A commit is acknowledged before its markers are
   * written, but a new epoch is given only after they are.
   */
  async flush(signal: AbortSignal): Promise<void> {
    if (this.state !== 'clean') await this.takeEpoch(signal)
  }

  private async addPartitions(partitions: TopicPartition[]): Promise<void> {
    if (partitions.length === 0) return
    this.state = 'open'
    const topics = byTopic(partitions).map(([topic, items]) => ({
      topic,
      partitions: items.map(each => each.partition),
    }))
    await this.cluster.atCoordinator(this.coordinator, async address => {
      const { errors } = await this.cluster.send(address, 'transaction', addPartitionsToTxn, {
        ...this.producer,
        topics,
      })
      const failed = errors.flatMap(({ topic, partitionErrors }) =>
        partitionErrors.filter(each => each.errorCode !== 0).map(each => ({ ...each, topic })),
      )
      const cause = failed.find(each => each.errorCode !== CODE.notAttempted) ?? failed[0]
      if (cause) throw errorFor(cause.errorCode, 'AddPartitionsToTxn', `the topic "${cause.topic}" (Write)`)
    })
    for (const each of partitions) this.added.add(idOf(each))
  }

  private async takeEpoch(signal: AbortSignal): Promise<void> {
    const { transactionalId } = this.producer
    const request = { transactionalId, transactionTimeout: this.cluster.settings.transactionTimeoutMs }
    const { producerId, producerEpoch } = await unlessAborted(this.call(initProducerId, request, signal), signal)
    this.producer = { transactionalId, producerId, producerEpoch }
    this.state = 'clean'
    for (const each of [this.sequences, this.added, this.writtenEnds]) each.clear()
  }

  private async describe(): Promise<Destinations> {
    this.cluster.rotate()
    const { cluster } = this
    await cluster.refresh([...this.topics, ...this.routed])
    const settings = await settingsOf(cluster, this.topics)
    // A topic that a sink's pattern matches may never get a result, so a missing or denied topic is left out and is not an error.
    for (const [topic, own] of await settingsOf(cluster, this.routed, true))
      if (typeof countPartitions(cluster, topic) === 'number') settings.set(topic, own)
    return new Map(
      [...new Set([...this.topics, ...settings.keys()])].map(topic => [
        topic,
        limitsOf(settings.get(topic) ?? new Map(), cluster.partitionsOf(topic).length),
      ]),
    )
  }

  private call<Params, Reply extends { errorCode: number }>(
    api: Api<Params, Reply>,
    params: Params,
    signal?: AbortSignal,
  ): Promise<Reply> {
    const send = async (address: Address): Promise<Reply> => {
      const reply = await this.cluster.send(address, 'transaction', api, params)
      check(reply.errorCode, api.name, nameOf(this.coordinator))
      return reply
    }
    return this.cluster.atCoordinator(this.coordinator, send, signal)
  }

  /** Sends one leader's queues, until they are empty or the leader refuses a batch with an error that can be retried. */
  private async drain(
    leader: Address | undefined,
    all: Queue[],
    refusals: Outage[],
    faults: Refused['batches'],
  ): Promise<void> {
    if (!leader) return void refusals.push(new Outage(`${idOf(all[0])} has no leader`))
    const { transactionalId } = this.producer
    const timeoutMs = this.cluster.settings.transactionTimeoutMs
    for (
      let queues = all;
      queues.length > 0 && refusals.length === 0;
      queues = queues.filter(queue => queue.bytes ?? queue.batches.length > 0)
    ) {
      const sending = new Map<string, Queue & { bytes: Buffer }>()
      let bytes = 0
      for (const queue of queues) {
        if (bytes >= REQUEST_BYTES) break
        queue.bytes ??= this.stampNext(queue)
        bytes += queue.bytes.length
        sending.set(idOf(queue), queue as Queue & { bytes: Buffer })
      }
      const { partitions } = await this.cluster.send(
        leader,
        'produce',
        produce,
        { transactionalId, timeoutMs, batches: [...sending.values()] },
        timeoutMs + 5000,
      )
      if (partitions.length < sending.size) throw new Outage('Produce left out a partition')
      for (const answer of partitions) {
        const queue: Queue | undefined = sending.get(idOf(answer))
        if (answer.errorCode in CONTENT_FAULTS && queue?.bytes) {
          // The transaction is lost, but the other batches are still sent, so that one round finds every refused batch.
          const reason = errorFor(answer.errorCode, 'Produce', `the topic "${answer.topic}"`).message
          for (const batch of queue.members ?? []) faults.set(batch, { code: CONTENT_FAULTS[answer.errorCode], reason })
          this.sequences.set(idOf(queue), queue.bytes.readInt32BE(AT.baseSequence))
          queue.bytes = undefined
        } else if (answer.errorCode !== 0) {
          const error = errorFor(answer.errorCode, 'Produce', `the topic "${answer.topic}" (Write)`)
          if (!(error instanceof BrokerError) || error.remedy === 'recover') throw error
          refusals.push(error)
        } else if (queue?.bytes) {
          if (answer.baseOffset >= 0)
            this.writtenEnds.set(idOf(queue), answer.baseOffset + queue.bytes.readInt32BE(AT.count))
          queue.bytes = undefined
        }
      }
    }
  }

  private stampNext(queue: Queue): Buffer {
    const apart = queue.batches.findIndex(batch => batch.alone)
    const joinable = queue.batches.slice(0, apart < 0 ? undefined : apart || 1)
    const count = joinable.length
    const bytes = takeBatch(joinable)
    queue.members = queue.batches.splice(0, count - joinable.length)
    const { producerId, producerEpoch } = this.producer
    this.sequences.set(
      idOf(queue),
      stamp(bytes, BigInt(producerId), producerEpoch, this.sequences.get(idOf(queue)) ?? 0),
    )
    return bytes
  }
}
