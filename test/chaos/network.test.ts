import dns from 'node:dns'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { afterAll, afterEach, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest'
import { Cluster } from '../../src/connectors/kafka/client/cluster.js'
import { TopicReplaced } from '../../src/connectors/kafka/client/errors.js'
import { apiVersions } from '../../src/connectors/kafka/client/kafkajs.js'
import { fetch } from '../../src/connectors/kafka/client/requests.js'
import { rangesOf, scan } from '../../src/connectors/kafka/fetching/scan.js'
import { hasJava } from '../support/java.js'
import { LocalKafka } from '../support/local-kafka.js'
import { each, numbered, range, SLOW, uniqueName } from '../support/millrace.js'
import { API, KafkaProxy, offeringOnly } from '../support/proxy.js'
import { asRecords, SERVICE, TopicJob } from '../support/topic-job.js'
import { freePort, until } from '../support/wait.js'
import { Flow } from './flow.js'

/** The bytes of a reply to Fetch, for one partition, that come before its records. */
const BEFORE_RECORDS = 72
const ROUNDS = Number(process.env.CHAOS_ROUNDS ?? 1)

describe.skipIf(!hasJava())('behind a faulty network', { timeout: 300_000 * ROUNDS }, () => {
  let kafka
  let proxy
  let brokers
  beforeAll(async () => {
    const [port, advertisedPort] = [await freePort(), await freePort()]
    kafka = await LocalKafka.start({
      listeners: [{ name: 'PROXIED', port, advertisedPort }],
      settings: { 'quota.window.num': 2 },
    })
    proxy = await KafkaProxy.start(advertisedPort, port)
    brokers = `127.0.0.1:${advertisedPort}`
  })
  afterEach(() => {
    proxy.faultFor = () => undefined
  })
  afterAll(() => Promise.all([proxy.close(), kafka.stop()]))

  /** Makes the next request of a kind fail. Gives a function that says whether it has. */
  function failNext(api, fault, also = () => undefined) {
    let done = false
    proxy.faultFor = key => (done ? undefined : (done = key === api) ? fault : also(key))
    return () => done
  }

  test('a connection cut before, during or after each request, or a request that arrives late, changes nothing', async () => {
    const flow = await Flow.start(kafka, { brokers, replicas: 1 })
    const replica = flow.replicas.get(0)
    const steady = [
      'Produce',
      'Fetch',
      'AddPartitionsToTxn',
      'AddOffsetsToTxn',
      'TxnOffsetCommit',
      'EndTxn',
      'Heartbeat',
    ]
    const inRecovery = [
      'InitProducerId',
      'FindCoordinator',
      'ApiVersions',
      'Metadata',
      'DescribeConfigs',
      'OffsetFetch',
      'ListOffsets',
    ]
    for (const name of range(ROUNDS).flatMap(() => [...steady, ...inRecovery])) {
      for (const fault of ['before', 'during', 'after', 'late']) {
        await replica.until(
          failNext(API[name], fault, key => (inRecovery.includes(name) && key === API.EndTxn ? 'before' : undefined)),
        )
        // The late request lands in the middle of a later transaction.
        proxy.faultFor = key => void (key === API.TxnOffsetCommit && proxy.deliverLate())
        await flow.progress()
      }
    }
    await flow.audit()
  })

  test.each(['JoinGroup', 'SyncGroup'])('a lost %s does not keep a replica out', SLOW, async name => {
    for (const fault of ['before', 'after']) {
      const job = await TopicJob.create(kafka.client, asRecords(numbered(3)), {
        kafka: { brokers, sessionTimeoutMs: 3000 },
      })
      const failed = failNext(API[name], fault)
      await job.run()
      expect([failed(), await job.results()]).toEqual([true, numbered(3)])
    }
  })

  test('a replica that never heard that it was replaced cannot commit what it held', async () => {
    const hold =
      'if (process.env.ZOMBIE) for (console.log("holding"); !process.getBuiltinModule("fs").existsSync("go"); ) await new Promise(done => setTimeout(done, 20))'
    const job = await TopicJob.create(kafka.client, asRecords(numbered(5)), {
      steps: [each(hold)],
      batch: { timeoutMs: 600_000 },
      kafka: { brokers: '${VIA}', sessionTimeoutMs: 3000 },
    })
    const zombie = job.start(undefined, { ZOMBIE: 'yes', VIA: brokers })
    await zombie.logs('holding')
    proxy.faultFor = key => (key === API.Heartbeat ? 'before' : undefined)
    expect((await job.start(undefined, { VIA: kafka.brokers }).done).status).toBe(0)
    job.write({ go: '' })
    expect([(await zombie.done).status, await job.results()]).toEqual([0, numbered(5)])
    expect(zombie.stderr).toContain('TxnOffsetCommit')
  })

  /** Flips a bit in a fetched batch, at a distance from its magic byte. That follows a leader epoch of 0. */
  const flip = distance => reply => {
    const magic = reply.indexOf(Buffer.of(0, 0, 0, 0, 2), BEFORE_RECORDS) + 4
    if (reply.length > 200) reply[magic + distance] ^= 1
  }

  test.each([
    ['records', 'corrupt', 'fails its checksum'],
    ['first offset', flip(-11), 'is damaged'],
    ['length', flip(-7), 'is damaged'],
  ])('a batch with a fault in its %s is fetched again, and never passed on', async (_, fault, message) => {
    const job = await TopicJob.create(kafka.client, asRecords(numbered(100)), { kafka: { brokers } })
    proxy.faultFor = key => (key === API.Fetch ? fault : undefined)
    const run = job.start()
    await run.logs(message)
    proxy.faultFor = () => undefined
    expect([(await run.done).status, await job.results(), await job.failures()]).toEqual([0, numbered(100), []])
  })

  /** Follows a topic from its start. `seen` has the offset reached, the troubles reported, and the error that ended it. */
  async function follow(topic, settings = {}) {
    const cluster = new Cluster({ brokers, clientId: 'millrace', ...settings })
    const [seen, over] = [{ offset: 0, troubles: new Map() }, new AbortController()]
    onTestFinished(() => {
      over.abort()
      cluster.close()
    })
    const reporter = {
      trouble: (subject, reason) => seen.troubles.set(subject, reason),
      recovered: subject => seen.troubles.delete(subject),
    }
    const ranges = (await rangesOf(cluster, [topic], 'earliest', 'stable')).map(each => ({ ...each, end: undefined }))
    const read = async () => {
      for await (const chunk of scan(cluster, ranges, reporter, over.signal)) seen.offset = chunk.to
    }
    read().catch(error => (seen.error = error))
    return { cluster, seen }
  }

  async function topicWith(count) {
    const topic = await kafka.client.create(uniqueName())
    await kafka.client.send(topic, asRecords(numbered(count)))
    return topic
  }

  test.each([
    ['by id, and the new one is longer', {}, 9],
    ['by name, and the new one is shorter', { Fetch: 12 }, 1],
  ])('a topic that is created again is not read on, when fetches go %s', async (_, versions, count) => {
    const usual = key => (key === API.ApiVersions ? offeringOnly(versions) : undefined)
    proxy.faultFor = usual
    const topic = await topicWith(3)
    const { cluster, seen } = await follow(topic)
    const id = cluster.topicIdOf(topic)
    await until(() => seen.offset === 3)
    // The client hears nothing of the change until a fetch has been answered.
    proxy.faultFor = key => ([API.Fetch, API.Metadata].includes(key) ? 'before' : usual(key))
    await kafka.client.call('delete', { topic })
    await until(() => kafka.client.create(topic))
    await kafka.client.send(topic, asRecords(numbered(count)))
    proxy.faultFor = usual
    expect(await until(() => seen.error)).toEqual(new TopicReplaced(topic))
    expect([seen.offset, id, cluster.topicIdOf(topic) === id]).toEqual([3, expect.stringMatching(/^[\w-]{22}$/), false])
  })

  test('a topic that is only missing is reported as an outage', async () => {
    const topic = await topicWith(1)
    const { cluster, seen } = await follow(topic)
    await kafka.client.call('delete', { topic })
    await until(() => seen.troubles.size > 0)
    expect([seen.error, cluster.topicIdOf(topic)]).toEqual([undefined, undefined])
  })

  test('brokers with no topic ids are read by name', async () => {
    proxy.faultFor = key => (key === API.ApiVersions ? offeringOnly({ Metadata: 9, Fetch: 11 }) : undefined)
    const topic = await topicWith(3)
    const { cluster, seen } = await follow(topic)
    await until(() => seen.offset === 3)
    expect(cluster.topicIdOf(topic)).toBeUndefined()
  })

  /** A new client, and a function that fetches a topic's first records, allowing a second of silence. */
  async function fetching(topic) {
    const cluster = new Cluster({ brokers, clientId: 'millrace' })
    onTestFinished(() => cluster.close())
    await cluster.refresh([topic])
    const partitions = [{ topic, partition: 0, offset: 0 }]
    const request = { waitMs: 0, maxBytes: 20_000, partitionBytes: 20_000, partitions }
    return {
      cluster,
      ask: (more = {}) =>
        cluster.send(cluster.leaderOf(partitions[0]), 'fetch 0', fetch, { ...request, ...more }, 1000),
    }
  }

  test('a reply may take longer than its deadline while bytes keep coming, but silence may not', async () => {
    const topic = await topicWith(100)
    const { ask } = await fetching(topic)
    proxy.faultFor = key => (key === API.Fetch ? 'trickle' : undefined)
    expect((await ask()).partitions[0].records.length).toBeGreaterThan(1000)
    await expect(ask({ waitMs: 5000, partitions: [{ topic, partition: 0, offset: 100 }] })).rejects.toThrow(
      'did not answer',
    )
  })

  test('a quota’s wait does not count against the deadline, and is told once', async () => {
    const { cluster, ask } = await fetching(await topicWith(1))
    cluster.warn = vi.fn()
    // The reply's throttle time follows its length and correlation id.
    proxy.faultFor = key => (key === API.Fetch ? reply => reply.writeInt32BE(1500, 8) : undefined)
    await ask()
    const started = performance.now()
    expect([(await ask()).partitions.length, performance.now() - started > 1400]).toEqual([1, true])
    expect(cluster.warn.mock.calls).toEqual([[expect.stringMatching(/quota .* Fetch must wait 1500 ms/)]])
  })

  test('a write waits for a quota no longer than its transaction could last', async () => {
    const cluster = new Cluster({ brokers, clientId: 'millrace', transactionTimeoutMs: 100 })
    onTestFinished(() => cluster.close())
    const [host, port] = brokers.split(':')
    const throttled = { ...apiVersions, decode: () => ({ clientSideThrottleTime: 600_000 }) }
    const ask = () => cluster.send({ host, port: Number(port) }, 'produce', throttled, {})
    await ask()
    await expect(ask()).rejects.toThrow('a quota on the broker')
  })

  test('a host name whose first address takes connections and says nothing is reached at the next', async () => {
    const [topic, port] = [await topicWith(1), Number(brokers.split(':')[1])]
    const taken = []
    const silent = createServer(socket => taken.push(socket.on('error', () => {}).resume()))
    await once(silent.listen(port, '127.0.0.2'), 'listening')
    const found = ['127.0.0.2', '127.0.0.1'].map(address => ({ address, family: 4 }))
    const lookup = vi
      .spyOn(dns, 'lookup')
      .mockImplementation((_host, _options, done) => setImmediate(done, null, found))
    onTestFinished(() => {
      lookup.mockRestore()
      silent.close()
    })
    const { seen } = await follow(topic, { brokers: `localhost:${port}` })
    await until(() => seen.offset === 1)
    expect(taken.length).toBe(1)
  })

  test('after a good start, a TLS alert from a broker is an outage', async () => {
    const topic = await topicWith(1)
    const { cluster, seen } = await follow(topic)
    cluster.warn = vi.fn()
    await until(() => seen.offset === 1)
    proxy.faultFor = () => () => Buffer.of(0x15, 3, 3, 0, 2, 2, 40)
    await until(() => seen.troubles.size > 0)
    expect([[...seen.troubles.values()], cluster.warn.mock.calls]).toEqual([
      [`the broker at ${brokers} speaks TLS on this port`],
      [[`the broker at ${brokers} speaks TLS on this port`]],
    ])
    proxy.faultFor = () => undefined
    await kafka.client.send(topic, asRecords(numbered(1)))
    await until(() => seen.offset === 2)
    expect(seen.error).toBeUndefined()
  })

  test('a replay from a directory that loses a commit does not take up its own new letters', async () => {
    const job = await TopicJob.create(kafka.client, asRecords(numbered(3)), {
      kafka: { brokers },
      deadLetter: { topic: undefined, directory: 'dead' },
      steps: [
        each(`if (v.n === 0 || !process.env.FIXED) throw new Error("no")
          while (v.n === 2 && !process.getBuiltinModule("fs").existsSync("go")) await new Promise(done => setTimeout(done, 20))`),
      ],
      batch: { maxRecords: 1, timeoutMs: 600_000 },
      commitIntervalMs: 1,
    })
    await job.run()
    const replay = job.start(['dlq', 'replay', 'pipeline.yaml'], { FIXED: 'yes' })
    await replay.until(() =>
      readFileSync(job.path(`dead/.${job.name}.replay.checkpoint`), 'utf8').includes('"records"'),
    )
    const failed = failNext(API.AddPartitionsToTxn, 'before')
    job.write({ go: '' })
    expect([(await replay.done).status, failed()]).toEqual([0, true])
    expect(job.lines('dead').map(letter => letter.attempts)).toEqual([1, 1, 1, 2])
  })

  test('start: latest keeps its starting point when the first commit fails', async () => {
    const job = await TopicJob.create(kafka.client, asRecords([{ n: 'old' }]), {
      kafka: { brokers },
      source: { ...SERVICE, start: 'latest' },
    })
    let sessions = 0
    proxy.faultFor = key => (key === API.AddOffsetsToTxn && ++sessions ? 'before' : undefined)
    const run = job.start()
    await run.until(() => sessions > 0)
    await job.send(numbered(1))
    const before = sessions
    await run.until(() => sessions > before + 1)
    proxy.faultFor = () => undefined
    await job.caughtUp(run, 0)
    expect(await job.results()).toEqual(numbered(1))
  })

  test.each([
    ['a slow link', () => (proxy.faultFor = key => (key === API.Produce ? 'slow' : undefined))],
    ['a quota', client => kafka.client.call('quota', { client, number: 1_000_000 })],
  ])('transactions shrink until %s lets them through within their timeout', SLOW, async (_, slowDown) => {
    const clientId = uniqueName()
    // Small inputs with large results are all ready at once, so that no transaction is small by chance.
    const job = await TopicJob.create(kafka.client, asRecords(numbered(160)), {
      kafka: { brokers, clientId, transactionTimeoutMs: 4000 },
      steps: [each('v.pad = "x".repeat(50_000)')],
      batch: { maxRecords: 10 },
      commitIntervalMs: 1000,
    })
    await slowDown(clientId)
    await job.run()
    expect((await job.results()).map(({ n }) => n)).toEqual(range(160))
  })
})

test.skipIf(!hasJava())(
  'an idle spell that outlives the transactional id, and a lost cluster, are both outlasted',
  { ...SLOW, timeout: 180_000 * ROUNDS },
  async () => {
    const settings = {
      'transactional.id.expiration.ms': 3000,
      'transaction.remove.expired.transaction.cleanup.interval.ms': 500,
      'producer.id.expiration.ms': 3000,
      'producer.id.expiration.check.interval.ms': 500,
    }
    const kafka = await LocalKafka.start({ settings })
    onTestFinished(() => kafka.stop())
    const job = await TopicJob.create(kafka.client, asRecords(numbered(1)), { source: SERVICE })
    const run = job.start(undefined, { MILLRACE_INSTANCE_ID: 'idle' })
    await job.caughtUp(run, 1)
    await run.until(async () => !(await kafka.client.call('transactions')).includes(`${job.name}.idle`))
    await job.send(numbered(1, 1))
    await job.caughtUp(run, 2)
    await kafka.stopNode(0)
    await run.until(async () => (await run.get('/readyz')).status === 503)
    // Under `npm run chaos` the cluster stays away for three minutes.
    await sleep((ROUNDS - 1) * 20_000)
    expect((await run.get('/healthz')).status).toBe(200)
    kafka.startNode(0)
    await run.ready()
    await kafka.client.send(job.in, asRecords(numbered(1, 2)), { 'client.id': 'after' })
    await job.caughtUp(run, 3)
    expect(await job.results()).toEqual(numbered(3))
  },
)
