/** The simulation is only as good as its broker. Each story here is told to that broker and to real Kafka, and their answers must agree. */

import { describe, expect, test } from 'vitest'
import { sleep } from '../../dist/common/time/waiting.js'
import { create, grow, purge } from '../../dist/connectors/kafka/admin/requests.js'
import { offsetsAt, settingsOf } from '../../dist/connectors/kafka/admin/topics.js'
import { Cluster } from '../../dist/connectors/kafka/client/cluster.js'
import { check } from '../../dist/connectors/kafka/client/errors.js'
import * as api from '../../dist/connectors/kafka/client/kafkajs.js'
import * as own from '../../dist/connectors/kafka/client/requests.js'
import { batchOf, headerOf, recordsOf } from '../simulation/broker/batches.js'
import { Broker } from '../simulation/broker/broker.js'
import { Network } from '../simulation/network.js'
import { World } from '../simulation/world.js'
import { uniqueName } from '../support/millrace.js'
import { noBroker } from '../support/topic-job.js'

/** The least that a broker allows by default. */
const SESSION_MS = 6000
/** A coordinator that is loading or has moved, and markers that are being written. Asking again gets past these. */
const PASSING = [14, 15, 16, 51]

/** Makes raw requests about one topic, group and producer, and gives their answers with nothing that differs by chance. */
class Client {
  channels = 0

  constructor(cluster, name) {
    Object.assign(this, { cluster, name })
    this.partition = { topic: name, partition: 0 }
  }

  async until(look, isDone) {
    for (let tries = 0; ; tries++, await sleep(50)) {
      const found = await look()
      if (isDone(found) || tries === 1200) return found
    }
  }

  async createTopic(settings = {}) {
    await create(this.cluster, [{ topic: this.name, partitions: 1, settings }])
    const look = () => this.cluster.refresh([this.name]).then(() => this.offsets().catch(() => undefined))
    await this.until(look, Boolean)
  }

  /** Each request has a connection of its own, since some wait for others. */
  ask(kind, request, params, codeOf = reply => reply.errorCode) {
    return this.cluster.atCoordinator({ kind, key: this.name }, async address => {
      const reply = await this.cluster.send(address, `fetch ${this.channels++}`, request, params, 60_000)
      if (PASSING.includes(codeOf(reply))) check(codeOf(reply), request.name, this.name)
      return { ...reply, code: codeOf(reply) }
    })
  }

  toLeader(request, params) {
    return this.cluster.send(this.cluster.leaderOf(this.partition), 'produce', request, params)
  }

  async producer(transactionTimeout = 60_000) {
    const request = { transactionalId: this.name, transactionTimeout }
    const { producerId, producerEpoch } = await this.ask('transactional id', api.initProducerId, request)
    return { transactionalId: this.name, producerId, producerEpoch }
  }

  async add(producer) {
    const request = { ...producer, topics: [{ topic: this.name, partitions: [0] }] }
    const codeOf = reply => reply.errors[0].partitionErrors[0].errorCode
    return (await this.ask('transactional id', api.addPartitionsToTxn, request, codeOf)).code
  }

  async produce(producer, sequence, ...values) {
    const records = values.map(value => ({ key: 'k', value, timestamp: Date.now() }))
    const batches = [{ ...this.partition, bytes: batchOf(records, { ...producer, sequence }) }]
    const [{ errorCode, baseOffset }] = (await this.toLeader(own.produce, { ...producer, timeoutMs: 9000, batches }))
      .partitions
    return errorCode ? { errorCode } : { baseOffset }
  }

  async end(producer, transactionResult) {
    return (await this.ask('transactional id', api.endTxn, { ...producer, transactionResult })).code
  }

  async offsets() {
    const at = async moment => (await offsetsAt(this.cluster, [this.partition], moment)).get(`${this.name}-0`)
    return { earliest: await at('earliest'), stable: await at('stable'), latest: await at('latest') }
  }

  /** Once the last marker has been written. */
  settled(end) {
    return this.until(
      () => this.offsets(),
      ({ stable }) => stable === end,
    )
  }

