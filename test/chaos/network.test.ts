import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { afterAll, afterEach, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { hasJava } from '../support/java.js'
import { LocalKafka } from '../support/local-kafka.js'
import { each, numbered, range, uniqueName } from '../support/millrace.js'
import { API, KafkaProxy } from '../support/proxy.js'
import { asRecords, SERVICE, TopicJob } from '../support/topic-job.js'
import { freePort } from '../support/wait.js'
import { Flow } from './flow.js'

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

  test.each(['JoinGroup', 'SyncGroup'])('a lost %s does not keep a replica out', async name => {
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
    const magic = reply.indexOf(Buffer.of(0, 0, 0, 0, 2), reply.indexOf('-in') + 45) + 4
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
  ])('transactions shrink until %s lets them through within their timeout', async (_, slowDown) => {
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
  { timeout: 180_000 * ROUNDS },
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
