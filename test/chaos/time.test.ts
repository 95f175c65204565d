import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { randomFrom } from '../../scripts/trips.js'
import { hasJava } from '../support/java.js'
import { LocalKafka } from '../support/local-kafka.js'
import { each, range, SLOW } from '../support/millrace.js'
import { SEED } from '../support/seed.js'
import { AGGREGATE, asRecord, eventsFrom, inAnyOrder, join, windows } from '../support/time-model.js'
import { TopicJob } from '../support/topic-job.js'

const ROUNDS = Number(process.env.CHAOS_ROUNDS ?? 1)
const KEPT = { 'retention.ms': -1 }
const pause = { code: 'export default async results => (await new Promise(done => setTimeout(done, 40)), { results })' }
const flaky = {
  ...each(
    'const seen = (globalThis.seen ??= new Set()); if (v.id % 97 === 0 && !seen.has(v.id) && seen.add(v.id)) throw Object.assign(new Error(), { retryable: true })',
    'flaky',
  ),
  retry: { after: ['200ms'] },
}
/** Holds each pair until its timer fires. */
const delayed = {
  name: 'delayed',
  timers: 'event',
  code: `export default {
    transform(records, context) {
      for (const { value, time } of records) {
        const key = value.left?.id + ' ' + value.right?.id
        context.table('held').put(key, value)
        context.timers.set(key, time + 5000)
      }
      return { results: [] }
    },
    onTimer: (timers, context) => ({ results: timers.map(({ key }) => ({ value: context.table('held').get(key) })) }),
  }`,
}

describe.skipIf(!hasJava())('while replicas die and freeze', { ...SLOW, timeout: 300_000 * ROUNDS }, () => {
  let kafka
  beforeAll(async () => {
    kafka = await LocalKafka.start()
  })
  afterAll(() => kafka.stop())

  test.each([
    [
      'windows',
      [{ name: 'totals', window: { by: 'value.k', size: '4s', every: '2s', aggregate: AGGREGATE } }],
      left => windows(left, 4000, 2000, 1500),
    ],
    [
      'a join and timers',
      [{ name: 'pairs', join: { with: 'other', by: 'value.k', within: '300ms', type: 'outer' } }, delayed],
      (left, right) => join(left, right, 300, 'outer', 1500),
    ],
  ])('parked records, and then %s, give the model’s results', async (_, steps, model) => {
    const { client } = kafka
    const random = randomFrom(SEED)
    const [left, right] = [eventsFrom(random, 6000 * ROUNDS, 4), eventsFrom(random, 2000, 3, 1e6)]
    const time = { grace: '1500ms' }
    const job = await TopicJob.create(client, left.map(asRecord), {
      topics: { in: { partitions: 4, ...KEPT }, out: KEPT },
      source: { time },
      steps: [pause, flaky, ...steps],
      kafka: { sessionTimeoutMs: 4000, transactionTimeoutMs: 4000 },
      batch: { maxRecords: 25 },
      resources: { stateDirectory: 'state' },
    })
    if (steps[0].join) {
      await client.send(await client.create(`${job.name}-other`, 3, KEPT), right.map(asRecord))
      job.change({ sources: { other: { topics: [`${job.name}-other`], time } }, tables: { held: null } })
    }
    const start = index => job.start(undefined, { MILLRACE_INSTANCE_ID: `replica-${index}` })
    const replicas = range(2).map(start)
    for (const turn of range(4 * ROUNDS)) {
      const victim = replicas[turn % 2]
      const commits = replica => replica.metric('millrace_transactions_total', 'committed')
      await victim.until(async () => !victim.running || (await commits(victim)) > 2 + random() * 8)
      if (turn % 4 !== 2) await victim.kill()
      else if (victim.running) {
        const other = replicas[1 - (turn % 2)]
        victim.child.kill('SIGSTOP')
        await other.until(
          () => !other.running || other.stderr.includes(`assigned ${steps[0].join ? 11 : 8} partitions`),
        )
        victim.child.kill('SIGCONT')
      }
      if (!victim.running) replicas[turn % 2] = start(turn % 2)
    }
    for (const replica of replicas) expect(await replica.done).toMatchObject({ status: 0 })
    const { results, late } = model(left, right)
    expect(inAnyOrder(await job.results())).toEqual(inAnyOrder(results))
    expect(inAnyOrder(await client.values(job.dead))).toEqual(inAnyOrder(late))
  })
})
