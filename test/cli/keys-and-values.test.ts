import { describe, expect, test } from 'vitest'
import { tryRecords } from '../../dist/testing.js'
import { withRange } from '../../src/config/plan/backfill.js'
import { warningsOf } from '../../src/config/plan/warnings.js'
import { planOf } from '../support/in-memory.js'
import { each, fileJob, jsonLines } from '../support/millrace.js'
import { START } from '../support/time-model.js'

const time = { field: '/time' }
const timed = values => jsonLines(values.map((value, index) => ({ time: START + index, ...value })))
const counting = (by, more = { aggregate: { count: 'count' } }) => ({
  name: 'counts',
  window: { by, size: '1m', ...more },
})
const once = by => ({ name: 'once', dedupe: { by, within: '1m' } })
const ON_TOPICS = {
  source: { directory: undefined, topics: ['in'] },
  sink: { directory: undefined, topic: 'out' },
  deadLetter: { directory: undefined, topic: 'dead' },
}

async function run(values, steps, settings = {}, files = {}) {
  const job = fileJob({ 'in/a.jsonl': timed(values), ...files }, { steps, source: { time }, ...settings })
  const { stderr } = await job.execute()
  const warnings = stderr.split('\n').flatMap(line => (line.includes('"level":40') ? JSON.parse(line).msg : []))
  return { out: job.lines(), dead: job.lines('dead').map(letter => letter.reason), warnings }
}

describe('a key', () => {
  test.each(['[value.a, value.b]', '{ a: value.a, b: value.b }', "value.a + '-' + value.b", '`${value.a}:${value.b}`'])(
    '%s is missing if all its fields are, and gets a warning if one is',
    async by => {
      const { out, dead, warnings } = await run([{ n: 0 }, { n: 1 }, { n: 2, a: 1 }, { n: 3, a: 1, b: 2 }], [once(by)])
      expect([out.map(value => value.n), dead]).toEqual([
        [2, 3],
        [0, 1].map(() => expect.stringContaining('null or missing')),
      ])
      expect(warnings).toContainEqual(expect.stringContaining('a part of the key of the step "once" is missing (/b)'))
    },
  )

  test.each([
    ['[value.a ?? null, value.b ?? null]', {}],
    ['value.a ?? value.b', { b: 1 }],
    ["value.a ?? 'undefined'", {}],
    ['value.a', { a: 'undefined' }],
    ['[value.a, value.b]', { a: null, b: null }],
  ])('%s is not taken for missing in %j', async (by, value) => {
    expect(await run([value], [counting(by)])).toMatchObject({ out: [{ count: 1 }], dead: [], warnings: [] })
  })

  test('that is a number in some records and text in others gets a warning', async () => {
    const { out, warnings } = await run([{ k: 7 }, { k: '7' }], [counting('value.k')])
    expect([out.length, warnings]).toEqual([2, [expect.stringContaining('7 is never the same key as "7"')]])
  })

  test.each([
    ['value.k', 'number on the left, and text on the right'],
    ['[value.k, 1]', '[number,number] on the left, and [text,number] on the right'],
    ['String(value.k)', undefined],
  ])(
    '%s, which is a number on one side of a join and text on the other, gets a warning unless it is converted',
    async (by, types) => {
      const steps = [{ name: 'pairs', join: { with: 'other', by, within: '1m' } }]
      const sources = { other: { directory: 'other', time } }
      const { out, warnings } = await run([{ k: 7 }], steps, { sources }, { 'other/a.jsonl': timed([{ k: '7' }]) })
      expect([out.length, warnings]).toEqual(types ? [0, [expect.stringContaining(types)]] : [1, []])
    },
  )

  test.each([
    ['000000000102', 'set keyFormat on their source'],
    ['ff00', 'key.toString("hex")'],
  ])('of the bytes %s gets a warning', async (hex, advice) => {
    const { warnings } = await run([{}], [counting(`Buffer.from('${hex}', 'hex')`)])
    expect(warnings).toEqual([expect.stringContaining(advice)])
  })

  test('of a timer may be any bytes, and comes back as it was set', async () => {
    const code = `export default {
      transform(records, { timers }) {
        for (const { value, time } of records) timers.set(Buffer.from(value.hex, 'hex'), time)
        return { results: [] }
      },
      onTimer: timers => ({ results: timers.map(({ key }) => ({ value: Buffer.from(key).toString('hex') })) }),
    }`
    const keys = ['fe', 'ff', '61']
    expect(
      (
        await run(
          keys.map(hex => ({ hex })),
          [{ name: 'later', code, timers: 'event' }],
        )
      ).out,
    ).toEqual(keys)
  })
})

