import { describe, expect, test } from 'vitest'
import { Outage } from '../../dist/common/errors.js'
import { Loop } from '../../dist/core/tasks/loop.js'
import { inCaller } from '../../dist/core/workers/runner.js'
import { Runtime } from '../../dist/service/run/runtime.js'
import { MIB } from '../../src/common/limits.js'
import { Alignment } from '../../src/core/tasks/alignment.js'
import { Budget } from '../../src/core/tasks/budget.js'
import { CircuitBreaker } from '../../src/core/tasks/circuit-breaker.js'
import { Dispatcher } from '../../src/core/tasks/dispatcher.js'
import { Restarts } from '../../src/core/tasks/restarts.js'
import { StatePartitions } from '../../src/core/tasks/state-partitions.js'
import { Task } from '../../src/core/tasks/task.js'
import { emptyChunk } from '../../src/model/chunk.js'
import { emptyPiece } from '../../src/model/piece.js'
import { ManualClock } from '../support/clock.js'
import { chunkOf, linesOf, planOf, silentMonitor, taskAt } from '../support/in-memory.js'
import { each, numbered } from '../support/millrace.js'

const input = partition => ({ id: `in-${partition}`, topic: 'in', partition })

describe('a circuit breaker', () => {
  const failing = (step, weight = 1) => ({ completed: [], counted: { step, weight } })

  test('admits the failure that reaches its limit, and no more', () => {
    const breaker = new CircuitBreaker(3, [['a', 1]])
    expect([1, 2, 3].map(() => breaker.admit(failing('a')))).toEqual(['admitted', 'last', 'refused'])
  })

  test('counts each step apart, and forgets one that has worked', () => {
    const breaker = new CircuitBreaker(3, [])
    for (const piece of [failing('a', 2), failing('b', 2), { completed: ['a'] }]) breaker.admit(piece)
    expect(breaker.failures).toEqual([['b', 2]])
  })
})

test('a task runs again once its start has committed, though a chunk with no records has followed that', () => {
  const task = new Task(taskAt(input(0)), 10, 0, new Budget(MIB, 1))
  task.moveTo('running')
  const advance = (kind, next) => task.advance(task.add(emptyChunk(input(0), 0, next), { kind }), emptyPiece(next))
  advance('start', 0)
  const position = advance('input', 1)
  expect(task.state).toBe('starting')
  task.committed(position)
  expect(task.state).toBe('running')
})

describe('the budget', () => {
  const holder = worker => ({ worker, inputBytes: 0, queue: [] })

  test('keeps one slow worker from taking the memory of the others', () => {
    const budget = new Budget(4 * MIB, 2)
    budget.addInput(holder(0), MIB)
    expect([budget.mayFetch(holder(0)), budget.mayFetch(holder(1)), budget.roomBytes]).toEqual([false, true, 3 * MIB])
  })

  test('always lets the work run that held output waits for', () => {
    const budget = Object.assign(new Budget(4 * MIB, 2), { heldBytes: 4 * MIB })
    expect([budget.mayRun(true), budget.mayRun(false), budget.mayFetch(holder(1))]).toEqual([true, false, false])
  })
})

