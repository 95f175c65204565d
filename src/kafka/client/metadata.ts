import type { Address, Api } from './kafkajs.js'
import { WireReader, WireWriter } from './wire.js'

interface Leadership {
  leader: number
  epoch: number
}

export interface TopicMetadata {
  errorCode: number
  partitions: Map<number, Leadership>
}

export interface Metadata {
  brokers: Map<number, Address>
  topics: Map<string, TopicMetadata>
}

/**
 * The first version that gives leader epochs.
 * Request: topics [name], allow creation i8.
 * Reply: throttle i32, brokers [id i32, host, port i32, rack], cluster id, controller i32, topics [error i16, name,
 * internal i8, partitions [error i16, index i32, leader i32, epoch i32, replicas [i32], in sync [i32], offline [i32]]].
 */
export const metadata: Api<string[], Metadata> = {
  name: 'Metadata',
  key: 3,
  version: 7,
  encode(topics) {
    const out = new WireWriter()
    return out
      .array(topics, topic => out.string(topic))
      .int(1, 0)
      .finish()
  },
  decode(payload) {
    const reply = new WireReader(payload).skip(4)
    const brokers = reply.array(() => {
      const broker = [reply.int(4), { host: reply.string(), port: reply.int(4) }] as const
      reply.string()
      return broker
    })
    const readPartition = (): [number, Leadership] => {
      const index = reply.skip(2).int(4)
      const leadership = { leader: reply.int(4), epoch: reply.int(4) }
      for (let list = 0; list < 3; list++) reply.array(() => reply.int(4))
      return [index, leadership]
    }
    reply.string()
    const topics = reply.skip(4).array(() => {
      const errorCode = reply.int(2)
      return [reply.string(), { errorCode, partitions: new Map(reply.skip(1).array(readPartition)) }] as const
    })
    return { brokers: new Map(brokers), topics: new Map(topics) }
  },
}

/**
 * A broker that is cut off from its controller goes on naming old leaders, so a lower epoch does not replace a higher.
 * A topic that is made anew starts at epoch 0, though. That is believed from the known leader itself, or once that is gone.
 */
export function newest(
  known: TopicMetadata | undefined,
  told: TopicMetadata,
  isBelieved: (knownLeader: number) => boolean,
): TopicMetadata {
  const partitions = new Map(told.partitions)
  for (const [index, leadership] of told.errorCode === 0 && known ? known.partitions : [])
    if (leadership.epoch > (partitions.get(index)?.epoch ?? -1) && !isBelieved(leadership.leader))
      partitions.set(index, leadership)
  return { errorCode: told.errorCode, partitions }
}
