import { describe, expect, test } from 'vitest'
import { range, uniqueName } from '../support/millrace.js'
import { noBroker, SERVICE, sharedBroker, TopicJob } from '../support/topic-job.js'

describe.skipIf(noBroker)('a graph on topics', () => {
  const shared = sharedBroker()
  const start = Math.floor(Date.now() / 3_600_000 - 2) * 3_600_000
  const at = (n, more = {}) => ({
    key: `k${n}`,
    value: { n, k: 'a', ...more },
    timestamp: start + n * 1000,
    headers: [['own', 'yes']],
  })
  const counting = (name, size) => ({ name, window: { by: 'value.k', size, aggregate: { count: 'count' } } })

  test('writes every branch, takes in a merged source’s new topics, and serves the graph with counts that add up', async () => {
    const { client } = shared
    const [raw, extra] = [await client.create(uniqueName(), 2), uniqueName()]
    await client.send(
      await client.create(`${extra}-1`, 3),
      range(4).map(n => at(n)),
    )
    const job = await TopicJob.create(
      client,
      range(10).map(n => at(n)),
      {
        topics: { in: { partitions: 2 } },
        source: SERVICE,
        sources: { extra: { topicPattern: `${extra}-.*`, steps: [{ name: 'even', filter: 'value.n % 2 === 0' }] } },
        sinks: { raw: { topic: raw } },
        steps: [
          { name: 'copy', branch: [{ to: 'raw' }] },
          { name: 'checked', filter: 'value.n !== 3 || reject("no")' },
          { merge: 'extra' },
        ],
      },
    )
    const service = job.start()
    await service.until(async () => (await job.results()).length === 11)
    await client.send(await client.create(`${extra}-2`), [at(20)])
    await service.until(async () => (await job.results()).length === 12)
    await service.until(async () => (await service.metric('millrace_records_out_total')) === 21)
    expect([(await client.values(raw)).map(value => value.n).sort(), await job.failures()]).toEqual([
      [0, 1, 2, 4, 5, 6, 7, 8, 9],
      [[expect.any(Number), 'rejected']],
    ])
    const series = [
      ['source_records_total', 'source="extra"'],
      ['step_inputs_total', 'step="merge"'],
      ['step_records_total', 'step="to",outcome="withdrawn"'],
      ['graph_edges', 'to="merge"'],
    ]
    expect(await Promise.all(series.map(([name, label]) => service.metric(`millrace_${name}`, label)))).toEqual([
      5, 12, 1, 2,
    ])
    expect(JSON.parse((await service.get('/status.json')).text)).toMatchObject({
      steps: [
        { name: 'copy', branch: { toSinks: true, steps: [{ account: { in: 10, out: 9, withdrawn: 1 } }] } },
        { name: 'checked' },
        { with: 'extra' },
      ],
      sources: [{ count: 10 }, { count: 5, readers: ['merge'], steps: [{ name: 'even' }] }],
    })
  })

  test.each([
    ['the source’s stage', []],
    ['a later stage', [{ name: 'moved', repartition: 'value.k' }]],
  ])('replays a record that one branch of %s has set aside into that branch alone', async (_, first) => {
    const { client } = shared
    const raw = await client.create(uniqueName())
    const steps = by => [
      ...first,
      { branch: [{ to: 'raw' }] },
      { branch: [counting('counts', '1h'), { filter: 'false' }] },
      { name: 'keyed', repartition: by },
    ]
    const job = await TopicJob.create(client, [at(1, { id: 1 }), at(2)], {
      sinks: { raw: { topic: raw } },
      steps: steps('value.id'),
    })
    await job.execute()
    const [letter, ...more] = await client.read(job.dead)
    expect([letter.header('error.step'), letter.header('version'), letter.header('source.offset'), more]).toEqual([
      'keyed',
      '3',
      '1',
      [],
    ])
    job.change({ steps: steps('value.id ?? 0') })
    await job.run('dlq', 'replay', 'pipeline.yaml')
    const [, replayed] = await client.read(job.out)
    expect([
      String(replayed.key),
      JSON.parse(replayed.value),
      replayed.timestamp,
      replayed.headers.map(String),
    ]).toEqual(['0', { n: 2, k: 'a' }, start + 2000, ['own,yes']])
    expect([(await client.read(raw)).length, (await client.read(job.dead)).length]).toEqual([2, 1])
  })
})
