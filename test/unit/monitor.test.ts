import { pino } from 'pino'
import { expect, onTestFinished, test } from 'vitest'
import { Outage } from '../../src/common/errors.js'
import { Backoff } from '../../src/common/time/waiting.js'
import { emptyPiece } from '../../src/model/piece.js'
import { serve } from '../../src/service/observability/http.js'
import { Monitor } from '../../src/service/observability/monitor.js'
import { ManualClock } from '../support/clock.js'
import { planOf } from '../support/in-memory.js'

async function watch(settings = {}) {
  const lines = []
  const logger = pino({}, { write: line => lines.push(JSON.parse(line)) })
  const monitor = new Monitor(await planOf({ source: { watch: true }, ...settings }), logger, new ManualClock())
  monitor.inSession(true)
  return { monitor, lines }
}

const pieceWith = tally => ({ ...emptyPiece(1), tally: { ...emptyPiece(1).tally, ...tally } })
const input = partition => ({ id: `in-${partition}`, topic: 'in', partition })

test('a partition with lag and no progress fails readiness and is logged, unless it is held on purpose', async () => {
  const { monitor, lines } = await watch()
  monitor.lag(input(0), 5)
  monitor.lag(input(1), 5, true)
  monitor.lag(input(2), 0)
  monitor.clock.advance(30_000)
  monitor.review()
  expect(monitor.unreadiness).toEqual([])
  monitor.clock.advance(11_000)
  monitor.review()
  expect(monitor.unreadiness).toEqual(['no progress: input is waiting on in-0, but none has committed for 40 s'])
  expect(lines).toMatchObject([{ subject: 'no progress' }])
  monitor.progressed(['in-0'])
  monitor.review()
  expect(monitor.unreadiness).toEqual([])
})

test('/healthz fails once the loop has been stuck for minutes, and not while it joins', async () => {
  const { monitor, lines } = await watch()
  onTestFinished(await serve(monitor))
  const { port } = lines.find(line => line.port)
  const status = async () => (await fetch(`http://127.0.0.1:${port}/healthz`)).status
  monitor.clock.advance(60_000)
  expect(await status()).toBe(200)
  monitor.clock.advance(600_000)
  expect(await status()).toBe(503)
  monitor.inSession(false)
  monitor.clock.advance(600_000)
  expect(await status()).toBe(200)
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
  monitor.clock.advance(61_000)
  monitor.review()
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
