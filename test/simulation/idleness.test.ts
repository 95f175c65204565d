import { describe, expect, test } from 'vitest'
import { START } from './scenario.js'
import { counting, gate, KEYS, QUICK, reminder, situation } from './situation.js'

const source = { time: QUICK }
const joining = (before, join = {}) => ({
  source,
  sources: { other: { topics: ['other'], time: QUICK } },
  steps: [...before, { name: 'pairs', join: { with: 'other', by: 'value.key ?? value.k', within: '30s', ...join } }],
})
const moved = name => ({ name, repartition: 'value.key ?? value.k' })

describe('a task that still has results to give is not passed by', () => {
  test.each([
    ['a window', [counting()]],
    ['a session', [counting({ size: undefined, gap: '5s' })]],
    ['a window two stages back', [counting(), moved('one'), moved('two')]],
    ['a timer', [moved('one'), { name: 'later', transformer: 'later', timers: 'event' }]],
    ['a timer in the first stage', [{ name: 'later', transformer: 'later', timers: 'event' }]],
  ])(
    'when it holds %s, and its topic is quiet',
    situation({ in: 1, other: 1 }, async (job, _, before) => {
      job.write('in', 0, 1)
      job.write('other', 0, 5, [100, 'b'])
      await job.serve(joining(before), { later: reminder(8) })
      await job.wait(15)
      job.write('in', 0, [101, 'c'])
      await job.until(() => job.results().length + job.deadLetters().length > 0)
      expect([job.results().map(pair => pair.right.at), job.deadLetters()]).toEqual([[5], []])
    }),
  )

  test(
    'but the other side goes on as far as that result',
    situation({ in: 1, other: 1 }, async job => {
      job.write('in', 0, 1)
      job.write('other', 0, [100, 'b'], [3500, 'b'], [9000, 'b'])
      await job.serve(joining([counting({ size: '1h' })], { type: 'outer' }))
      await job.wait(15)
      expect(job.results().map(pair => pair.right.at)).toEqual([100, 3500])
      expect(job.log).toMatch(/all partitions that feed the step "counts" are idle.*Later windows and joins wait/)
    }),
  )

  test(
    'when it has parked a record',
    situation({ in: 2 }, async job => {
      let isDown = true
      job.write('in', 0, 1, [50, 'b'])
      job.write('in', 1, [50, 'b'])
      const steps = [{ name: 'lookup', transformer: 'gate', retry: { after: ['1s'] } }, counting()]
      await job.serve({ source, steps }, { gate: gate(({ k }) => isDown && k === 'a') })
      await job.wait(10)
      isDown = false
      await job.until(() => job.results().length + job.deadLetters().length > 0)
      expect([job.counts(), job.deadLetters()]).toEqual([['a 0 1'], []])
    }),
  )

  test(
    'and nor do its own timers fire past a parked record',
    situation({ in: 1 }, async job => {
      let isDown = true
      job.write('in', 0, 1, [2, 'b'], [50, 'none'])
      const steps = [
        { name: 'lookup', transformer: 'gate', retry: { after: ['1s'] } },
        { name: 'later', transformer: 'later', timers: 'event' },
      ]
      await job.serve({ source, steps }, { gate: gate(({ k }) => isDown && k === 'a'), later: reminder(5) })
      await job.wait(10)
      isDown = false
      await job.until(() => job.results().length === 2)
      expect(job.results()).toEqual([
        { k: 'a', at: 6 },
        { k: 'b', at: 7 },
      ])
    }),
  )

  test(
    'and a retried record that is rejected moves no other partition’s watermark',
    situation({ in: 1, other: 1 }, async job => {
      let isDown = true
      job.write('in', 0, 1)
      job.write('other', 0, [500, 'b'])
      const steps = [
        { name: 'lookup', transformer: 'gate', retry: { after: ['1s'] } },
        { filter: 'value.k !== "b" || reject("no")' },
        counting(),
      ]
      const settings = { source: { topics: ['in', 'other'], time: { grace: '0s', idleAfter: '1h' } }, steps }
      await job.serve(settings, { gate: gate(({ k }) => isDown && k === 'b') })
      await job.wait(10)
      isDown = false
      await job.until(() => job.deadLetters().length > 0)
      job.write('in', 0, 2, 30)
      await job.until(() => job.counts().length > 0)
      expect([job.counts(), job.deadLetters().length]).toEqual([['a 0 2'], 1])
    }),
  )
})