  async fetch(offset) {
    const partitions = [{ ...this.partition, offset, topicId: this.cluster.topicIdOf(this.name) }]
    const reply = await this.toLeader(own.fetch, { waitMs: 50, maxBytes: 1e6, partitionBytes: 1e6, partitions })
    const [{ errorCode, highWatermark, stableOffset, aborted, records }] = reply.partitions
    const batches = []
    for (let at = 0; at < records.length; at += 12 + records.readInt32BE(at + 8)) {
      const batch = records.subarray(at, at + 12 + records.readInt32BE(at + 8))
      batches.push(recordsOf(batch).map(each => [each.offset, headerOf(batch).isMarker ? each.key : each.value]))
    }
    return { errorCode, highWatermark, stableOffset, aborted: aborted.map(each => each.firstOffset), batches }
  }

  /** A member is `{ memberId, groupInstanceId }`, and gains its `generationId`. */
  async join(member, protocol = 'one') {
    const groupProtocols = [{ name: protocol, metadata: Buffer.from(member.says ?? '') }]
    const timeouts = { sessionTimeout: SESSION_MS, rebalanceTimeout: 60_000 }
    const request = { ...this.reader(member), ...timeouts, protocolType: 'contract', groupProtocols }
    const { code, memberId, generationId, leaderId, members } = await this.ask('group', api.joinGroup, request)
    if (code === 0 || code === 79) member.memberId = memberId
    if (code) return { code }
    member.generationId = generationId
    return {
      generationId,
      leads: leaderId === memberId,
      members: members.map(each => String(each.memberMetadata)).sort(),
    }
  }

  async sync(member, assigned = []) {
    const groupAssignment = assigned.map(({ memberId, says }) => ({
      memberId,
      memberAssignment: Buffer.from(`for ${says}`),
    }))
    const { code, memberAssignment } = await this.ask('group', api.syncGroup, {
      ...this.reader(member),
      groupAssignment,
    })
    return code || String(memberAssignment)
  }

  async heartbeat(member) {
    const request = { ...this.reader(member), groupGenerationId: member.generationId }
    return (await this.ask('group', api.heartbeat, request)).code
  }

  async describe() {
    const [{ state, protocol, members }] = (await this.ask('group', api.describeGroups, { groupIds: [this.name] }))
      .groups
    return { state, protocol, members: members.map(each => String(each.memberMetadata)).sort() }
  }

  async sendOffset(producer, member, offset) {
    await this.ask('transactional id', api.addOffsetsToTxn, { ...producer, groupId: this.name })
    const request = {
      producer,
      reader: this.reader(member),
      offsets: [{ ...this.partition, offset, metadata: `at ${offset}` }],
    }
    return (await this.ask('group', own.txnOffsetCommit, request, reply => reply.partitions[0].errorCode)).code
  }

  async committed(partitions = [this.partition]) {
    const reply = await this.ask('group', own.offsetFetch, { groupId: this.name, partitions })
    return reply.partitions.map(({ errorCode, offset, metadata }) => errorCode || [offset, metadata])
  }

  reader({ memberId = '', groupInstanceId = null, generationId }) {
    return { groupId: this.name, memberId, groupInstanceId, generationId }
  }
}