/** A dispatcher whose two workers are the test itself. */
async function dispatching(settings) {
  const [plan, clock, running] = [await planOf({ workers: 2, ...settings }), new ManualClock(), []]
  const reporter = silentMonitor(plan, clock)
  const slots = [0, 1].map(index => ({
    index,
    isFit: true,
    thread: {},
    run(requests) {
      this.busy = true
      running.push(...requests.map(request => ({ ...request, slot: this })))
    },
  }))
  const pool = { slots, cancelJobs() {} }
  const dependencies = {
    ...{ plan, clock, reporter, pool, bounded: false },
    state: new StatePartitions(),
    restarts: new Restarts(pool, reporter, clock),
    batchSize: { records: 10, observe() {} },
    commitSize: { bytes: MIB },
    refusals: { adviceFor() {}, mark() {} },
  }
  const dispatcher = new Dispatcher(dependencies, new Map(), () => {})
  return {
    ...{ dispatcher, clock, reporter, running },
    open(partition, next = 0) {
      dispatcher.open(taskAt(input(partition), next))
      dispatcher.ready(taskAt(input(partition)))
    },
    push(partition, from) {
      dispatcher.push(chunkOf(input(partition), numbered(5), from))
      dispatcher.dispatch()
    },
    finish(index, outcome = {}) {
      const [{ job, onOutcome, slot }] = running.splice(index, 1)
      onOutcome({ kind: 'ended', isComplete: true, piece: emptyPiece(job.to), ...outcome })
      slot.busy = false
      pool.onFree()
    },
    commit() {
      const pieces = dispatcher.finished.take(MIB)
      dispatcher.committed(
        pieces.map(each => each.position),
        pieces,
      )
    },
    released: () => dispatcher.finished.take(MIB).map(({ position }) => `${position.input.id}@${position.next}`),
  }
}

describe('the dispatcher', () => {
  test('releases a task’s work in order, whichever worker finishes first', async () => {
    const { open, push, finish, running, released } = await dispatching()
    open(0)
    for (const from of [0, 5]) push(0, from)
    expect(running.map(({ slot }) => slot.index)).toEqual([0, 1])
    finish(1)
    expect(released()).toEqual([])
    finish(0)
    expect(released()).toEqual(['in-0@5', 'in-0@10'])
  })

  test('keeps a task with state on one worker, one job at a time', async () => {
    const { open, push, finish, running } = await dispatching({ tables: { t: null } })
    open(0)
    for (const from of [0, 5]) push(0, from)
    expect(running.map(({ job, slot }) => [job.from, slot.index])).toEqual([[0, 0]])
    finish(0)
    expect(running.map(({ job, slot }) => [job.from, slot.index])).toEqual([[5, 0]])
  })

  test('holds back only the task that met an outage, for as long as it was asked to', async () => {
    const { open, push, finish, running, released, clock, reporter } = await dispatching({ tables: { t: null } })
    for (const partition of [0, 1]) open(partition)
    for (const partition of [0, 1]) push(partition, 0)
    finish(0, { isComplete: false, piece: emptyPiece(2), outage: { reason: 'away', retryAfterMs: 9000 } })
    finish(0)
    clock.advance(8999)
    expect([running, released()]).toEqual([[], ['in-0@2', 'in-1@5']])
    expect(reporter.unreadiness).toContain('in-0: waiting at in-0 at offset 2: away')
    clock.advance(1)
    expect(running.map(({ job }) => job.from)).toEqual([2])
  })
})

test('a source that is ahead in event time is held back only for a source whose records it meets', async () => {
  const time = { field: '/time' }
  const window = name => ({ name, window: { size: '1h', aggregate: { count: 'count' } } })
  const isHeld = async (own, steps) => {
    const sources = { other: { directory: 'other', time, steps: own } }
    const plan = await planOf({ source: { time }, sources, steps, sinks: { raw: { directory: 'raw' } } })
    const alignment = new Alignment(plan)
    for (const step of [1, 2, 3])
      for (const [id, watermark] of Object.entries({ source: 1000 + step, other: step })) {
        const stage = plan.stages.findIndex(({ name }) => name === id)
        tasks[id] = Object.assign(tasks[id] ?? {}, {
          stage,
          queue: [],
          state: 'running',
          takesInput: true,
          time: { inputs: { byName: { [id]: { watermark } } } },
        })
        alignment.read(tasks[id], { input: { id }, behind: true })
        alignment.review()
      }
    return alignment.holds('source')
  }
  const tasks = {}
  expect(await isHeld([], [{ merge: 'other' }, window('both')])).toBe(true)
  expect(await isHeld([window('own'), { to: 'raw' }], [window('main')])).toBe(false)
})

