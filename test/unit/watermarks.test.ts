import { describe, expect, test } from 'vitest'
import { digestOfTopology } from '../../src/config/plan/state-digests.js'
import { SourceIdleness, UpstreamIdleness } from '../../src/core/tasks/idleness.js'
import { Collector } from '../../src/core/time/collector.js'
import { afterReset, Resumption } from '../../src/core/time/resume.js'
import { isClosing } from '../../src/core/time/run-end.js'
import { Timekeeper } from '../../src/core/time/timekeeper.js'
import { newInput, Watermarks } from '../../src/core/time/watermarks.js'
import { NEVER, startOfTime } from '../../src/model/time.js'
import { planOf } from '../support/in-memory.js'

const NOW = 1000
const FIRST_RUN = { run: 1 }

describe('the watermark of two partitions', () => {
  function two() {
    const all = { a: newInput(), b: newInput() }
    const watermarks = new Watermarks({ byName: all })
    const least = (runs = FIRST_RUN) => watermarks.least(runs).watermark
    return {
      all,
      least,
      watermarks,
      read: (name, time) => watermarks.read(name, time, NOW, 0, 1),
      look(name, moreMs = 0, advanceUpTo = undefined) {
        watermarks.foundEmpty(name, moreMs, NOW, advanceUpTo)
        return least()
      },
    }
  }

  test('goes as in the worked example', () => {
    const { all, read, look, least } = two()
    const after = (name, time) => read(name, time) && least()
    read('a', 10)
    expect([after('b', 12), after('b', 50), look('a'), after('b', 90), look('a')]).toEqual([10, 10, 10, 10, 50])
    all.a.earliestResult = 69
    expect([look('a'), after('a', 80)]).toEqual([69, 80])
  })

  test('never passes the present, and never goes back', () => {
    const { watermarks, all } = two()
    expect([NOW + 500, 3].map(time => watermarks.read('a', time, NOW, 10, 1))).toEqual([NOW - 10, NOW - 10])
    expect(all.a.greatestTime).toBe(NOW + 500)
  })

  test('needs two new looks after a partition has woken', () => {
    const { read, look, watermarks } = two()
    read('b', 50)
    look('a')
    read('a', 5)
    expect([look('a'), watermarks.least(FIRST_RUN).slowestPartition, look('a')]).toEqual([5, 'a', 50])
  })

  test('forgets the floor of a partition that wakes, even after a restart', () => {
    const { all, read, least } = two()
    read('b', 90)
    all.a.floor = 90
    read('a', 5)
    expect(least()).toBe(5)
  })

  test('advances by as long as both have been idle, up to a limit', () => {
    const { read, look } = two()
    read('a', 100)
    const round = () => ['a', 'b'].map(name => look(name, 10, 125)).at(-1)
    expect([1, 2, 3, 4, 5, 6].map(round)).toEqual([NEVER, 100, 100, 110, 120, 125])
  })

  test('leaves out a partition that has finished, as far as its results allow, unless nothing was read', () => {
    const { all, read, least } = two()
    read('a', 10)
    read('b', 90)
    all.a.exhaustedRun = 2
    expect([least({ run: 2 }), least({ run: 3 }), least({ run: 2, completedRun: 1 })]).toEqual([90, 10, 10])
    all.a.earliestResult = 40
    expect(least({ run: 2 })).toBe(40)
  })
})

const TIMED = { directory: 'in', time: { field: '/at' } }
const counting = name => ({ name, window: { size: '1s', aggregate: { count: 'count' } } })
const timedPlan = (steps, sources = []) =>
  planOf({
    source: TIMED,
    sources: Object.fromEntries(sources.map(name => [name, { ...TIMED, directory: name }])),
    steps,
  })

const joining = { name: 'pairs', join: { with: 'other', by: 'value.k', within: '1s' } }

/** `from` is a report's stage, side, partition and count of tasks. */
function collecting(plan, known = undefined) {
  const collector = new Collector(plan, plan.stages.at(-1), known)
  const take = ([stage, side, partition, tasks], watermark, more = {}) =>
    collector.take(
      { from: { stage, side, partition, tasks }, run: 1, watermark, greatestTime: watermark, ...more },
      0,
      startOfTime(),
      NOW,
    )
  return Object.assign(take, { reports: collector.reports })
}

