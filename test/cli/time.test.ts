import { describe, expect, test } from 'vitest'
import { tryRecords } from '../../dist/testing.js'
import { randomFrom } from '../../scripts/trips.js'
import { fastClock } from '../support/clock.js'
import { planOf } from '../support/in-memory.js'
import { each, fileJob, filePipeline, jsonLines, range, SLOW } from '../support/millrace.js'
import { AGGREGATE, eventsFrom, inAnyOrder, START, windows } from '../support/time-model.js'

const at = (seconds, k = 'a', more = {}) => ({ time: START + seconds * 1000, k, ...more })
const counting = (settings = {}) => ({
  name: 'counts',
  window: { by: 'value.k', size: '10s', aggregate: { count: 'count' }, ...settings },
})
const timed = (steps, time = {}, more = {}) => ({
  steps,
  ...more,
  source: { time: { field: '/time', grace: '2s', ...time }, ...more.source },
})
const jobOf = (values, ...settings) => fileJob({ 'in/a.jsonl': jsonLines(values) }, timed(...settings))
const counts = values => values.map(({ key, start, count }) => `${key} ${(Date.parse(start) - START) / 1000} ${count}`)
const tried = (settings, records, more = {}) =>
  tryRecords({ pipeline: fileJob({}, settings).path('pipeline.yaml') }, { records, ...more })
const values = list => list.map(value => ({ value }))

describe('windows from a directory', () => {
  test('set a late record aside whole, and say what grace would have been enough', async () => {
    const job = jobOf([at(1), at(14), at(9), { k: 'a' }, at(15, null)], [counting()])
    const { stdout } = await job.execute()
    expect(counts(job.lines())).toEqual(['a 0 1', 'a 10 1'])
    expect(job.lines('dead')).toMatchObject([
      {
        code: 'late',
        step: 'counts',
        raw: JSON.stringify(at(9)),
        reason: expect.stringMatching(/late by 2.001s.*source.time.grace is 2s/),
      },
      { code: 'bad_time', reason: expect.stringContaining('source.time.field') },
      { code: 'rejected', reason: expect.stringContaining('null') },
    ])
    expect(stdout).toContain('A source.time.grace of 4.001s would have been enough.')
  })

  test('can drop late records, which are still counted', async () => {
    const job = jobOf([at(14), at(1)], [counting()], { late: 'drop' })
    expect([(await job.execute()).stdout, job.lines('dead')]).toEqual([
      expect.stringContaining('1 record came too late'),
      [],
    ])
  })

  test.each([
    ['close', ['a 0 1', 'a 10 1'], 1],
    ['keep', ['a 0 2'], 0],
  ])('with atEnd: %s, give each result once over two runs', async (atEnd, results, late) => {
    const job = jobOf([at(1)], [counting()], { atEnd })
    await job.execute()
    job.write({ 'in/b.jsonl': jsonLines([at(2), at(13)]) })
    await job.execute()
    expect([counts(job.lines()), job.lines('dead').length]).toEqual([results, late])
  })

  test('refuse a change that their state cannot survive, until a reset', async () => {
    const job = jobOf([at(1)], [counting()], { atEnd: 'keep' })
    await job.execute()
    for (const step of [counting({ size: '5s' }), { ...counting(), name: 'renamed' }]) {
      job.write({ 'pipeline.yaml': filePipeline(timed([step])) })
      await expect(job.execute()).rejects.toThrow(/"counts".*millrace reset/)
    }
    await job.run('reset', 'pipeline.yaml', '--to', 'earliest', '--yes')
    await job.execute()
    expect(counts(job.lines())).toEqual(['a 0 1'])
  })

  test('replay a result that failed, after the step that made it, and leave a record that is still late', async () => {
    const job = jobOf(
      [at(1), at(2, 'b'), at(30), at(3)],
      [counting(), each('if (v.key === "b") throw new Error("no")')],
    )
    await job.execute()
    expect(job.lines('dead').map(({ code, version }) => [code, version])).toEqual([
      ['late', 1],
      ['transform_threw', 2],
    ])
    job.write({ 'pipeline.yaml': filePipeline(timed([counting(), each('')])) })
    await job.run('dlq', 'replay', 'pipeline.yaml')
    expect(counts(job.lines())).toEqual(['a 0 1', 'a 30 1', 'b 0 1'])
    expect(JSON.parse((await job.run('dlq', 'list', 'pipeline.yaml', '--json')).stdout)).toMatchObject({
      code: 'late',
      attempts: 2,
      raw: JSON.stringify(at(3)),
    })
  })

  test('leave the dead letter of a timer as it is, if its step has gone', async () => {
    const code = `export default {
      transform: (_, { timers }) => ({ results: timers.set('a', 0) ?? [] }),
      onTimer() { throw new Error('no') },
    }`
    const job = jobOf([at(1)], [{ name: 'later', code, timers: 'event' }])
    await job.execute()
    job.write({ 'pipeline.yaml': filePipeline(timed([each('')])) })
    await job.run('dlq', 'replay', 'pipeline.yaml')
    const { code: left } = JSON.parse((await job.run('dlq', 'list', 'pipeline.yaml', '--json')).stdout)
    expect([job.lines(), left]).toEqual([[], 'transform_threw'])
  })

  test('wait when the directory is idle, and say so, unless time may advance', async () => {
    const start = whenIdle =>
      jobOf(
        [at(9.5)],
        [counting()],
        { grace: '0s', idleAfter: '300ms', whenIdle },
        { source: { watch: true, settleMs: 0 } },
      ).embed()
    const [waiting, advancing] = [await start('wait'), await start('advance')]
    await waiting.logs('set source.time.whenIdle to advance')
    await advancing.until(() => advancing.monitor.runTotals.totals.out === 1)
    expect(await waiting.monitor.metrics.text()).toMatch(
      new RegExp(
        `watermark_seconds\\{stage="counts".* ${START / 1000 + 9.5}\\n[\\s\\S]*state_entries\\{step="counts".* 1\\n`,
      ),
    )
  })

  test('lose and double nothing when the run is killed at random moments', SLOW, async () => {
    const random = randomFrom(3)
    const events = eventsFrom(random, 8000, 1)
    const pause = {
      code: 'export default async results => (await new Promise(done => setTimeout(done, 20)), { results })',
    }
    const job = jobOf(
      events,
      [pause, counting({ aggregate: AGGREGATE, size: '4s' }), pause],
      {},
      { batch: { maxRecords: 100 }, commitIntervalMs: 10 },
    )
    for (const _ of range(6)) {
      const run = job.start()
      await run.until(
        async () => !run.running || (await run.metric('millrace_transactions_total', 'committed')) > 3 + random() * 3,
      )
      await run.kill()
    }
    await job.run()
    expect(inAnyOrder(job.lines())).toEqual(inAnyOrder(windows(events, 4000, 4000, 2000).results))
  })
})

