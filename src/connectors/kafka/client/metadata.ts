import type { Address, Api } from './kafkajs.js'
import { WireReader, WireWriter } from './wire.js'

interface Leadership {
  leader: number
  epoch: number
}

export interface TopicMetadata {
  errorCode: number
  /** Topics have ids from Kafka 2.8 on. A topic that is deleted and created again gets a new id. */
  id?: string
  partitions: Map<number, Leadership>
}

export interface Metadata {
  clientSideThrottleTime?: number
  brokers: Map<number, Address>
  topics: Map<string, TopicMetadata>
}

/**
 * Version 7 is the first that gives leader epochs. Version 10 is flexible, and adds what is in braces.
 * Request: topics [{id}, name], allow creation i8, {list the cluster's rights i8, list each topic's i8}.
 * Reply: throttle i32, brokers [id i32, host, port i32, rack], cluster id, controller i32, topics [error i16, name, {id},
 * internal i8, partitions [error i16, index i32, leader i32, epoch i32, replicas [i32], in sync [i32], offline [i32]],
 * {rights i32}].
 */
const metadataAt = (version: 7 | 10, hasIds = version === 10): Api<string[] | null, Metadata> => ({
  name: 'Metadata',
  key: 3,
  version,
  encode(topics) {
    const out = new WireWriter(hasIds)
    out.array(topics, topic => (hasIds ? out.uuid() : out).string(topic).tags()).int(1, 0)
    return (hasIds ? out.int(1, 0).int(1, 0) : out).finish()
  },
  decode(payload) {
    const reply = new WireReader(payload, hasIds)
    const clientSideThrottleTime = reply.int(4)
    const brokers = reply.array(() => {
      const broker = [reply.int(4), { host: reply.string(), port: reply.int(4) }] as const
      reply.string()
      return broker
    })
    const readPartition = (): [number, Leadership] => {
      const index = reply.skip(2).int(4)
      const leadership = { leader: reply.int(4), epoch: reply.int(4) }
      reply.skipInts().skipInts().skipInts()
      return [index, leadership]
    }
    reply.string()
    const topics = reply.skip(4).array(() => {
      const [errorCode, name, id] = [reply.int(2), reply.string(), hasIds ? reply.uuid() : undefined]
      const partitions = new Map(reply.skip(1).array(readPartition))
      if (hasIds) reply.skip(4)
      return [name, { errorCode, id, partitions }] as const
    })
    return { clientSideThrottleTime, brokers: new Map(brokers), topics: new Map(topics) }
  },
})

const metadataWithIds = metadataAt(10)

/** Null asks for every topic. */
export const metadata: Api<string[] | null, Metadata> = { ...metadataAt(7), newer: () => metadataWithIds }

/**
 * A broker that is cut off from its controller goes on naming old leaders, so a lower epoch does not replace a higher
 * epoch. But a topic that is created again starts at epoch 0, which its new id shows. Where there are no ids, a lower
 * epoch is accepted only from the known leader itself, or once that leader is gone.
 */
export function newest(
  known: TopicMetadata | undefined,
  told: TopicMetadata,
  isBelieved: (knownLeader: number) => boolean,
): TopicMetadata {
  if (told.errorCode !== 0 || !known || (told.id && known.id && told.id !== known.id)) return told
  const partitions = new Map(told.partitions)
  for (const [index, leadership] of known.partitions)
    if (leadership.epoch > (partitions.get(index)?.epoch ?? -1) && !isBelieved(leadership.leader))
      partitions.set(index, leadership)
  return { errorCode: 0, id: told.id ?? known.id, partitions }
}