describe('the reports that follow a merge', () => {
  test('give the least watermark of every stage on each side', async () => {
    const take = collecting(await timedPlan([{ merge: 'extra' }, joining], ['extra', 'other']))
    take(['other', 1, 0, 1], 70)
    expect(take(['source', 0, 0, 1], 50)).toMatchObject({
      watermark: NEVER,
      slowestPartition: 'every partition of extra',
    })
    expect([take(['extra', 0, 0, 1], 40), take(['extra', 0, 0, 1], 90)].map(each => each.watermark)).toEqual([40, 50])
  })

  test('no longer wait for a source that has been removed, even if a report of that source was on its way', async () => {
    const before = collecting(await timedPlan([{ merge: 'extra' }, counting('counts')], ['extra']))
    before(['source', 0, 0, 1], 50)
    before(['extra', 0, 0, 1], 10)
    const after = collecting(await timedPlan([counting('counts')]), before.reports)
    expect([after(['extra', 0, 0, 1], 20), after(['source', 0, 0, 1], 60).watermark]).toEqual([undefined, 60])
  })
})

describe('the reports of a join', () => {
  const taking = async () => collecting(await timedPlan([joining], ['other']))

  test('give no watermark until every task of both sides has been heard', async () => {
    const take = await taking()
    expect(take(['source', 0, 0, 1], 50)).toMatchObject({
      watermark: NEVER,
      slowestPartition: 'every partition of other',
    })
    expect(take(['other', 1, 0, 2], 70)).toMatchObject({ watermark: NEVER, slowestPartition: 'partition 1 of other' })
    expect(take(['other', 1, 1, 2], 60)).toMatchObject({ watermark: 50, greatestTime: 70 })
  })

  test('end a run only when all have ended the same one', async () => {
    const take = await taking()
    take(['source', 0, 0, 1], 50, { hasEnded: true })
    expect(take(['other', 1, 0, 1], 60, { hasEnded: true, run: 2 }).hasEnded).toBe(false)
    expect(take(['source', 0, 0, 1], 50, { hasEnded: true, run: 2 })).toMatchObject({ hasEnded: true, run: 2 })
  })
})

test('a task ignores a broadcast that is older than one that a relay has sent it', async () => {
  const plan = await timedPlan([counting('counts')])
  const timekeeper = new Timekeeper(plan, plan.stages[1], {
    tables: { stepState() {} },
    schedules: new Map(),
    expiries: [],
  })
  const pending = timekeeper.beginAttempt()
  const hear = more => {
    timekeeper.hearBroadcast(pending, { run: 1, watermark: 5, greatestTime: 5, ...more })
    return pending.time.upstream.earliestResult
  }
  expect([hear({ offset: 9, earliestResult: 20 }), hear({ offset: 4 }), hear({ offset: 12 })]).toEqual([
    20,
    20,
    undefined,
  ])
})

describe('a source’s idleness', () => {
  const at = elapsedMs => ({ elapsedMs, now: elapsedMs })
  function watching() {
    const position = { next: 0 }
    const idleness = new SourceIdleness({ inputs: new Map([['in', { position }]]) }, 1000)
    const look = (ms, committedMs = 0, end = 0) => {
      idleness.found('in', end, at(ms))
      return idleness.take(at(committedMs))?.emptyAt
    }
    return { idleness, position, look }
  }

  test('tells of a look only after idleAfter, once, and if it began after the last signal had committed', () => {
    const { look, idleness } = watching()
    expect([look(1), look(900), look(1100), idleness.take(at(0))]).toEqual([undefined, undefined, 1100, undefined])
    expect([look(1600, 1700), look(2100, 1700)]).toEqual([undefined, 2100])
  })

  test('waits until what the look has fetched has been through the steps', () => {
    const { look, idleness, position } = watching()
    expect([look(1), look(1100, 0, 5)]).toEqual([undefined, undefined])
    position.next = 5
    expect(idleness.take(at(0)).emptyAt).toBe(1100)
  })

  test('starts its count again after an interruption, or a long silence', () => {
    const { look, idleness } = watching()
    look(1)
    idleness.interrupt('in')
    expect([look(1100), look(9000), look(10_000)]).toEqual([undefined, undefined, 10_000])
  })
})

test('a later stage passes on each of the sources’ looks once, if it came after the last signal', () => {
  const task = { inputs: new Map([['in', {}]]) }
  const idleness = new UpstreamIdleness(task)
  const hear = (emptyAt, committedAt, isIdle = true) => {
    task.time = { isIdle, upstream: { emptyAt } }
    return idleness.take({ now: committedAt })?.moreMs.in
  }
  expect([hear(10, 20), hear(30, 20), hear(30, 0), hear(70, 40), hear(90, 40, false)]).toEqual([
    undefined,
    0,
    undefined,
    40,
    undefined,
  ])
})

