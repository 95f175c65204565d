import { cpSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import { each, Folder, jsonLines, numbered, ROOT, range, SLOW, uniqueName } from '../support/millrace.js'
import { asRecords, noBroker, SERVICE, sharedBroker, TopicJob } from '../support/topic-job.js'

const counting = (more = '') => [each(`v.count = context.table('counts').increment('all'); ${more}`)]
const waiting = async job =>
  (await job.run('dlq', 'list', 'pipeline.yaml', '--json')).stdout
    .split('\n')
    .filter(Boolean)
    .map(line => JSON.parse(line))
const replay = (job, ...flags) => job.start(['dlq', 'replay', 'pipeline.yaml', ...flags], { FIXED: 'yes' }).done

describe.skipIf(noBroker)('on topics', () => {
  const shared = sharedBroker()
  const create = (values, settings) => TopicJob.create(shared.client, asRecords(values), settings)

  test('a table is restored from its changelog, and partition N of each topic shares it', async () => {
    const job = await create(numbered(2), {
      steps: counting('if (v.n === 0) context.table("counts").delete("gone")'),
      topics: { changelog: {} },
      workers: 2,
    })
    await job.execute()
    const other = await job.client.create(`${job.name}-other`)
    await job.client.send(other, asRecords(numbered(2, 2)))
    await job.send(numbered(1, 4))
    job.change({ source: { topics: [job.in, other] } })
    await job.execute()
    expect((await job.results()).map(value => value.count)).toEqual([1, 2, 3, 4, 5])
    expect(
      Object.fromEntries(
        (await job.client.read(job.changelog)).map(({ key, value }) => [key, value?.toString() ?? null]),
      ),
    ).toEqual({ all: '5', gone: null })
  })

  test('a new partition waits for its changelog, while the others go on', SLOW, async () => {
    const job = await create(numbered(1), { steps: counting(), topics: { changelog: {} }, source: SERVICE })
    const run = job.start()
    await job.caughtUp(run, 1)
    await job.client.call('grow', { topic: job.in, number: 2 })
    await run.logs('the changelog needs as many partitions')
    await job.client.send(
      job.in,
      range(2).map(partition => ({ partition, value: {} })),
      { 'client.id': job.name },
    )
    await run.until(async () => (await job.results()).length === 2)
    await job.client.call('grow', { topic: job.changelog, number: 2 })
    await job.caughtUp(run, 3)
    const writes = (await job.client.read(job.changelog)).map(({ partition, value }) => `${partition}: ${value}`)
    expect(writes.sort()).toEqual(['0: 1', '0: 2', '1: 1'])
  })

  test('many state partitions are restored, with no warning', async () => {
    const many = { partitions: 20 }
    const records = range(20).map(partition => ({ partition, value: {} }))
    const job = await TopicJob.create(shared.client, records, {
      steps: counting(),
      topics: { in: many, changelog: many },
    })
    await job.execute()
    await job.client.send(job.in, records)
    expect((await job.execute()).stderr).not.toMatch(/warn/i)
    expect((await job.results()).map(value => value.count)).toEqual([...Array(20).fill(1), ...Array(20).fill(2)])
  })

  test('a value too large for the changelog is a dead letter', async () => {
    const job = await create(numbered(3), {
      steps: counting('context.table("counts").put("k" + v.n, "x".repeat(v.n === 1 ? 5000 : 1))'),
      topics: { changelog: { 'max.message.bytes': 2000 } },
    })
    await job.execute()
    expect([(await job.results()).map(value => value.count), await job.failures()]).toEqual([
      [1, 2],
      [[1, 'too_large']],
    ])
  })

  test('a changelog that another group or a backfill would count into twice is refused', async () => {
    const job = await create(numbered(1), { steps: counting(), topics: { changelog: {} } })
    await job.execute()
    expect((await job.expectExit(2, 'run', 'pipeline.yaml', '--from', '2024-01-01')).stderr).toContain(
      'changelogs of a live pipeline',
    )
    job.change({ source: { group: uniqueName() } })
    expect((await job.expectExit(2)).stderr).toContain('has no offsets')
  })

  test('a topic dataset is loaded first and then followed, in look-ups and in SQL', async () => {
    const topic = await shared.client.create(uniqueName(), 2, { 'cleanup.policy': 'compact' })
    await shared.client.send(topic, [
      { key: 'a', value: { rate: 1 } },
      { key: 'b', value: { rate: 2 } },
      { key: 'c', value: '{' },
    ])
    const steps = [
      { sql: 'SELECT _record, id, rate FROM input LEFT JOIN rates ON rates._key = id' },
      each('v.same = context.dataset("rates").get(v.id)?.rate ?? null'),
    ]
    const job = await create([{ id: 'a' }, { id: 'b' }], {
      source: SERVICE,
      steps,
      datasets: { rates: { topic, kafka: { brokers: shared.client.brokers } } },
    })
    const run = job.start()
    await job.caughtUp(run, 2)
    expect(await job.results()).toEqual([
      { id: 'a', rate: 1, same: 1 },
      { id: 'b', rate: 2, same: 2 },
    ])
    await job.client.send(topic, [
      { key: 'a', value: { rate: 3 } },
      { key: 'b', value: null },
    ])
    const later = [
      { id: 'a', rate: 3, same: 3 },
      { id: 'b', rate: null, same: null },
    ]
    await run.until(
      async () =>
        (await job.send([{ id: 'a' }, { id: 'b' }])) &&
        JSON.stringify((await job.results()).slice(-2)) === JSON.stringify(later),
    )
  })

  test('the running count example works as a workflow', SLOW, async () => {
    const prefix = `${uniqueName()}-`
    for (const name of ['lines', 'words', 'words-dead', 'word-counts', 'frequent-words'])
      await shared.client.create(prefix + name, 2)
    await shared.client.create(`${prefix}word-counts-changelog`, 2, { 'cleanup.policy': 'compact' })
    const folder = new Folder()
    cpSync(`${ROOT}examples/running-count`, folder.root, { recursive: true })
    for (const _ of range(2)) {
      await shared.client.send(`${prefix}lines`, asRecords([{ body: `${'mill '.repeat(6)} wheel` }]))
      expect(await folder.start(['run', 'workflow.yaml'], { PREFIX: prefix }).done).toMatchObject({ status: 0 })
    }
    expect(await shared.client.values(`${prefix}frequent-words`)).toEqual(
      [11, 12].map(count => ({ word: 'mill', count })),
    )
    expect(await shared.client.values(`${prefix}word-counts`)).toHaveLength(14)
  })

  test('replay delivers once beside a running service, and keeps what a filter leaves out', SLOW, async () => {
    const records = [
      { value: { n: 0 } },
      { key: 'k', value: { n: 1 }, headers: [['h', 'v']] },
      { value: '{' },
      { value: { n: 3, pad: 'x'.repeat(3000) } },
    ]
    const job = await TopicJob.create(shared.client, records, {
      source: SERVICE,
      steps: [each('if (v.n % 2 && !process.env.FIXED) throw new Error("odd")')],
      topics: { dead: { 'max.message.bytes': 2500 } },
    })
    await job.client.send(job.dead, [
      {
        value: {},
        headers: [
          ['millrace.pipeline', 'another'],
          ['millrace.error.code', 'rejected'],
        ],
      },
    ])
    const run = job.start(undefined, { MILLRACE_INSTANCE_ID: 'live' })
    await job.caughtUp(run, 1)
    await run.until(async () => (await waiting(job)).length === 3)
    for (const _ of range(2))
      expect(await replay(job, '--code', 'transform_threw')).toMatchObject({
        status: 0,
        stderr: expect.stringContaining('lands after newer'),
      })
    const results = await job.client.read(job.out)
    expect(results.map(({ value }) => JSON.parse(value))).toEqual([0, 1, 3].map(index => records[index].value))
    expect([String(results[1].key), results[1].headers.map(String)]).toEqual(['k', ['h,v']])
    expect(await waiting(job)).toMatchObject([{ code: 'decode_failed', attempts: 1 }])
    await replay(job)
    expect(await waiting(job)).toMatchObject([
      { code: 'decode_failed', attempts: 2, source: { topic: job.in, offset: 2 } },
    ])
    expect(run.running).toBe(true)
  })

  test('replay takes an omitted payload only if its source still holds the same one', async () => {
    const large = n => jsonLines([{ n, pad: 'x'.repeat(3000) }])
    const job = await create([], {
      source: { topics: undefined, end: undefined, directory: 'in' },
      steps: [each('if (v.n < 2 && !process.env.FIXED) throw new Error("no")')],
      topics: { dead: { 'max.message.bytes': 2500 } },
    })
    job.write({ 'in/appended.jsonl': large(0), 'in/replaced.jsonl': large(1) })
    await job.execute()
    job.write({ 'in/appended.jsonl': large(0) + large(2), 'in/replaced.jsonl': large(3) })
    await job.execute()
    expect((await replay(job)).stderr).toContain('those dead letters are not replayed')
    expect((await job.results()).map(({ n }) => n)).toEqual([2, 3, 0])
    expect(await waiting(job)).toMatchObject([{ source: { file: 'replaced.jsonl' }, payloadOmitted: true }])
  })

  test('a backfill with tables can have its letters replayed', async () => {
    const job = await create(numbered(3), {
      steps: counting('if (v.n === 1 && !process.env.FIXED) throw new Error("no")'),
      topics: { changelog: {} },
    })
    job.change({ source: { end: new Date(Date.now() + 1).toISOString() } })
    await job.run()
    expect(await replay(job)).toMatchObject({ status: 0 })
    expect(await job.results()).toEqual([0, 2, 1].map((n, index) => ({ n, count: index + 1 })))
  })

  test(
    'replay with tables is refused while the service runs, and uses the right state partitions once it has stopped',
    SLOW,
    async () => {
      const records = range(6).map(n => ({ partition: n % 2, value: { n } }))
      const two = { partitions: 2 }
      const job = await TopicJob.create(shared.client, records, {
        source: SERVICE,
        steps: counting('if (v.n > 2 && !process.env.FIXED) throw new Error("no")'),
        topics: { in: two, changelog: two },
      })
      const run = job.start()
      await job.caughtUp(run, 3)
      expect(await replay(job)).toMatchObject({ status: 2, stderr: expect.stringContaining('the pipeline is running') })
      await run.kill('SIGTERM')
      expect((await replay(job)).status).toBe(0)
      expect((await job.results()).sort((a, b) => a.n - b.n).map(value => value.count)).toEqual([1, 1, 2, 2, 3, 3])
    },
  )
})