/** Each gives the answers that it has had, in order. */
const STORIES = {
  async *'topics are made, grown and purged'(client) {
    const { cluster, name } = client
    await cluster.refresh([name])
    yield cluster.topicIdOf(name)
    await client.createTopic({ 'retention.ms': -1 })
    yield await create(cluster, [{ topic: name, partitions: 1, settings: {} }])
    const settings = (await settingsOf(cluster, [name])).get(name)
    yield ['cleanup.policy', 'retention.ms', 'retention.bytes', 'delete.retention.ms'].map(key => settings.get(key))
    const producer = await client.producer()
    yield [
      await client.add(producer),
      await client.produce(producer, 0, 'a'),
      await client.produce(producer, 1, 'b', 'c'),
    ]
    yield [await client.end(producer, true), await client.settled(4)]
    await purge(cluster, [{ ...client.partition, offset: 2 }])
    yield [
      await client.offsets(),
      await client.fetch(1),
      await client.fetch(2),
      await client.fetch(4),
      await client.fetch(5),
    ]
    yield [await grow(cluster, name, 2), await grow(cluster, name, 2)]
    yield await client.until(
      () => cluster.refresh().then(() => cluster.partitionsOf(name).length),
      count => count === 2,
    )
  },

  async *'transactions are hidden while open, listed when aborted, and fenced by a new epoch'(client) {
    await client.createTopic()
    const first = await client.producer()
    yield [await client.produce(first, 0, 'not added'), await client.end(first, true)]
    yield [await client.add(first), await client.produce(first, 0, 'a'), await client.produce(first, 5, 'out of turn')]
    yield [await client.offsets(), await client.fetch(0)]
    const second = await client.producer()
    yield [second.producerId === first.producerId, second.producerEpoch > first.producerEpoch]
    yield [await client.add(first), await client.produce(first, 1, 'fenced'), await client.end(first, true)]
    yield [await client.add(second), await client.produce(second, 0, 'b'), await client.end(second, true)]
    yield [await client.settled(4), await client.fetch(0), await client.fetch(2)]
  },

  async *'a transaction that times out is aborted'(client) {
    await client.createTopic()
    const producer = await client.producer(2000)
    yield [await client.add(producer), await client.produce(producer, 0, 'a')]
    yield [await client.settled(2), await client.fetch(0), await client.end(producer, true)]
  },

  async *'members join, rebalance, commit, leave and time out'(client) {
    await client.createTopic()
    const [a, b] = [{ says: 'a' }, { says: 'b' }]
    yield [await client.join(a), await client.join(a), await client.sync(a, [a]), await client.heartbeat(a)]
    yield [await client.describe(), await client.join({}, 'another'), await client.committed()]
    const producer = await client.producer()
    yield [await client.sendOffset(producer, a, 7), await client.committed(), await client.committed(null)]
    await client.end(producer, true)
    yield [
      await client.until(
        () => client.committed(),
        ([found]) => found !== 88,
      ),
      await client.committed(null),
    ]
    yield await client.join(b)
    const joining = client.join(b)
    yield [await client.until(() => client.heartbeat(a), Boolean), await client.describe()]
    yield await client.sendOffset(producer, a, 8)
    const stale = { ...a }
    yield [await client.join(a), await joining]
    yield await Promise.all([client.sync(b), client.sync(a, [a, b])])
    yield [await client.heartbeat(stale), await client.sendOffset(producer, stale, 9)]
    await client.ask('group', api.leaveGroup, { groupId: client.name, members: [client.reader(b)] })
    yield [await client.heartbeat(b), await client.heartbeat(a), await client.join(a), await client.sync(a, [a])]
    yield await client.until(
      () => client.describe(),
      ({ members }) => members.length === 0,
    )
    yield [await client.heartbeat(a), await client.sendOffset(producer, a, 10)]
  },

  async *'a static member that returns gets its old assignment, and fences the one before'(client) {
    const [first, second] = ['first', 'second'].map(says => ({ says, groupInstanceId: 'one' }))
    yield [await client.join(first), await client.sync(first, [first]), first.memberId.length]
    yield [await client.join(second), await client.sync(second), await client.describe()]
    yield [await client.heartbeat(first), await client.heartbeat(second)]
    second.says = 'something new'
    yield [await client.join(second), await client.sync(second, [second])]
  },
}

async function tell(story, brokers, connect) {
  const cluster = new Cluster({ brokers, clientId: 'contract' }, undefined, connect)
  const answers = []
  try {
    for await (const answer of STORIES[story](new Client(cluster, uniqueName()))) answers.push(answer)
  } finally {
    cluster.close()
  }
  return answers
}

describe.skipIf(noBroker)('the simulated broker answers as Kafka does when', () => {
  test.each(Object.keys(STORIES))('%s', async story => {
    const world = new World(1)
    const simulated = await world.run(() => tell(story, 'broker', new Network(world, new Broker(world)).connect))
    expect(simulated).toEqual(await tell(story, process.env.KAFKA_BROKERS))
  })
})
