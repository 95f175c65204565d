import { randomBytes } from 'node:crypto'
import { createRequire } from 'node:module'
import { describe, expect, test } from 'vitest'
import { systemClock } from '../../src/common/time/clock.js'
import { fastClock } from '../support/clock.js'
import { each, fileJob, jsonLines, numbered, range } from '../support/millrace.js'
import { asRecords, noBroker, SERVICE, sharedBroker, TopicJob } from '../support/topic-job.js'

describe.skipIf(noBroker)('records on topics', () => {
  const shared = sharedBroker()
  const create = (records, settings) => TopicJob.create(shared.client, records, settings)
  async function run(records, settings, options = {}) {
    const job = await create(records, settings)
    await job.execute(options)
    return job
  }

  test('keep their key, headers and timestamp, and a dead letter keeps its bytes', async () => {
    const record = {
      key: Buffer.of(0, 0, 0, 0),
      headers: [
        ['a', '1'],
        ['none', null],
        ['constructor', Buffer.of(255)],
        ['a', '2'],
        ['millrace.pipeline', 'older'],
      ],
      timestamp: Date.now() - 1000,
    }
    const job = await run(
      [
        { ...record, value: '{"n":1}' },
        { ...record, value: '{"n":2}' },
      ],
      {
        steps: [each('if (v.n === 2) { record.key.fill(9); record.headers[0].value.fill(9); throw new Error("two") }')],
      },
    )
    const [[input], [output], [letter]] = [
      await job.client.read(job.in),
      await job.client.read(job.out),
      await job.client.read(job.dead),
    ]
    expect([output.key, output.headers, output.timestamp]).toEqual([input.key, input.headers, input.timestamp])
    expect([letter.key, String(letter.value), letter.headers.slice(0, 4)]).toEqual([
      input.key,
      '{"n":2}',
      input.headers.slice(0, 4),
    ])
    const names = [
      'error.code',
      'error.reason',
      'error.step',
      'source.topic',
      'source.partition',
      'source.offset',
      'source.timestamp',
      'pipeline',
    ]
    expect(names.map(letter.header)).toEqual([
      'transform_threw',
      'two',
      'step',
      job.in,
      '0',
      '1',
      String(record.timestamp),
      job.name,
    ])
  })

  test('are partitioned as Java’s producer does it, and keyless ones stay together', async () => {
    const keyed = range(300).map(n => ({
      key: Buffer.from(range(n % 23).map(at => (n * 31 + at * 97) % 256)),
      value: { n },
    }))
    const job = await run([...keyed, ...asRecords(numbered(50, 300))], { topics: { out: { partitions: 7 } } })
    const expected = await job.client.send(await job.client.create(`${job.name}-java`, 7), keyed)
    const found = (await job.client.read(job.out))
      .map(({ partition, value }) => ({ partition, ...JSON.parse(value) }))
      .sort((a, b) => a.n - b.n)
    expect(found.slice(0, 300).map(record => record.partition)).toEqual(expected)
    expect(new Set(found.slice(300).map(record => record.partition)).size).toBe(1)
  })

  test('that cost a worker harm no other partition that went to it at the same time', async () => {
    const records = numbered(36).map(value => ({ value, partition: value.n % 12 }))
    const job = await run(
      records,
      {
        topics: { in: { partitions: 12 } },
        steps: [each('if (v.n === 14) process.exit(7); while (v.n === 29); if (v.n === 10) throw new Error("ten")')],
        batch: { timeoutMs: 2000 },
      },
      { threads: true },
    )
    const byPartition = values => values.toSorted((a, b) => (a.n % 12) - (b.n % 12))
    expect(byPartition(await job.results())).toEqual(
      byPartition(numbered(36).filter(({ n }) => ![10, 14, 29].includes(n))),
    )
    const letters = await job.client.read(job.dead)
    expect(letters.map(letter => [JSON.parse(letter.value).n, letter.header('error.code')]).sort()).toEqual([
      [10, 'transform_threw'],
      [14, 'worker_crashed'],
      [29, 'transform_timeout'],
    ])
  })

  test('that grow greatly are all written, though their partitions went to a worker together', async () => {
    const records = numbered(24).map(value => ({ value, partition: value.n % 12 }))
    const job = await run(records, { topics: { in: { partitions: 12 } }, steps: [each('v.pad = "x".repeat(3e5)')] })
    expect((await job.results()).map(({ n }) => n).sort((a, b) => a - b)).toEqual(range(24))
  })

  test('go on after a step’s timer has blocked its worker between batches', async () => {
    const block = `context.logger.info('blocking')
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0)`
    const job = await create(asRecords(numbered(1)), {
      source: SERVICE,
      steps: [each(`if (v.n === 0) setTimeout(() => { ${block} }, 50)`)],
    })
    // The watchdog counts ticks, and this makes a minute of them pass in a few seconds.
    const clock = { ...systemClock, every: fastClock(25).every }
    const service = await job.embed({ threads: true, clock })
    await service.logs('blocking')
    await job.send(numbered(2, 1))
    await job.caughtUp(service, 3)
    expect([await job.results(), await job.failures()]).toEqual([numbered(3), []])
    expect(service.stderr).toContain('something that a step left running')
  })

  test.each(['gzip', 'snappy', 'lz4', 'zstd'])('go in and out compressed with %s', async codec => {
    // The topic takes the last record only if it really is compressed.
    const values = [...numbered(5000), { pad: 'x'.repeat(200_000) }]
    const job = await run(asRecords(values), {
      producer: { 'compression.type': codec },
      sink: { compression: codec },
      topics: { out: { 'max.message.bytes': 30_000 } },
    })
    // A few records make a small batch, which another thread compresses.
    await job.send(numbered(3))
    await job.execute()
    expect(await job.results()).toEqual([...values, ...numbered(3)])
  })

  test.each([
    ['stores it uncompressed', { 'compression.type': 'uncompressed' }, 'gzip', 'max.message.bytes'],
    ['has smaller segments', { 'max.message.bytes': 5_000_000, 'segment.bytes': 1_048_576 }, 'none', 'segment.bytes'],
  ])('are too large for a topic that %s', async (_, out, compression, setting) => {
    const job = await run(asRecords(numbered(2)), {
      steps: [each('if (v.n === 0) v.pad = "x".repeat(2e6)')],
      sink: { compression },
      topics: { out },
    })
    expect([await job.results(), await job.failures()]).toEqual([[{ n: 1 }], [[0, 'too_large']]])
    expect((await job.client.read(job.dead))[0].header('error.reason')).toContain(setting)
  })

  test('are not given up for a codec that cannot be loaded', async () => {
    const values = numbered(500)
    const job = await create(asRecords(values), { producer: { 'compression.type': 'lz4' } })
    job.write({
      'no-lz4.cjs': `require.cache[${JSON.stringify(createRequire(import.meta.url).resolve('lz4-napi'))}] = { loaded: true, get exports() { throw new Error('no binding') } }`,
    })
    const broken = await job.start(undefined, { NODE_OPTIONS: `--require ${job.path('no-lz4.cjs')}` }).done
    expect(broken).toMatchObject({ status: 1, stderr: expect.stringContaining('lz4-napi cannot be loaded') })
    await job.execute()
    expect([await job.results(), await job.failures()]).toEqual([values, []])
  })

  test.each([
    ['text', 'héllo', 'record.value += "!"', 'héllo!'],
    ['bytes', Buffer.of(0, 255), 'v[0] = 1', Buffer.of(1, 255)],
    ['csv', 'x,"y,z"', 'v.a += v.b', '"xy,z","y,z"'],
  ])('can be %s', async (format, value, body, expected) => {
    const job = await run([{ value }], { source: { format, csv: { columns: ['a', 'b'] } }, steps: [each(body)] })
    expect((await job.client.read(job.out))[0].value).toEqual(Buffer.from(expected))
  })

  test('can have JSON keys, which keep their spelling unless they change', async () => {
    const job = await run(
      ['{ "id": 1 }', '{ "id": 2 }', '{'].map(key => ({ key, value: {} })),
      { source: { keyFormat: 'json' }, steps: [each('if (record.key.id === 2) record.key.id++')] },
    )
    expect([(await job.client.read(job.out)).map(record => String(record.key)), await job.failures()]).toEqual([
      ['{ "id": 1 }', '{"id":3}'],
      [[2, 'decode_failed']],
    ])
  })

  test.each([
    [undefined, ['1', null, 'null', '2'], []],
    ['drop', ['1', 'null', '2'], []],
    ['transform', ['1', null, 'null', '2'], []],
    ['with several sinks', ['1', 'null', '2'], [[1, 'rejected']]],
  ])('tombstones: %s', async (tombstones, values, failures) => {
    const job = await create(
      ['1', null, 'null', '2'].map(value => ({ key: 'k', value })),
      { steps: [each('')] },
    )
    job.change(tombstones?.includes(' ') ? { sinks: { other: { topic: job.out } } } : { source: { tombstones } })
    await job.execute()
    expect([
      (await job.client.read(job.out)).map(record => record.value?.toString() ?? null),
      await job.failures(),
    ]).toEqual([values, failures])
  })

  test.each([
    ['reverses', 'export default rs => ({ results: rs.toReversed() })'],
    ['aggregates', 'export default chain().reduceByKey((_, record) => record.key, (a, b) => a + b)'],
  ])('keep their place beside a tombstone when a step %s them', async (_, code) => {
    const pairs = [
      ['a', '1'],
      ['a', null],
      ['b', '2'],
      ['a', '4'],
      ['b', null],
    ]
    const job = await run(
      pairs.map(([key, value]) => ({ key, value })),
      { steps: [{ code }] },
    )
    const found = await job.client.read(job.out)
    const valuesOf = key =>
      found.filter(record => String(record.key) === key).map(({ value }) => value && String(value))
    expect([valuesOf('a'), valuesOf('b'), await job.failures()]).toEqual([['1', null, '4'], ['2', null], []])
  })

  test('that the sink’s topic would refuse are dead letters, and wedge nothing', async () => {
    const records = [
      { value: 0 },
      { key: 'k', value: 1, timestamp: Date.now() - 7_200_000 },
      { key: 'k', value: 2 },
      { key: 'k', value: 3 },
    ]
    const strict = { 'message.timestamp.before.max.ms': 3_600_000, 'message.timestamp.after.max.ms': 3_600_000 }
    const job = await run(records, {
      steps: [each('if (v === 2) record.timestamp += 7_200_000')],
      topics: { out: { 'cleanup.policy': 'compact', ...strict }, dead: strict },
    })
    expect([await job.results(), await job.failures()]).toEqual([
      [3],
      range(3).map(offset => [offset, 'encode_failed']),
    ])
  })

  test('are split to a topic’s size limit, and a dead letter always fits', async () => {
    const huge = { key: randomBytes(3000), value: 'x' }
    const steps = [
      each('if (v.n === 5) v.pad = "x".repeat(3000); if (v.n === 6) throw new Error("long ".repeat(9000))'),
    ]
    const small = { 'max.message.bytes': 1500 }
    const job = await run([...asRecords([...numbered(500), { pad: 'y'.repeat(3000) }]), huge], {
      steps,
      topics: { out: small, dead: small },
    })
    expect(await job.failures()).toEqual([
      [5, 'too_large'],
      [6, 'transform_threw'],
      [500, 'too_large'],
      [501, 'decode_failed'],
    ])
    expect((await job.client.read(job.dead)).map(letter => letter.header('payload.omitted'))).toEqual([
      undefined,
      undefined,
      'true',
      'true',
    ])
    expect(await job.results()).toHaveLength(498)
  })

  test('in a batch that decompresses past the limit are dead letters, and the next goes on', async () => {
    const job = await create([])
    const producer = {
      'compression.type': 'zstd',
      'batch.size': 200_000_000,
      'buffer.memory': 400_000_000,
      'max.request.size': 200_000_000,
      'linger.ms': 60_000,
    }
    await job.client.send(job.in, [{ value: 'x'.repeat(1 << 20) }], producer, 130)
    await job.send([{ n: 1 }])
    await job.execute()
    const letters = await job.client.read(job.dead)
    expect([await job.results(), letters.length, letters[0].header('error.reason')]).toEqual([
      [{ n: 1 }],
      130,
      expect.stringContaining('128 MiB'),
    ])
  })

  test('a module that loses or changes keys is warned about, once', async () => {
    const steps = [
      each('record.key = "new"', 'one'),
      { name: 'two', code: 'export default rs => ({ results: rs.map(({ value }) => ({ value })) })' },
    ]
    const job = await create(
      range(5).map(value => ({ key: 'k', value })),
      { steps, batch: { maxRecords: 1 } },
    )
    expect((await job.execute()).stderr.match(/changes keys|results with no key/g)).toEqual([
      'changes keys',
      'results with no key',
    ])
  })

  test('go from files to topics, and from topics to files', async () => {
    const job = await create([], {
      sink: { topic: undefined, directory: 'out' },
      deadLetter: { topic: undefined, directory: 'dead' },
    })
    const feed = fileJob(
      { 'in/a.jsonl': `${jsonLines(numbered(3))}{\n` },
      {
        kafka: job.settings.kafka,
        sink: { directory: undefined, topic: job.in },
        deadLetter: { directory: undefined, topic: job.dead },
      },
    )
    for (const _ of range(2)) await feed.execute()
    await job.client.send(job.in, [{ key: 'k', value: Buffer.of(255), headers: [['h', 'v']] }])
    await job.execute()
    expect(
      (await job.client.read(job.dead)).map(letter => [letter.header('source.file'), letter.header('source.line')]),
    ).toEqual([['a.jsonl', '4']])
    expect([job.lines(), job.lines('dead')]).toMatchObject([
      numbered(3),
      [{ rawBase64: '/w==', key: 'k', headers: [{ key: 'h', value: 'v' }], source: { topic: job.in, partition: 0 } }],
    ])
  })
})
