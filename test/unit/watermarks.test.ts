import { describe, expect, test } from 'vitest'
import { SourceLookout, UpstreamLookout } from '../../src/core/tasks/idleness.js'
import { Reports } from '../../src/core/time/reports.js'
import { afterReset, Resumption } from '../../src/core/time/resume.js'
import { Timekeeper } from '../../src/core/time/timekeeper.js'
import { newFeeder, Watermarks } from '../../src/core/time/watermarks.js'
import { isClosing, NEVER, startOfTime } from '../../src/model/time.js'

const NOW = 1000
const FIRST_RUN = { run: 1 }

describe('the watermark of two partitions', () => {
  function two() {
    const all = { a: newFeeder(), b: newFeeder() }
    const watermarks = new Watermarks({ all })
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
    expect(all.a.latest).toBe(NOW + 500)
  })

  test('needs two new looks after a partition has woken', () => {
    const { read, look, watermarks } = two()
    read('b', 50)
    look('a')
    read('a', 5)
    expect([look('a'), watermarks.least(FIRST_RUN).holder, look('a')]).toEqual([5, 'a', 50])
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

  test('leaves out a partition that is excused, as far as its results allow, unless nothing was read', () => {
    const { all, read, least } = two()
    read('a', 10)
    read('b', 90)
    all.a.excused = 2
    expect([least({ run: 2 }), least({ run: 3 }), least({ run: 2, finishedRun: 1 })]).toEqual([90, 10, 10])
    all.a.earliestResult = 40
    expect(least({ run: 2 })).toBe(40)
  })
})

describe('the reports of a join', () => {
  const stages = [
    { index: 0, name: 'source', next: { stage: 2, side: 0 }, steps: [] },
    { index: 1, name: 'other', next: { stage: 2, side: 1 }, steps: [] },
    { index: 2, name: 'pairs', steps: [{ groups: { with: 'other' } }] },
  ]
  const taking = () => {
    const reports = new Reports({ stages }, stages[2], undefined)
    return (from, watermark, more = {}) =>
      reports.take({ from, run: 1, watermark, latest: watermark, ...more }, 0, startOfTime(), NOW)
  }

  test('give no watermark until every task of both sides has been heard', () => {
    const take = taking()
    expect(take(['source', 0, 0, 1], 50)).toMatchObject({ watermark: NEVER, holder: 'every partition of other' })
    expect(take(['other', 1, 0, 2], 70)).toMatchObject({ watermark: NEVER, holder: 'partition 1 of other' })
    expect(take(['other', 1, 1, 2], 60)).toMatchObject({ watermark: 50, latest: 70 })
  })

  test('end a run only when all have ended the same one', () => {
    const take = taking()
    take(['source', 0, 0, 1], 50, { hasEnded: true })
    expect(take(['other', 1, 0, 1], 60, { hasEnded: true, run: 2 }).hasEnded).toBe(false)
    expect(take(['source', 0, 0, 1], 50, { hasEnded: true, run: 2 })).toMatchObject({ hasEnded: true, run: 2 })
  })
})

test('a task ignores a broadcast that is older than one that a relay has sent it', () => {
  const stage = { index: 1, repartition: 'internal', steps: [], tables: [] }
  const timekeeper = new Timekeeper({}, stage, { steps: [], expiries: [] })
  const draft = timekeeper.draft()
  const hear = part => {
    timekeeper.hear(draft, { carried: { kind: 'broadcast', part: { run: 1, watermark: 5, latest: 5, ...part } } })
    return draft.time.upstream.earliestResult
  }
  expect([hear({ offset: 9, earliestResult: 20 }), hear({ offset: 4 }), hear({ offset: 12 })]).toEqual([
    20,
    20,
    undefined,
  ])
})

describe('a source’s lookout', () => {
  const at = elapsedMs => ({ elapsedMs, now: elapsedMs })
  function watching() {
    const position = { next: 0 }
    const lookout = new SourceLookout({ inputs: new Map([['in', { position }]]) }, 1000)
    const look = (ms, committedMs = 0, end = 0) => {
      lookout.found('in', end, at(ms))
      return lookout.take(at(committedMs))?.emptyAt
    }
    return { lookout, position, look }
  }

  test('tells of a look only after idleAfter, once, and if it began after the last news had committed', () => {
    const { look, lookout } = watching()
    expect([look(1), look(900), look(1100), lookout.take(at(0))]).toEqual([undefined, undefined, 1100, undefined])
    expect([look(1600, 1700), look(2100, 1700)]).toEqual([undefined, 2100])
  })

  test('waits until what the look has fetched has been through the steps', () => {
    const { look, lookout, position } = watching()
    expect([look(1), look(1100, 0, 5)]).toEqual([undefined, undefined])
    position.next = 5
    expect(lookout.take(at(0)).emptyAt).toBe(1100)
  })

  test('starts its count again after an interruption, or a long silence', () => {
    const { look, lookout } = watching()
    look(1)
    lookout.interrupt('in')
    expect([look(1100), look(9000), look(10_000)]).toEqual([undefined, undefined, 10_000])
  })
})

test('a later stage’s lookout passes on each of the sources’ looks once, if it came after the last news', () => {
  const task = { inputs: new Map([['in', {}]]) }
  const lookout = new UpstreamLookout(task)
  const hear = (emptyAt, committedAt, isIdle = true) => {
    task.time = { isIdle, upstream: { emptyAt } }
    return lookout.take({ now: committedAt })?.moreMs.in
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
  const [first, last] = [
    { index: 0, next: { stage: 1, name: 'counts', side: 0 } },
    { index: 1, repartition: 'internal', steps: [] },
  ]
  const stored = (stage, time) => ({ stage, time: { ...startOfTime(), version: 1, atEnd: 'close', ...time } })
  const resuming = (...all) => new Resumption(all, { atEnd: 'close', whenIdle: 'wait' })
  const starting = ({ stage, time }, more = {}) => ({ stage, stored: time, inputs: ['in-0'], tasks: 1, ...more })

  test('is never idleness, though what was passed stays passed', () => {
    const input = { watermark: 10, latest: 10, floor: 40, seen: 90, quietMs: 5000, emptyAt: NOW }
    const own = stored(first, { isIdle: true, inputs: { all: { 'in-0': input } } })
    const { isIdle, inputs } = resuming(own).timeOf(starting(own), 1, NOW)
    expect([isIdle, inputs.all['in-0']]).toEqual([false, { watermark: 10, latest: 10, floor: 40 }])
  })

  test('takes a run for finished only if every task of the last stage has stored its end', () => {
    const ended = stored(last, { tasks: 2, ended: 1 })
    expect([resuming(ended), resuming(ended, ended)].map(each => [each.finishedRun, each.nextRun(true)])).toEqual([
      [0, 1],
      [1, 2],
    ])
  })

  test('joins a run that only some early tasks have ended, unless the stage after them is new', () => {
    const runs = ['counts', 'former', undefined].map(feeds =>
      resuming(stored(first, { ended: 1, feeds })).nextRun(true),
    )
    expect(runs).toEqual([1, 2, 2])
  })

  test('sends records whole as far as the next stage may have gone on, and no further', () => {
    const [own, next] = [stored(first, { wholeUntil: NOW }), stored(last, { watermark: 70 })]
    const wholeUntil = (all, given) => resuming(...all).timeOf(given, 1, NOW).wholeUntil
    const added = { ...starting(own), stored: undefined }
    expect([
      wholeUntil([own, next], starting(own)),
      wholeUntil([own], added),
      wholeUntil([own], { ...added, isAdded: true }),
      wholeUntil([own, next], added),
    ]).toEqual([70, NEVER, NOW, NOW])
  })

  test('leaves a task to finish what an earlier run has begun to close, but not to keep', () => {
    const endingOf = atEnd => {
      const own = stored(last, { ending: 1, atEnd })
      return resuming(own).timeOf(starting(own), 2, NOW).ending
    }
    expect(['close', 'keep'].map(endingOf)).toEqual([1, undefined])
  })
})

test.each([
  ['close', true],
  ['keep', false],
])('after a reset, a task that was ending a run with atEnd: %s is closing: %s', (atEnd, expected) => {
  expect(isClosing(afterReset({ ...startOfTime(), ending: 1, atEnd }))).toBe(expected)
})