describe('a task that is closed', () => {
  const STATEFUL = { tables: { t: null } }

  test('drops its unfinished work, and is gone once its finished pieces have committed, while the others go on', async () => {
    const { dispatcher, open, push, finish, commit, running, released } = await dispatching(STATEFUL)
    for (const partition of [0, 1]) open(partition)
    for (const from of [0, 5, 10]) push(0, from)
    finish(0)
    const states = []
    const closed = dispatcher.close(input(0)).then(() => states.push('closed'))
    await Promise.resolve()
    states.push('committing')
    commit()
    await closed
    finish(0)
    push(0, 15)
    push(1, 0)
    finish(0)
    expect([states, running, released(), dispatcher.ending]).toEqual([
      ['committing', 'closed'],
      [],
      ['in-1@5'],
      undefined,
    ])
    expect([dispatcher.wants(input(0)), dispatcher.wants(input(1))]).toEqual([false, true])
  })

  test('gives back its memory, its worker and its trouble', async () => {
    const { dispatcher, open, push, finish, running, clock, reporter } = await dispatching(STATEFUL)
    const room = dispatcher.roomBytes()
    for (const partition of [0, 1]) open(partition)
    dispatcher.push({ ...chunkOf(input(1), numbered(5)), bytes: Buffer.alloc(1000) })
    dispatcher.dispatch()
    finish(0, { isComplete: false, piece: emptyPiece(0), outage: { reason: 'away' } })
    await dispatcher.close(input(1))
    clock.advance(60_000)
    open(2)
    push(2, 0)
    expect([dispatcher.roomBytes(), running.map(({ slot }) => slot.index)]).toEqual([room, [1]])
    expect(String(reporter.unreadiness)).not.toContain('away')
  })

  test('can be opened again in the same session, and then has only the state that it committed', async () => {
    const steps = [each("v.count = context.table('t').increment('all')")]
    const [plan, lines] = [await planOf({ steps, ...STATEFUL }), []]
    const monitor = silentMonitor(plan)
    const runtime = await Runtime.create(plan, monitor, { bounded: true, startRunner: inCaller })
    const start = (feed, from) => {
      feed.open(taskAt(input(0), from))
      feed.ready(taskAt(input(0)))
      feed.push(chunkOf(input(0), numbered(2, from), from))
    }
    const open = async feed => {
      start(feed, 0)
      async function reopen() {
        feed.push(chunkOf(input(0), numbered(2, 2), 2))
        feed.dispatch()
        // A worker has those two records by now, and will count them.
        await feed.close(input(0))
        start(feed, 2)
      }
      return {
        async addToCommit() {},
        committed: async ([{ next }]) => void (next === 2 ? reopen() : feed.end('finished')),
      }
    }
    const sink = {
      async reset() {},
      async commit() {},
      write: async pieces => void lines.push(...pieces.flatMap(linesOf)),
    }
    await runtime.pool.start()
    await new Loop(
      { source: { open }, sinks: [sink], destinations: () => new Map() },
      runtime,
      monitor,
      new AbortController().signal,
    )
      .run()
      .finally(() => runtime.close())
    expect(lines).toEqual([0, 1, 2, 3].map(n => ({ n, count: n + 1 })))
  })

  test('cannot run again', () => {
    const task = new Task(taskAt(input(0)), 10, 0, new Budget(MIB, 1))
    task.moveTo('closing')
    expect(() => task.moveTo('running')).toThrow('a task cannot go from closing to running')
  })
})

test('an outage in a session’s last commit does not hide the error that has ended the session', async () => {
  const plan = await planOf({})
  const monitor = silentMonitor(plan)
  const runtime = await Runtime.create(plan, monitor, { bounded: true, startRunner: inCaller })
  let sessions = 0
  const open = async feed => {
    feed.open(taskAt(input(0)))
    feed.commitPosition(input(0))
    feed.end(sessions++ === 0 ? new Error('for good') : 'finished')
    return { addToCommit: async () => sessions === 1 && Promise.reject(new Outage('away')), async committed() {} }
  }
  const delivery = { source: { open }, sinks: [], destinations: () => new Map() }
  const loop = new Loop(delivery, runtime, monitor, new AbortController().signal)
  await expect(loop.run().finally(() => runtime.close())).rejects.toThrow('for good')
})
