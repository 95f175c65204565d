import { expect, test } from 'vitest'
import { randomFrom } from '../../scripts/trips.js'
import { planOf } from '../support/in-memory.js'
import { each, range } from '../support/millrace.js'
import { SEED } from '../support/seed.js'
import { SimulatedGroup } from '../support/simulated-group.js'
import { AGGREGATE, eventsFrom, inAnyOrder, join, sessions, windows } from '../support/time-model.js'

const ROUNDS = Math.ceil(Number(process.env.RUNS ?? 300) / 300)
const GRACE_MS = 1500
const window = settings => ({ name: 'totals', window: { by: 'value.k', aggregate: AGGREGATE, ...settings } })
const joined = type => ({ name: 'pairs', join: { with: 'other', by: 'value.k', within: '700ms', type } })
const moved = { name: 'moved', repartition: 'value.id % 4' }

/** Each of a few records fails the first time that this process sees it. */
const flaky = {
  ...each(
    'const seen = (globalThis[context.pipeline.name] ??= new Set()); if (v.id % 9 === 0 && !seen.has(v.id) && seen.add(v.id)) throw new Error("not yet")',
    'flaky',
  ),
  retry: { after: ['200ms'], maxParked: 3 },
}

const echoes = {
  name: 'echoes',
  timers: 'event',
  code: `export default {
    transform(records, context) {
      for (const { value, time } of records) context.timers.set(String(value.id), time + 3000)
      return { results: [] }
    },
    onTimer: timers => ({ results: timers.map(({ key, at }) => ({ value: { id: Number(key), k: 'all', n: 1, at } })) }),
  }`,
}

const SCENARIOS = {
  'tumbling windows': [[window({ size: '2s' })], events => windows(events, 2000, 2000, GRACE_MS)],
  'hopping windows after a repartition': [
    [moved, window({ size: '3s', every: '2s' })],
    events => windows(events, 3000, 2000, GRACE_MS),
  ],
  sessions: [[window({ gap: '500ms' })], events => sessions(events, 500, GRACE_MS)],
  'parked records, before a window': [[flaky, window({ size: '1s' })], events => windows(events, 1000, 1000, GRACE_MS)],
  'parked records, between a repartition and sessions': [
    [moved, flaky, window({ gap: '300ms' })],
    events => sessions(events, 300, GRACE_MS),
  ],
  'a window of sessions': [
    [window({ gap: '400ms' }), { name: 'all', window: { size: '5s', aggregate: { records: { sum: 'value.count' } } } }],
    events => {
      const { results, late } = sessions(events, 400, GRACE_MS)
      const asEvents = results.map(({ end, count }) => ({ k: null, n: count * 10, time: Date.parse(end) }))
      const totals = windows(asEvents, 5000, 5000, Number.POSITIVE_INFINITY).results
      return { results: totals.map(({ start, end, sum }) => ({ key: null, start, end, records: sum })), late }
    },
  ],
  'repeats of each record': [
    [
      { code: 'export default chain().flatMap(v => [v, v])' },
      { name: 'once', dedupe: { by: 'value.id', within: '10s' } },
    ],
    events => ({ results: events, late: [] }),
  ],
  'timers, before a window': [
    [moved, echoes, { name: 'totals', window: { size: '1s', aggregate: { count: 'count' } } }],
    events => {
      const fired = events.map(({ time }) => ({ k: null, time: time + 3000 }))
      return {
        results: windows(fired, 1000, 1000, Number.POSITIVE_INFINITY).results.map(({ start, end, count }) => ({
          key: null,
          start,
          end,
          count,
        })),
        late: [],
      }
    },
  ],
  ...Object.fromEntries(
    ['inner', 'left', 'outer'].map(type => [
      `a join of the type ${type}`,
      [[joined(type)], (left, right) => join(left, right, 700, type, GRACE_MS)],
    ]),
  ),
}

test.each(Object.keys(SCENARIOS))(
  '%s: any batch size, skew, crash or rebalance gives the model’s results',
  async name => {
    const [steps, model] = SCENARIOS[name]
    for (const round of range(ROUNDS)) {
      const random = randomFrom(SEED * 1000 + round * 31 + name.length)
      const partitions = 1 + Math.floor(random() * 4)
      const [left, right] = [0, 1000].map(firstId => eventsFrom(random, 150, partitions, firstId))
      const time = { grace: `${GRACE_MS}ms` }
      const plan = await planOf({
        name: `run-${round}-${name.length}`,
        source: { directory: undefined, topics: ['in'], time },
        sources: steps[0].join ? { other: { topics: ['other'], time } } : {},
        steps,
        sink: { directory: undefined, topic: 'out' },
        deadLetter: { directory: undefined, topic: 'dead' },
        batch: { maxRecords: 1 + Math.floor(random() ** 2 * 20), timeoutMs: 1e8 },
        workers: 1 + Math.floor(random() * 2),
        commitIntervalMs: 0,
      })
      const group = new SimulatedGroup(plan, random, partitions, { in: left, other: right })
      await group.run()
      const { results, late } = model(left, right)
      const valuesOf = topic =>
        group
          .read(topic)
          .map(record => record.value)
          .sort()
      expect(valuesOf('dead'), `round ${round}`).toEqual(inAnyOrder(late))
      expect(valuesOf('out'), `round ${round}`).toEqual(inAnyOrder(results))
      // Only what the watermarks need is left: the reports, and which generation of timers is in use.
      for (const { topic } of plan.stages.flatMap(stage => stage.tables).filter(table => table.step !== 'once')) {
        const latest = new Map(group.read(topic).map(({ partition, key, value }) => [`${key} ${partition}`, value]))
        expect([...latest].filter(([key, value]) => value !== null && !/^[!g] /.test(key))).toEqual([])
      }
    }
  },
)