describe('in cases', () => {
  test('updates come before the final result, and all say which they are', async () => {
    const { results } = await tried(timed([counting({ emit: 'updates' })]), [
      { value: at(1) },
      { wait: '1s' },
      { value: at(2) },
      { watermark: START + 10_000 },
    ])
    expect(results.map(({ count, final }) => [count, final])).toEqual([
      [1, false],
      [2, false],
      [2, true],
    ])
  })

  test('an aggregate skips null, and rejects what it cannot add', async () => {
    const step = counting({
      aggregate: { sum: { sum: 'value.n' }, mean: { mean: 'value.n' }, none: { max: 'value.none' } },
    })
    const { results, rejected } = await tried(
      timed([step]),
      values([0.1, null, '7', 0.2].map(n => at(1, { id: 'x'.repeat(3000) }, { n }))),
    )
    expect(results).toMatchObject([{ key: { id: 'x'.repeat(3000) }, sum: 0.3, mean: 0.15, none: null }])
    expect(rejected).toMatchObject([{ record: 3, reason: expect.stringContaining('"sum" needs a number') }])
  })

  test('values, keys and headers cross a repartition unchanged', async () => {
    const steps = [
      each('Object.assign(v, { big: 5n, exact: new Decimal("1.50"), bytes: Buffer.of(200), far: Infinity })', 'make'),
      { name: 'once', dedupe: { by: 'value.k', within: '1s' } },
      each(
        'record.value = [typeof v.big, v.exact instanceof Decimal && String(v.exact), v.bytes[0], String(v.far), record.time - v.time, record.origin.line]',
        'see',
      ),
    ]
    const { records } = await tried(timed(steps), [{ key: 'own', headers: { h: 'v' }, value: at(1) }])
    expect(records).toEqual([
      { sink: 'default', key: 'own', headers: [['h', 'v']], value: ['bigint', '1.50', 200, 'Infinity', 0, 1] },
    ])
  })

  test('a timer fires once by the clock, can be moved or cleared, and is isolated if it throws', async () => {
    const code = `export default {
      transform(records, { timers, now }) {
        for (const { value } of records) value.after ? timers.set(value.k, now() + value.after * 1000) : timers.clear(value.k)
        return { results: records }
      },
      onTimer: timers => ({ results: timers.map(({ key }) => ({ value: { fired: key === 'bad' ? key.no.such : key } })) }),
    }`
    const input = values(
      [
        ['a', 60],
        ['a', 600],
        ['b', 60],
        ['c', 60],
        ['c', 0],
        ['bad', 60],
      ].map(([k, after]) => ({ k, after })),
    )
    const { results, rejected } = await tried({ steps: [{ name: 'later', code, timers: 'clock' }] }, [
      ...input,
      { wait: '2m' },
      { value: { k: 'mark' } },
      { wait: '1h' },
    ])
    expect(results.slice(6)).toEqual([{ fired: 'b' }, { k: 'mark' }, { fired: 'a' }])
    expect(rejected).toMatchObject([{ code: 'transform_threw', step: 'later' }])
  })

  test('the end of a run fires the timers that are set by then, and not those that they set', async () => {
    const code = `export default {
      transform: (records, { timers }) => (timers.set('beat', records[0].time + 1000), { results: [] }),
      onTimer: ([{ at }], { timers }) => (timers.set('beat', at + 1000), { results: [{ value: at }] }),
    }`
    const { results } = await tried(timed([{ name: 'beats', code, timers: 'event' }]), [
      { value: at(0) },
      { watermark: START + 2000 },
    ])
    expect(results).toEqual([1000, 2000, 3000].map(ms => START + ms))
  })

  test('a table forgets an entry after its ttl, and lists a range in order', async () => {
    const steps = [
      each(
        'const t = context.table("t"); if (v.k) t.put(v.k, 1); record.value = [...t.range("b", "d")].map(([key]) => key).join("")',
      ),
    ]
    const put = keys => values([...keys].map(k => ({ k })))
    const { results, tables } = await tried({ steps, tables: { t: { ttl: '1m' } } }, [
      ...put('cabd'),
      { wait: '40s' },
      ...put('c'),
      { wait: '40s' },
      { value: {} },
    ])
    expect([results, tables]).toEqual([['c', 'c', 'bc', 'bc', 'bc', 'c'], { t: { c: 1 } }])
  })
})