describe('a restart', () => {
  const stageOf = (index, head, receivers) => ({
    index,
    name: `stage${index}`,
    head,
    inputs: [],
    outputs: receivers.map(receiver => ({ receiver, side: 0 })),
  })
  const source = { kind: 'source', time: { atEnd: 'close', whenIdle: 'wait' } }
  const [first, last] = [stageOf(0, source, [1]), stageOf(1, { kind: 'repartition' }, [])]
  const line = { stages: [first, last] }
  const fork = { stages: [stageOf(0, source, [1, 2]), last, stageOf(2, { kind: 'repartition' }, [])] }
  const stored = (stage, time, plan = line) => ({
    stage,
    time: { ...startOfTime(), version: 1, atEnd: 'close', topology: digestOfTopology(plan), ...time },
  })
  const resuming = (...all) => new Resumption(line, all)
  const starting = ({ stage, time }, more = {}) => ({ stage, stored: time, inputs: ['in-0'], tasks: 1, ...more })

  test('is never idleness, though what was passed stays passed', () => {
    const input = { watermark: 10, greatestTime: 10, floor: 40, nextFloor: 90, quietMs: 5000, emptyAt: NOW }
    const own = stored(first, { isIdle: true, inputs: { byName: { 'in-0': input } } })
    const { isIdle, inputs } = resuming(own).timeOf(starting(own), 1, NOW)
    expect([isIdle, inputs.byName['in-0']]).toEqual([false, { watermark: 10, greatestTime: 10, floor: 40 }])
  })

  test('takes a run for finished only if every task of the last stage has stored its end', () => {
    const ended = stored(last, { tasks: 2, endedRun: 1 })
    expect([resuming(ended), resuming(ended, ended)].map(each => [each.completedRun, each.nextRun(true)])).toEqual([
      [0, 1],
      [1, 2],
    ])
  })

  test('joins a run that only some early tasks have ended, unless the stage after them is new', () => {
    const runs = [digestOfTopology(line), digestOfTopology(fork), undefined].map(topology =>
      resuming(stored(first, { endedRun: 1, topology })).nextRun(true),
    )
    expect(runs).toEqual([1, 2, 2])
  })

  test('waits for the last stage of every branch, and begins a new run for a branch that is new', () => {
    const ended = (stages, plan) =>
      new Resumption(
        fork,
        stages.map(stage => stored(stage, { endedRun: 1 }, plan)),
      ).nextRun(true)
    expect([ended([first, last], fork), ended(fork.stages, fork), ended([first, last], line)]).toEqual([1, 2, 2])
  })

  test('begins a new run for a branch that has been removed and is added again', () => {
    const [again, ended] = [stored(fork.stages[2], { endedRun: 1 }, fork), { run: 2, endedRun: 2 }]
    expect(new Resumption(fork, [stored(first, ended), stored(last, ended), again]).nextRun(true)).toBe(3)
  })

  test('sends records whole to a stage that has gone on before a merge led there', () => {
    const [other, merged] = [stageOf(2, source, [1]), { ...last, inputs: [{ side: 0 }, { side: 0 }] }]
    const plan = { stages: [first, merged, other] }
    const combineAfter = before => {
      const [own, next] = [stored(other, {}, before), stored(merged, { watermark: 70 }, before)]
      return new Resumption(plan, [own, next]).timeOf(starting(own), 1, NOW).combineAfter
    }
    expect([plan, { stages: [first, last, stageOf(2, source, [])] }].map(combineAfter)).toEqual([NEVER, NOW])
  })

  test('lets a source call a record late only for what every later stage has closed', () => {
    const [own, ...later] = fork.stages.map((stage, index) => stored(stage, { closedAt: 10 * index }, fork))
    expect(new Resumption(fork, [own, ...later]).timeOf(starting(own), 1, NOW)).toMatchObject({
      closedAt: 10,
      combineAfter: 20,
    })
  })

  test('sends records whole as far as the next stage may have gone on, and no further', () => {
    const [own, next] = [stored(first, { combineAfter: NOW }), stored(last, { watermark: 70 })]
    const combineAfter = (all, given) => resuming(...all).timeOf(given, 1, NOW).combineAfter
    const added = { ...starting(own), stored: undefined }
    expect([
      combineAfter([own, next], starting(own)),
      combineAfter([own], added),
      combineAfter([own], { ...added, isAdded: true }),
      combineAfter([own, next], added),
    ]).toEqual([70, NEVER, NOW, NOW])
  })

  test('leaves a task to finish what an earlier run has begun to close, but not to keep', () => {
    const endingOf = atEnd => {
      const own = stored(last, { endingRun: 1, atEnd })
      return resuming(own).timeOf(starting(own), 2, NOW).endingRun
    }
    expect(['close', 'keep'].map(endingOf)).toEqual([1, undefined])
  })
})

test.each([
  ['close', true],
  ['keep', false],
])('after a reset, a task that was ending a run with atEnd: %s is closing: %s', (atEnd, expected) => {
  expect(isClosing(afterReset({ ...startOfTime(), endingRun: 1, atEnd }))).toBe(expected)
})
