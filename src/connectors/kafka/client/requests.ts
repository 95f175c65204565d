/** The requests that kafkajs lacks in a safe version, or cannot make without parsing every record. */

import type { AbortedTransaction } from '../../../formats/record-batch/committed.js'
import type { Api, Producer } from './kafkajs.js'
import { byTopic, type TopicPartition } from './partitions.js'
import { WireReader, WireWriter } from './wire.js'

export type Answer<More = unknown> = TopicPartition & { errorCode: number } & More

/** topics [name, partitions [index i32, …]] */
const writeTopics = <T extends TopicPartition>(
  out: WireWriter,
  topics: [string, T[]][] | null,
  rest: (item: T) => unknown,
): WireWriter =>
  out.array(topics, ([topic, items]) =>
    out
      .string(topic)
      .array(items, item => out.int(4, item.partition) && rest(item))
      .tags(),
  )

const readTopics = <More>(reply: WireReader, rest: () => More): (TopicPartition & More)[] =>
  reply
    .array(() => {
      const topic = reply.string()
      return reply.array(() => ({ topic, partition: reply.int(4), ...rest() }))
    })
    .flat()

export type Fetched = Answer<{
  highWatermark: number
  stableOffset: number
  aborted: AbortedTransaction[]
  /** The broker that the leader wants this partition read from, or -1. */
  preferredReplica: number
  records: Buffer
}>

type Wanted = TopicPartition & { offset: number; topicId?: string }

type Fetch = Api<
  { waitMs: number; maxBytes: number; partitionBytes: number; partitions: Wanted[]; rack?: string },
  { clientSideThrottleTime: number; errorCode: number; partitions: Fetched[] }
>

/**
 * Version 13 is flexible, has a topic's id in place of its name, and adds what is in braces.
 * Request: replica i32, max wait i32, min bytes i32, max bytes i32, isolation i8, session i32, session epoch i32,
 * topics [leader epoch i32, offset i64, {last epoch i32}, log start i64, max bytes i32], forgotten topics [], rack.
 * Reply: throttle i32, error i16, session i32, topics [error i16, high watermark i64, last stable i64, log start i64,
 * aborted [producer i64, first offset i64], preferred replica i32, records].
 */
const fetchAt = (version: 11 | 13, byId = version === 13): Fetch => ({
  name: 'Fetch',
  key: 1,
  version,
  encode({ waitMs, maxBytes, partitionBytes, partitions, rack = '' }) {
    const out = new WireWriter(byId).int(4, -1).int(4, waitMs).int(4, 1).int(4, maxBytes).int(1, 1).int(4, 0).int(4, -1)
    // The broker fills its reply in the request's order, so the order is kept, even if a topic must then be named twice.
    const runs: Wanted[][] = []
    for (const each of partitions) {
      const run = runs.at(-1)
      if (run?.[0].topic === each.topic && run[0].topicId === each.topicId) run.push(each)
      else runs.push([each])
    }
    const writePartition = ({ partition, offset }: Wanted): void => {
      out.int(4, partition).int(4, -1).int64(offset)
      if (byId) out.int(4, -1)
      out.int64(-1).int(4, partitionBytes).tags()
    }
    return out
      .array(runs, run =>
        (byId ? out.uuid(run[0].topicId) : out.string(run[0].topic)).array(run, writePartition).tags(),
      )
      .array([], () => {})
      .string(rack)
      .finish()
  },
  decode(payload, { partitions }) {
    const reply = new WireReader(payload, byId)
    const names = new Map(partitions.map(each => [each.topicId, each.topic]))
    const readTopic = (): Fetched[] => {
      const topic = byId ? (names.get(reply.uuid()) ?? '') : reply.string()
      return reply.array(() => ({
        topic,
        partition: reply.int(4),
        errorCode: reply.int(2),
        highWatermark: reply.int64(),
        stableOffset: reply.int64(),
        aborted: reply.skip(8).array(() => ({ producerId: reply.bigint(), firstOffset: reply.int64() })),
        preferredReplica: reply.int(4),
        records: reply.bytes(),
      }))
    }
    return {
      clientSideThrottleTime: reply.int(4),
      errorCode: reply.int(2),
      partitions: reply.skip(4).array(readTopic).flat(),
    }
  },
})

