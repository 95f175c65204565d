import { readdirSync, writeFileSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import { randomFrom } from '../../scripts/trips.js'
import { each, numbered, SLOW } from '../support/millrace.js'
import { AGGREGATE, asRecord, eventsFrom, inAnyOrder, START, windows } from '../support/time-model.js'
import { asRecords, noBroker, SERVICE, sharedBroker, TopicJob } from '../support/topic-job.js'

const KEPT = { 'retention.ms': -1 }
const totals = (size, aggregate = { count: 'count' }) => ({
  name: 'totals',
  window: { by: 'value.k', size, aggregate },
})
const at = (seconds, partition = 0) => asRecord({ id: seconds, partition, k: 'a', time: START + seconds * 1000 })

describe.skipIf(noBroker)('event time on topics', () => {
  const shared = sharedBroker()
  const create = (records, partitions, settings) =>
    TopicJob.create(shared.client, records, { topics: { in: { partitions, ...KEPT } }, ...settings })

  test('a bounded run makes its internal topics, gives the model’s results, and purges what it has read', async () => {
    const events = eventsFrom(randomFrom(5), 2000, 3)
    const job = await create(events.map(asRecord), 3, {
      source: { time: { grace: '1s' } },
      steps: [totals('3s', AGGREGATE)],
    })
    await job.execute()
    const { results, late } = windows(events, 3000, 3000, 1000)
    expect(inAnyOrder(await job.results())).toEqual(inAnyOrder(results))
    expect(inAnyOrder(await job.client.values(job.dead))).toEqual(inAnyOrder(late))
    expect(await job.client.read(`${job.name}.totals.repartition`)).toEqual([])
    await job.execute()
    expect(await job.results()).toHaveLength(results.length)
  })

  test('an idle partition holds nobody back, and what it gives after that is a dead letter, whole', async () => {
    const job = await create([at(1), at(30)], 2, {
      source: { ...SERVICE, time: { grace: '0s', idleAfter: '500ms' } },
      steps: [totals('10s')],
    })
    const run = await job.embed()
    await run.until(async () => (await job.results()).length === 1)
    await job.client.send(job.in, [at(2, 1), at(31, 1), at(50, 1), at(50)])
    await run.until(async () => (await job.results()).length === 2)
    expect((await job.results()).map(result => result.count)).toEqual([1, 2])
    const [letter] = await job.client.read(job.dead)
    expect([JSON.parse(letter.value), letter.header('error.code'), letter.header('source.partition')]).toEqual([
      at(2, 1).value,
      'late',
      '1',
    ])
  })

  test('a record that fails after a repartition is replayed into its own task', SLOW, async () => {
    const steps = fault => [
      { name: 'moved', repartition: 'value.n % 2' },
      each(`${fault}; v.count = context.table('seen').increment(record.key)`),
    ]
    const job = await create(asRecords(numbered(6)), 3, {
      steps: steps('if (v.n === 3) throw new Error("no")'),
      tables: { seen: null },
    })
    await job.execute()
    job.change({ steps: steps('') })
    await job.run('dlq', 'replay', 'pipeline.yaml')
    expect((await job.results()).at(-1)).toEqual({ n: 3, count: 3 })
    expect((await job.run('dlq', 'list', 'pipeline.yaml')).stdout).toContain('0 dead letters')
  })

  test(
    'a renamed step with state is refused, and a reset clears that state and the records on their way',
    SLOW,
    async () => {
      const job = await create([at(1), at(2, 1)], 2, { source: { time: { atEnd: 'keep' } }, steps: [totals('10s')] })
      await job.execute()
      job.change({ steps: [{ ...totals('10s'), name: 'renamed' }], source: { time: {} } })
      expect((await job.expectExit(2)).stderr).toMatch(/"totals" has been renamed or removed.*millrace reset/)
      await job.run('reset', 'pipeline.yaml', '--to', 'earliest', '--yes')
      job.change({ steps: [totals('5s')] })
      await job.execute()
      expect(await job.results()).toMatchObject([{ count: 2 }])
    },
  )

  test('state is kept across a stop and a kill, and a damaged copy is rebuilt', async () => {
    const steps = [each("v.count = context.table('seen').increment('all')")]
    const job = await create([], 1, {
      source: SERVICE,
      steps,
      tables: { seen: null },
      resources: { stateDirectory: 'state' },
      kafka: { leaveOnStop: false },
    })
    let sent = 0
    const live = async signal => {
      const run = job.start(undefined, { MILLRACE_INSTANCE_ID: 'one' })
      await job.send(numbered(2, sent))
      await job.caughtUp(run, (sent += 2))
      await run.until(async () => (await run.metric('millrace_transactions_total', 'committed')) > 0)
      return (await run.kill(signal)).stderr
    }
    await live('SIGTERM')
    for (const signal of ['SIGKILL', 'SIGTERM'])
      expect(await live(signal)).toMatch(/^(?![\s\S]*(restored the table|thrown away))[\s\S]*"generation":1,/)
    writeFileSync(job.path(`state/${readdirSync(job.path('state'))[0]}/data.mdb`), 'damage', { flag: 'r+' })
    expect(await live('SIGTERM')).toMatch(/thrown away, since it is damaged[\s\S]*restored the table/)
    expect((await job.results()).map(result => result.count)).toEqual([1, 2, 3, 4, 5, 6, 7, 8])
  })

  test('a kept copy that is older than its changelog’s tombstones is rebuilt', SLOW, async () => {
    const job = await TopicJob.create(shared.client, asRecords(numbered(1)), {
      steps: [each("v.count = context.table('counts').increment('all')")],
      topics: { changelog: { 'delete.retention.ms': 1 } },
    })
    let last
    for (const stateDirectory of ['one', 'other', 'one']) {
      job.change({ resources: { stateDirectory } })
      last = await job.execute()
      await job.send(numbered(1))
    }
    expect([last.stderr, (await job.results()).map(result => result.count)]).toEqual([
      expect.stringContaining('delete.retention.ms'),
      [1, 2, 3],
    ])
  })
})