describe.each([1, 1000])('in batches of %d', maxRecords => {
  const batch = { maxRecords }

  test('a timer that clears or precedes another takes effect in its turn', async () => {
    const code = `export default {
      transform(records, { timers }) { for (const { value, time } of records) timers.set(value.k, time); return { results: [] } },
      onTimer([{ key, at }], { timers }) {
        if (key === 'a') { timers.clear('b'); timers.set('soon', at + 1) }
        return { results: [{ value: key }] }
      },
    }`
    const { results } = await tried(timed([{ name: 't', code, timers: 'event' }], {}, { batch }), [
      ...values([at(1), at(2, 'b'), at(3, 'c')]),
      { watermark: START + 9000 },
    ])
    expect(results).toEqual(['a', 'soon', 'c'])
  })

  test('a timer that fails is one dead letter, and changes no other’s turn', async () => {
    const code = `export default {
      transform(records, { timers }) { for (const { value, time } of records) timers.set(value.k, time); return { results: [] } },
      onTimer(due, { timers }) {
        for (const { key, at } of due) {
          if (key === 'a') timers.set('soon', at + 1)
          if (key === 'd') timers.set('never', at - 1)
          if (key === 'b' || key === 'd') throw new Error('no')
        }
        return { results: due.map(({ key }) => ({ value: key })) }
      },
    }`
    const run = (...records) =>
      tried(timed([{ name: 't', code, timers: 'event' }], { grace: '1m' }, { batch }), [
        ...values(records),
        { watermark: START + 9000 },
      ])
    expect((await run(at(1), at(1, 'b'), at(3, 'c'))).results).toEqual(['a', 'soon', 'c'])
    expect((await run(at(1, 'b'), at(2, 'd'))).rejected).toHaveLength(2)
  })

  test('results with no origin have their own input’s time', async () => {
    const steps = [
      { code: 'export default records => ({ results: records.map(({ value }) => ({ value })) })' },
      counting(),
    ]
    expect(counts((await tried(timed(steps, {}, { batch }), values([at(1), at(2), at(11)]))).results)).toEqual([
      'a 0 2',
      'a 10 1',
    ])
  })

  test('a tombstone does not overtake the value that it deletes', async () => {
    const settings = timed(
      [{ name: 'once', dedupe: { by: 'key', within: '1s' } }],
      {},
      { batch, source: { tombstones: 'pass' } },
    )
    expect(
      (
        await tried(settings, [
          { key: 'a', value: at(1) },
          { key: 'a', value: null },
        ])
      ).results,
    ).toEqual([at(1), null])
  })
})