const fetchById = fetchAt(13)

/** When a topic is fetched by id, a broker never answers with the records of another topic of the same name. */
export const fetch: Fetch = {
  ...fetchAt(11),
  newer: ({ partitions }) => (partitions.every(each => each.topicId) ? fetchById : undefined),
}

/**
 * Request: transactional id, acks i16, timeout i32, topics [records].
 * Reply: topics [error i16, base offset i64, append time i64, log start i64], throttle i32.
 */
export const produce: Api<
  { transactionalId: string; timeoutMs: number; batches: (TopicPartition & { bytes: Buffer })[] },
  { partitions: Answer<{ baseOffset: number }>[]; clientSideThrottleTime: number }
> = {
  name: 'Produce',
  key: 0,
  version: 7,
  encode({ transactionalId, timeoutMs, batches }) {
    const out = new WireWriter().string(transactionalId).int(2, -1).int(4, timeoutMs)
    return writeTopics(out, byTopic(batches), batch => out.bytes(batch.bytes)).finish()
  },
  decode(payload) {
    const reply = new WireReader(payload)
    const partitions = readTopics(reply, () => {
      const answer = { errorCode: reply.int(2), baseOffset: reply.int64() }
      reply.skip(16)
      return answer
    })
    return { partitions, clientSideThrottleTime: reply.int(4) }
  },
}

export interface GroupOffset extends TopicPartition {
  offset: number
  metadata: string
}

/**
 * The first version that can require stable offsets: it answers 88, not the old offset, while a commit is pending.
 * Null asks for every partition that has an offset, as last committed.
 * Request: group, topics [], require stable i8.
 * Reply: throttle i32, topics [offset i64, leader epoch i32, metadata, error i16], error i16.
 */
export const offsetFetch: Api<
  { groupId: string; partitions: TopicPartition[] | null },
  { partitions: Answer<GroupOffset>[]; errorCode: number }
> = {
  name: 'OffsetFetch',
  key: 9,
  version: 7,
  encode({ groupId, partitions }) {
    const requireStable = Number(partitions !== null)
    return writeTopics(new WireWriter(true).string(groupId), partitions && byTopic(partitions), () => {})
      .int(1, requireStable)
      .finish()
  },
  decode(payload) {
    const reply = new WireReader(payload, true).skip(4)
    const partitions = readTopics(reply, () => ({
      offset: reply.int64(),
      metadata: reply.skip(4).string(),
      errorCode: reply.int(2),
    }))
    return { partitions, errorCode: reply.int(2) }
  },
}

/** The group member that read the records whose offsets are being committed. */
export interface Reader {
  groupId: string
  generationId: number
  memberId: string
  groupInstanceId: string | null
}

/**
 * The first version that names the member, so that the broker refuses one that has been replaced.
 * Request: transactional id, group, producer i64, epoch i16, generation i32, member, instance,
 * topics [offset i64, leader epoch i32, metadata]. Reply: throttle i32, topics [error i16].
 */
export const txnOffsetCommit: Api<
  { producer: Producer; reader: Reader; offsets: GroupOffset[] },
  { partitions: Answer[] }
> = {
  name: 'TxnOffsetCommit',
  key: 28,
  version: 3,
  encode({ producer, reader, offsets }) {
    const out = new WireWriter(true).string(producer.transactionalId).string(reader.groupId)
    out.bigint(BigInt(producer.producerId)).int(2, producer.producerEpoch)
    out.int(4, reader.generationId).string(reader.memberId).string(reader.groupInstanceId)
    return writeTopics(out, byTopic(offsets), ({ offset, metadata }) =>
      out.int64(offset).int(4, -1).string(metadata).tags(),
    ).finish()
  },
  decode(payload) {
    const reply = new WireReader(payload, true).skip(4)
    return { partitions: readTopics(reply, () => ({ errorCode: reply.int(2) })) }
  },
}