describe('an outage is not idleness', () => {
  test.each([0, 1, 3])(
    'with %i stages between it and a join',
    situation({ in: 2, other: 1 }, async (job, stages) => {
      let isDown = false
      const between = Array.from({ length: stages }, (_, index) => moved(`moved${index}`))
      const settings = joining([{ transformer: 'gate' }, ...between], { within: '1s' })
      for (const topic of ['in', 'other']) job.write(topic, 0, 0)
      await job.serve(settings, { gate: gate(() => isDown) })
      await job.wait(8)
      isDown = true
      for (const topic of ['in', 'other']) job.write(topic, 0, 10, 20, 30)
      await job.wait(15)
      isDown = false
      await job.until(() => job.results().length + job.deadLetters().length >= 4)
      expect([job.results().length, job.deadLetters()]).toEqual([4, []])
    }),
  )

  test(
    'and nor is a restart',
    situation({ in: 2 }, async job => {
      const settings = { source: { time: { ...QUICK, idleAfter: '5s' } }, steps: [counting()] }
      job.write('in', 0, 1)
      const first = await job.serve(settings)
      await job.wait(10)
      await job.stop(first)
      job.write('in', 0, 100)
      await job.serve(settings)
      await job.wait(4)
      job.write('in', 1, 2, 100)
      await job.until(() => job.results().length > 0)
      expect([job.counts(), job.deadLetters()]).toEqual([['a 0 2'], []])
    }),
  )
})

describe('one task’s outage does not stop the others’ watermarks', () => {
  const reducer = isDown => ({
    initial: () => 0,
    add(total, value) {
      gate(isDown)([{ value }])
      return total + 1
    },
  })
  const PLACES = {
    'after the window': [counting(), { transformer: 'gate' }],
    'in its reducer': [counting({ aggregate: undefined, reducer: 'reducer' })],
    'that fills the parking': [
      counting(),
      { name: 'lookup', transformer: 'gate', retry: { after: ['1s'], maxParked: 1 } },
    ],
  }

  test.each(Object.keys(PLACES).flatMap(place => ['a', 'b', 'c', 'd'].map(key => [place, key])))(
    'an outage %s, for the key %s',
    situation({ in: 2 }, async (job, place, stuck) => {
      let isOver = false
      const isDown = value => !isOver && (value.key ?? value.k) === stuck
      const round = at => job.write('in', 0, ...KEYS.map(k => [at, k]))
      await job.serve({ source, steps: PLACES[place] }, { gate: gate(isDown), reducer: reducer(isDown) })
      for (const at of [0, 100, 200, 300]) {
        round(at)
        await job.wait(4)
      }
      expect(job.results().some(({ start }) => Date.parse(start) === START + 200_000)).toBe(true)
      isOver = true
      await job.wait(10)
      const windows = job.results().map(({ key, start }) => `${key} ${(Date.parse(start) - START) / 1000}`)
      expect(windows.sort()).toEqual(KEYS.flatMap(k => [0, 100, 200].map(at => `${k} ${at}`)))
    }),
  )
})