describe('a delete that a step has made', () => {
  const row = { id: 1, version: 1 }
  const records = [
    { key: '1', value: { op: 'c', after: row } },
    { key: '1', value: { op: 'd', before: row } },
  ]
  async function tried(step, tombstones) {
    const settings = {
      ...ON_TOPICS,
      source: { ...ON_TOPICS.source, tombstones },
      steps: [{ transformer: 'debezium-unwrap' }, step],
    }
    const { results, rejected } = await tryRecords(
      { pipeline: fileJob({}, settings).path('pipeline.yaml') },
      { records },
    )
    return [results, rejected.map(({ code, reason }) => `${code}: ${reason}`)]
  }

  test.each([
    ['pass', [row, null], []],
    ['drop', [row], []],
    [undefined, [row], [expect.stringMatching(/^rejected: it is a delete.*Set source.tombstones to pass or drop/)]],
    ['transform', [row], [expect.stringMatching(/^rejected: it is a delete.*no value/)]],
  ])('follows source.tombstones: %s at a grouping step', async (tombstones, ...outcome) => {
    expect(await tried(once('[value.id, value.version]'), tombstones)).toEqual(outcome)
  })

  test('is not dropped as a repeat of its row, nor counted in a window', async () => {
    expect(await tried(once('key'), 'pass')).toEqual([[row, null], []])
    expect((await tried(counting('key'), 'drop'))[0]).toMatchObject([{ count: 1 }])
  })

  test('goes through a repartition by its key with no setting', async () => {
    expect(await tried({ name: 'moved', repartition: 'key' })).toEqual([[row, null], []])
  })
})

test('a record that fails in a reducer is counted in once', async () => {
  const files = {
    'in/a.jsonl': timed([{}]),
    'total.js': 'export default { initial: () => 0, add() { throw new Error("no") } }',
  }
  const job = fileJob(files, { steps: [counting(undefined, { reducer: './total.js' })], source: { time } })
  expect((await job.run('run', 'pipeline.yaml')).stdout).toMatch(/counts +1 +0 +0 +0 +1/)
})

describe('a reducer’s total', () => {
  const reducing = (reducer, maxRecords) =>
    run(
      [{ n: 1 }, { n: 2 }],
      [counting(undefined, { reducer: './total.js' })],
      { batch: { maxRecords } },
      {
        'total.js': `class Stats { n = 0; get twice() { return 2 * this.n } }; class Data { n = 0 }; export default ${reducer}`,
      },
    )

  test('that starts as a class with methods is refused at the start', async () => {
    await expect(reducing('{ initial: () => new Stats(), add: total => total }', 1)).rejects.toThrow(
      /class Stats.*plain objects/,
    )
  })

  test.each([1, 500])('that comes to hold one is refused in batches of %i', async maxRecords => {
    const { out, dead } = await reducing(
      '{ initial: () => [], add: total => [...total, { stats: new Stats() }] }',
      maxRecords,
    )
    expect([out, dead]).toEqual([[], [1, 2].map(() => expect.stringContaining('class Stats'))])
  })

  test('may be a class that has only data', async () => {
    const { out } = await reducing(
      '{ initial: () => new Data(), add: (total, { n }) => Object.assign(total, { n: total.n + n }) }',
      1,
    )
    expect(out).toMatchObject([{ value: { n: 3 } }])
  })
})

