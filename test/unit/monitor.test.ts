import { pino } from 'pino'
import { expect, test } from 'vitest'
import { Outage } from '../../src/model/errors.js'
import { emptyPiece } from '../../src/model/piece.js'
import { Backoff } from '../../src/model/waiting.js'
import { Monitor } from '../../src/observability/monitor.js'
import { planOf } from '../support/in-memory.js'

async function watch(settings = {}) {
  const lines = []
  const logger = pino({}, { write: line => lines.push(JSON.parse(line)) })
  const monitor = new Monitor(await planOf({ source: { watch: true }, ...settings }), logger)
  monitor.inSession(true)
  return { monitor, lines }
}

const pieceWith = tally => ({ ...emptyPiece(1), tally: { ...emptyPiece(1).tally, ...tally } })
const lane = partition => ({ id: `in-${partition}`, topic: 'in', partition })

test('a partition with lag and no progress fails readiness and is logged, unless it is held on purpose', async () => {
  const { monitor, lines } = await watch()
  monitor.lag(lane(0), 5)
  monitor.lag(lane(1), 5, true)
  monitor.lag(lane(2), 0)
  monitor.review(performance.now() + 30_000)
  expect(monitor.unreadiness).toEqual([])
  monitor.review(performance.now() + 41_000)
  expect(monitor.unreadiness).toEqual(['no progress: input is waiting on in-0, but none has committed for 40 s'])
  expect(lines).toMatchObject([{ subject: 'no progress' }])
  monitor.progressed(['in-0'])
  monitor.review()
  expect(monitor.unreadiness).toEqual([])
})

test('a service logs the first dead letter of a kind at once, and then a count', async () => {
  const { monitor, lines } = await watch()
  const letters = (code, count, first) =>
    monitor.committed([pieceWith({ deadLetters: [{ step: 's', code, count, first }] })])
  letters('rejected', 1, 'in-0@1')
  letters('rejected', 2, 'in-0@5')
  letters('transform_threw', 1, 'in-0@7')
  letters('rejected', 3, 'in-0@9')
  expect(lines).toHaveLength(2)
  monitor.review(performance.now() + 61_000)
  expect(lines.map(({ code, count, first }) => [code, count, first])).toEqual([
    ['rejected', 1, 'in-0@1'],
    ['transform_threw', 1, 'in-0@7'],
    ['rejected', 5, 'in-0@5'],
  ])
})

test('a metric may have any valid name, and no series is served twice', async () => {
  const { monitor, lines } = await watch()
  const kinds = { constructor: 'counter', toString: 'gauge', size: 'histogram', size_count: 'counter' }
  monitor.committed([
    pieceWith({ metrics: new Map(Object.entries(kinds).map(([name, kind]) => [name, { kind, values: [3] }])) }),
  ])
  const samples = (await monitor.metrics.text())
    .split('\n')
    .filter(line => /^(constructor|toString|size_count)\{/.test(line))
  expect(samples.map(line => line.replace(/\{.*\}/, ''))).toEqual(['constructor 3', 'toString 3', 'size_count 1'])
  expect(lines[0].msg).toContain('"size_count" is not served')
})

test.each([
  [0, 75, 100],
  [-5, 75, 100],
  [1, 75, 100],
  [Number.NaN, 75, 100],
  [2500, 2500, 2500],
  [2 ** 40, 3_600_000, 3_600_000],
])('a retryAfterMs of %d leads to a pause of %d to %d ms', (given, least, most) => {
  const pauseMs = new Backoff(100).nextMs(new Outage('', given).retryAfterMs)
  expect(pauseMs).toBeGreaterThanOrEqual(least)
  expect(pauseMs).toBeLessThanOrEqual(most)
})