describe('an idle partition', () => {
  test.each([
    ['tombstones that are dropped', 'drop', null],
    ['tombstones that pass', 'pass', null],
    ['records with no time', 'drop', { k: 'a' }],
  ])(
    'may be one that gets only %s',
    situation({ in: 2 }, async (job, _, tombstones, value) => {
      job.write('in', 0, 1, 20)
      await job.serve({ source: { tombstones, time: { ...QUICK, field: '/at', unit: 's' } }, steps: [counting()] })
      const closed = () => job.broker.read('out').filter(record => record.value)
      for (let sent = 0; sent < 100 && closed().length === 0; sent++) {
        job.send('in', 1, [{ key: 'gone', value, timestamp: START }])
        await job.wait(0.1)
      }
      expect(closed()).toHaveLength(1)
    }),
  )

  test(
    'that wakes behind the watermark sends its records whole, so that each late one is a dead letter with its own value',
    situation({ in: 2 }, async job => {
      job.write('in', 0, 1, 100)
      await job.serve({ source, steps: [counting()] })
      await job.until(() => job.results().length > 0)
      job.write('in', 1, 2, 3, 101)
      await job.until(() => job.deadLetters().length > 0)
      expect(job.deadLetters()).toMatchObject([2, 3].map(at => ({ code: 'late', value: { at }, isReplayable: true })))
    }),
  )

  test(
    'keeps its timers of the first stage waiting, and the log says why',
    situation({ in: 2 }, async job => {
      job.write('in', 0, 1)
      job.write('in', 1, [100, 'none'])
      await job.serve(
        { source, steps: [{ name: 'later', transformer: 'later', timers: 'event' }] },
        { later: reminder(5) },
      )
      await job.wait(5)
      expect([job.results(), job.log]).toEqual([
        [],
        expect.stringMatching(/timers of the step "later" on in-0 wait.*repartition/),
      ])
    }),
  )

  test(
    'moves time on at the wall clock’s pace under whenIdle: advance, through every stage',
    situation({ in: 2, other: 1 }, async job => {
      job.write('in', 0, 1)
      const settings = joining([counting()], { type: 'left', within: '5s' })
      await job.serve({ ...settings, source: { time: { ...QUICK, whenIdle: 'advance' } } })
      await job.until(() => job.results().length > 0)
      expect(job.world.elapsedMs).toBeGreaterThan(14_000)
      expect(job.world.elapsedMs).toBeLessThan(22_000)
    }),
  )
})

test(
  'a window that waits long for a partition which is not idle names that partition',
  situation({ in: 2 }, async job => {
    job.write('in', 0, 1, 100)
    job.write('in', 1, 2)
    await job.serve({ source: { time: { idleAfter: '1h' } }, steps: [counting()] })
    await job.until(() => job.log.includes('the step "counts" is waiting for in-1'))
    expect(job.results()).toEqual([])
  }),
)

describe('a clock timer on a quiet partition', () => {
  const daily = {
    transform(records, { timers }) {
      timers.set('report', Date.now() + 86_400_000)
      return { results: records }
    },
    onTimer: () => ({ results: [] }),
  }
  const steps = [{ name: 'daily', transformer: 'daily', timers: 'clock' }, counting()]

  test(
    'does not hold later windows when time advances',
    situation({ in: 2 }, async job => {
      job.write('in', 0, 1)
      await job.serve({ source: { time: { ...QUICK, whenIdle: 'advance' } }, steps }, { daily })
      await job.wait(20)
      expect(job.counts()).toEqual(['a 0 1'])
    }),
  )

  test(
    'is named when it does hold them',
    situation({ in: 2 }, async job => {
      job.write('in', 0, 1)
      job.write('in', 1, 100)
      await job.serve({ source, steps }, { daily })
      await job.wait(5)
      expect(job.log).toMatch(/timers of the step "daily" on in-0.*Later windows and joins wait.*repartition/)
    }),
  )
})

test.each(['ab', 'ac', 'ad', 'ae'])(
  'a task that was idle and empty holds a join back once it has opened a window, with the keys %s',
  situation({ in: 2, other: 2 }, async (job, [first, second]) => {
    job.write('in', 0, [1, first])
    job.write('other', 0, [70, second], [150, 'z'])
    await job.serve(joining([counting()], { within: '5s' }))
    await job.wait(6)
    job.write('in', 0, [65, second])
    await job.wait(6)
    job.write('in', 0, [300, 'z'])
    await job.wait(6)
    expect([job.results().map(pair => pair.right.at), job.deadLetters()]).toEqual([[70], []])
  }),
)
