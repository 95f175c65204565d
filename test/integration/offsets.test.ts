import { execFileSync } from 'node:child_process'
import { describe, expect, test } from 'vitest'
import { each, numbered, range, SLOW, uniqueName } from '../support/millrace.js'
import { asRecords, noBroker, SERVICE, sharedBroker, TopicJob } from '../support/topic-job.js'
import { until } from '../support/wait.js'

describe.skipIf(noBroker)('offsets and transactions', () => {
  const shared = sharedBroker()
  const create = (values, settings) => TopicJob.create(shared.client, asRecords(values), settings)

  test('aborted input never reaches the output, and lag reaches 0 past the markers', async () => {
    const job = await create([])
    const [first, second, real] = range(3).map(() => job.client.transaction(uniqueName()))
    for (const round of range(3)) {
      for (const writer of [first, second, real]) {
        await writer.begin()
        await writer.send(job.in, [{ key: Buffer.alloc(4), value: { n: writer === real ? round : -1 } }])
      }
      await second.abort()
      await real.commit()
      await first.abort()
    }
    await until(async () => (await job.client.call('ends', { topic: job.in })) === 18)
    await job.execute()
    expect([await job.results(), await job.client.lag(job.name, job.in)]).toEqual([numbered(3), 0])
  })

  test('a bounded run waits for a transaction that is open below its end, and says so', async () => {
    const job = await create([])
    const writer = job.client.transaction(uniqueName())
    await writer.begin()
    await writer.send(job.in, asRecords(numbered(2)))
    const run = job.start()
    await run.logs('will wait for them')
    await writer.commit()
    await job.send([{ n: 'after the end' }])
    expect([(await run.done).status, await job.results()]).toEqual([0, numbered(2)])
  })

  test('a new owner waits for its predecessor’s pending offsets', async () => {
    const job = await create(numbered(10), { source: SERVICE })
    const predecessor = job.client.transaction(uniqueName())
    await predecessor.begin()
    await predecessor.send(job.out, asRecords(numbered(6)))
    await predecessor.sendOffset(job.name, job.in, 6)
    const run = job.start()
    await run.until(
      async () =>
        run.stderr.includes('waiting for a transaction') || (await run.metric('millrace_records_in_total')) > 0,
    )
    await predecessor.commit()
    await job.caughtUp(run, 10)
    expect(await job.results()).toEqual(numbered(10))
  })

  test('a replica that wakes after another has taken over cannot commit what it held', async () => {
    const job = await create(numbered(20), {
      kafka: { sessionTimeoutMs: 3000 },
      steps: [
        each(
          'if (process.env.ZOMBIE && v.n === 19 && !globalThis.woke) { globalThis.woke = true; process.kill(process.pid, "SIGSTOP") }',
        ),
      ],
    })
    const zombie = job.start(undefined, { ZOMBIE: 'yes' })
    await zombie.until(() => execFileSync('ps', ['-o', 'stat=', String(zombie.child.pid)]).includes('T'))
    await job.execute()
    zombie.child.kill('SIGCONT')
    expect([(await zombie.done).status, await job.results()]).toEqual([0, numbered(20)])
  })

  test('gaps left by compaction are passed', async () => {
    const job = await create([], {
      topics: { in: { 'cleanup.policy': 'compact', 'segment.ms': 1, 'min.cleanable.dirty.ratio': 0.001 } },
    })
    await job.client.send(
      job.in,
      range(100).map(n => ({ key: n === 0 ? 'kept' : 'k', value: { n } })),
    )
    await until(
      async () =>
        (await job.client.send(job.in, [{ key: 'k', value: {} }])) &&
        !(await job.client.values(job.in)).some(value => value.n === 99),
      'compaction',
      90,
    )
    await job.execute()
    expect([(await job.results())[0], await job.client.lag(job.name, job.in)]).toEqual([{ n: 0 }, 0])
  })

  test('start: latest skips what is there, but nothing in a partition that is added later', SLOW, async () => {
    const job = await create([{ n: 'old' }], { source: { ...SERVICE, start: 'latest' } })
    const run = job.start()
    await job.caughtUp(run, 0)
    await job.client.call('grow', { topic: job.in, number: 2 })
    await job.client.send(
      job.in,
      range(2).map(partition => ({ partition, value: { n: partition } })),
      { 'client.id': job.name },
    )
    await job.caughtUp(run, 2)
    expect(await job.results()).toEqual(numbered(2))
  })

  test('an offset that retention has removed stops the run, unless it may be skipped', async () => {
    const job = await create(numbered(2))
    await job.execute()
    await job.send(numbered(4, 2))
    await job.client.call('trim', { topic: job.in, number: 4 })
    expect((await job.expectExit(1)).stderr).toMatch(/offsets 2 to 3 .* source.onMissingOffset/)
    job.change({ source: { onMissingOffset: 'earliest' } })
    await job.execute()
    expect((await job.results()).map(value => value.n)).toEqual([0, 1, 4, 5])
  })

  test('a size limit that is lowered while it runs wedges nothing', async () => {
    const job = await create(numbered(1), { source: SERVICE })
    const run = job.start()
    await job.caughtUp(run, 1)
    await job.client.call('configure', { topic: job.out, config: { 'max.message.bytes': 1000 } })
    await until(() =>
      job.client.send(job.out, [{ value: `"${'x'.repeat(2000)}"` }]).then(
        () => false,
        () => true,
      ),
    )
    await job.send([{ pad: 'x'.repeat(2000) }, { n: 1 }])
    await run.until(async () => (await job.results()).at(-1).n === 1 && (await job.failures()).length > 0)
    expect(await job.failures()).toEqual([[1, 'too_large']])
  })

  test('a time range has a group of its own, and skips and counts what lies outside it', async () => {
    const forever = { 'retention.ms': -1 }
    const records = [0, 2, 1, 3, 9, 4, 5].map(minute => ({ value: minute, timestamp: Date.UTC(2024, 0, 1, 0, minute) }))
    const job = await TopicJob.create(shared.client, records, {
      source: SERVICE,
      topics: { in: forever, out: forever },
    })
    const flags = ['run', 'pipeline.yaml', '--from', '2024-01-01T00:02:00Z', '--to', '2024-01-01T00:05:00Z']
    const { stdout, stderr } = await job.run(...flags)
    await job.run(...flags)
    expect([await job.results(), await job.client.call('committed', { group: job.name })]).toEqual([[2, 3, 4], 0])
    expect([stdout, stderr]).toEqual([
      expect.stringContaining('3 skipped'),
      expect.stringContaining('offsets.retention.minutes'),
    ])
  })

  test('one partition can use every worker, and stays in order', async () => {
    const values = range(6000).map(n => ({ n, pad: 'x'.repeat(1000) }))
    const code =
      'import { threadId } from "node:worker_threads"\nexport default async rs => { await new Promise(done => setTimeout(done, 50)); return { results: rs.map(r => ({ ...r, value: [r.value.n, threadId] })) } }'
    const job = await create(values, { steps: [{ code }], workers: 2, batch: { spread: true } })
    await job.execute({ threads: true })
    const results = await job.results()
    expect([results.map(([n]) => n), new Set(results.map(([, thread]) => thread)).size]).toEqual([range(6000), 2])
  })

  test('preview and check join no group and commit nothing', async () => {
    const job = await create(numbered(30))
    expect(JSON.parse((await job.run('preview', 'pipeline.yaml', '--json')).stdout).input).toEqual(numbered(10))
    await job.run('check', 'pipeline.yaml')
    expect(await job.client.call('groups')).not.toContainEqual(expect.stringContaining(job.name))
    expect(await job.client.call('ends', { topic: job.out })).toBe(0)
  })

  test('check lists every problem of the live cluster', async () => {
    const job = await create([], {
      topics: { dead: { 'cleanup.policy': 'compact' }, changelog: { partitions: 2, 'cleanup.policy': 'delete' } },
      sink: { topic: uniqueName() },
    })
    job.change({ kafka: { transactionTimeoutMs: 90_000_000, sessionTimeoutMs: 90_000_000 } })
    const { stderr } = await job.expectExit(2, 'check', 'pipeline.yaml')
    for (const problem of [
      'does not exist',
      'would lose dead letters',
      'cleanup.policy compact',
      'must have 1',
      'transaction.max.timeout.ms',
      'group.max.session.timeout.ms',
    ])
      expect(stderr).toContain(problem)
  })
})