test('a window of windows gives no result twice over two runs', async () => {
  const job = jobOf(
    [at(110)],
    [counting({ size: '60s', every: '10s' }), { ...counting({ by: 'value.key', size: '120s' }), name: 'next' }],
  )
  await job.execute()
  job.write({ 'in/b.jsonl': jsonLines([at(185)]) })
  await job.execute()
  expect(counts(job.lines())).toEqual(['a 0 1', 'a 120 5'])
})

test('retry keeps each key’s order, lets other keys go on, and spends no try on an outage', async () => {
  const body = `const tries = (globalThis.tries ??= {}); tries[v.n] = (tries[v.n] ?? 0) + 1
    if (v.n === 0 && tries[0] < 9) throw Object.assign(new Error(), { retryable: true })
    if (v.n === 3) throw new Error('never'); if (v.n === 6) reject('no')`
  const steps = [
    { name: 'by-key', repartition: 'value.k' },
    { ...each(body, 'flaky'), retry: { after: ['10s', '20s'] } },
  ]
  const job = fileJob(
    { 'in/a.jsonl': jsonLines([...'abacbcd'].map((k, n) => ({ k, n }))) },
    { steps, batch: { timeoutMs: 1e8 } },
  )
  await job.execute({ clock: fastClock(100) })
  expect(job.lines().map(({ n }) => n)).toEqual([1, 4, 5, 0, 2])
  expect(job.lines('dead').map(({ raw, code, source }) => [raw, code, source.line])).toEqual([
    ['{"k":"d","n":6}', 'rejected', 7],
    ['{"k":"c","n":3}', 'transform_threw', 4],
  ])
})

test('retry cannot be taken from a step with timers while it has parked records', async () => {
  const code = 'export default { transform() { throw new Error("no") }, onTimer: () => ({ results: [] }) }'
  const step = { name: 'call', code, timers: 'clock' }
  const job = fileJob(
    { 'in/a.jsonl': jsonLines([{ k: 'a' }]) },
    { steps: [{ ...step, retry: { after: ['1h'] } }], source: { watch: true, settleMs: 0 } },
  )
  const run = job.start()
  await run.logs('is parking records')
  await run.kill('SIGTERM')
  job.write({ 'pipeline.yaml': filePipeline({ steps: [step] }) })
  await expect(job.execute()).rejects.toThrow('has no retry now, but it still has parked records')
})

test('two directories can be joined, and a null key matches nothing', async () => {
  const job = fileJob(
    {
      'in/a.jsonl': jsonLines([at(0), at(1, null), at(50, 'b')]),
      'other/a.csv': `k,time\na,${START + 5000}\nb,${START + 5000}\n`,
    },
    timed(
      [{ name: 'pairs', join: { with: 'other', by: 'value.k', within: '5s', type: 'outer' } }],
      {},
      { sources: { other: { directory: 'other', format: 'csv', time: { field: '/time' } } } },
    ),
  )
  await job.execute()
  expect(
    job
      .lines()
      .map(({ left, right }) => `${left?.k} ${right?.k}`)
      .sort(),
  ).toEqual(['a a', 'b undefined', 'null undefined', 'undefined b'])
})

test.each([
  [timed([counting({ size: '10 parsecs' })]), /window.size: expected a duration/],
  [timed([counting({ size: 10 })]), /window.size: expected a duration/],
  [timed([counting({ gap: '1s' })]), /window.gap: give only one/],
  [timed([counting({ every: '1m' })]), /window.every: must be at most/],
  [timed([counting({ zone: 'Mars/Olympus', size: '1d' })]), /window.zone: expected the name of a time zone/],
  [timed([counting({ size: undefined, gap: '1s', emit: 'updates' })]), /window.emit: sessions/],
  [timed([counting({ aggregate: { n: { total: 'value.n' } } })]), /aggregate.n.total: unknown key/],
  [timed([counting({ emit: 'updates' }), { ...counting(), name: 'next' }]), /steps\[1\]: would count each update/],
  [timed([{ window: counting().window }]), /needs a "name"/],
  [timed([{ route: [{ steps: [counting()] }] }]), /cannot stand in a route/],
  [{ steps: [counting()] }, /source.time.field must name/],
  [timed([{ name: 'j', join: { with: 'absent', by: 'value.k', within: '1s' } }]), /no "absent" under sources/],
  [
    timed([each('context.table("t")', 'a'), counting(), each('context.table("t")', 'b')], {}, { tables: { t: null } }),
    /tables.t: a table belongs to one stage/,
  ],
])('a bad setting is refused with its line: %#', async (settings, message) => {
  await expect(planOf(settings)).rejects.toThrow(new RegExp(`pipeline.yaml:\\d+:\\d+.*${message.source}`))
})