describe('a table', () => {
  const tabled = (values, body) => run(values, [each(body)], { tables: { t: null } })

  test('adds numbers as the decimals that they print as', async () => {
    const { out } = await tabled(
      [0.1, 0.2, 1 / 3, -1e-7].map(by => ({ by })),
      "v.sum = context.table('t').increment('k', v.by)",
    )
    expect(out.map(value => value.sum)).toEqual([0.1, 0.3, 0.6333333333333333, 0.6333332333333332])
  })

  test.each([
    ["{ price: new Decimal('1.50') }", 'a Decimal, which comes back as a number'],
    ['[5n]', 'a bigint, which comes back as a number'],
    ['new Date(0)', 'a Date, which comes back as text'],
    ["Buffer.from('a')", 'bytes, which come back as base64 text'],
    ['new URLSearchParams()', 'the class URLSearchParams'],
    ["{ big: 2n ** 70n, exact: new Decimal('0.12345678901234567890'), list: [null], gone: undefined }", undefined],
  ])('warns if %s would not come back as it went in', async (value, warning) => {
    const { warnings } = await tabled([{}, {}], `context.table('t').put('k', ${value})`)
    expect(warnings).toEqual(warning ? [expect.stringContaining(warning)] : [])
  })
})

test('the advice for numbers in text does not make 0 of what is missing', async () => {
  const values = [{ x: '20.5' }, { x: null }, { x: '' }, { x: 0 }]
  const lowest = of => [counting(undefined, { aggregate: { mean: { mean: of } } })]
  const [, advice] = /make 0: (.*)\.$/.exec((await run(values, lowest('value.x'))).dead[0])
  expect((await run(values, lowest(advice))).out).toMatchObject([{ mean: 10.25 }])
})

describe('a pipeline gets a warning at the start if', () => {
  test('it is a backfill whose windows go by a field', async () => {
    const plan = await planOf({ ...ON_TOPICS, source: { ...ON_TOPICS.source, time }, steps: [counting()] })
    const backfill = withRange(plan, { from: '2024-01-01T00:00:00Z', to: '2024-01-02T00:00:00Z' })
    expect([plan, backfill].map(warningsOf)).toEqual([
      [],
      [expect.stringMatching(/Kafka timestamps.*source.time.field/)],
    ])
  })

  test('its end would close the windows that its clock timers are for', async () => {
    const steps = [{ name: 'later', code: 'export default {}', timers: 'clock' }, counting()]
    const plans = await Promise.all(
      ['keep', 'close'].map(atEnd => planOf({ steps, source: { time: { ...time, atEnd } } })),
    )
    expect(plans.map(warningsOf)).toEqual([[], [expect.stringMatching(/clock timer.*"later".*late.*"counts"/)]])
  })

  test('its sink would take the schema of the source’s keys for a window’s', async () => {
    const warnings = async sink => {
      const source = { ...ON_TOPICS.source, keyFormat: 'avro' }
      const schemaRegistry = { url: 'http://localhost' }
      return warningsOf(
        await planOf({
          ...ON_TOPICS,
          source,
          schemaRegistry,
          sink: { ...ON_TOPICS.sink, ...sink },
          steps: [counting('key')],
        }),
      )
    }
    expect([await warnings({}), await warnings({ keyFormat: 'json' })]).toEqual([
      [expect.stringContaining('keySchema')],
      [],
    ])
  })
})

test('validate compares numbers by all their digits', async () => {
  const properties =
    '{ cents: { multipleOf: 0.01 }, ids: { uniqueItems: true }, id: { maximum: 9223372036854775807, type: integer } }'
  const good = '{"cents":19.99,"ids":[9007199254740992,9007199254740993],"id":9223372036854775807}\n'
  const job = fileJob({
    'in/a.jsonl': `${good}{"id":9223372036854775808}\n{"id":9007199254740993.5}\n`,
    'pipeline.yaml': `name: test
source: { directory: in }
sink: { directory: out }
deadLetter: { directory: dead }
steps: [{ transformer: validate, params: { schema: { properties: ${properties} } } }]`,
  })
  await job.execute()
  expect([job.text('out'), job.lines('dead').length]).toEqual([good, 2])
})
