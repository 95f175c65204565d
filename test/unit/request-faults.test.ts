import { expect, test } from 'vitest'
import { Outage } from '../../dist/common/errors.js'
import { Notifier } from '../../dist/common/time/waiting.js'
import { Loop } from '../../dist/core/tasks/loop.js'
import { Runtime } from '../../dist/service/run/runtime.js'
import { randomFrom } from '../../scripts/trips.js'
import { chunkOf, linesOf, planOf, silentMonitor, taskAt } from '../support/in-memory.js'
import { each, range } from '../support/millrace.js'
import { SEED } from '../support/seed.js'

const INPUTS = range(2).map(partition => ({ id: `in-${partition}`, topic: 'in', partition }))
const RECORDS = 12
const BAD = 5

/** A source and sink with one atomic commit, whose `faultAt`th request fails before or after it takes effect. */
class World {
  requests = 0
  stored = { positions: [0, 0], lines: [], writes: [[], []] }

  constructor(state, faultAt, when) {
    Object.assign(this, { state, faultAt, when, random: randomFrom(SEED) })
  }

  async request(effect) {
    const faulty = ++this.requests === this.faultAt
    if (faulty && this.when === 'before') throw new Outage('lost on the way there')
    await effect()
    if (faulty) throw new Outage('lost on the way back')
  }

  reset = () => this.request(() => (this.pending = structuredClone(this.stored)))

  write = pieces =>
    this.request(() => {
      for (const piece of pieces) {
        const [lines, { writes }] = [linesOf(piece), piece]
        this.pending.lines.push(...lines)
        if (writes.length > 0) this.pending.writes[lines.find(line => 'input' in line).input].push(...writes)
      }
    })

  commit = async () => {
    if (JSON.stringify(this.pending) !== JSON.stringify(this.stored))
      await this.request(() => (this.stored = structuredClone(this.pending)))
  }

  open = async feed => {
    const finishIfDone = () => this.stored.positions.every(next => next === RECORDS) && feed.end('finished')
    for (const input of INPUTS) {
      const task = taskAt(input, this.stored.positions[input.partition])
      this.state.drop(task)
      await this.request(() => this.state.load(task, this.stored.writes[input.partition]))
      feed.open(task)
      feed.ready(task)
    }
    const commits = new Notifier()
    for (const input of INPUTS) this.fetch(feed, input, commits).catch(error => feed.end(error))
    finishIfDone()
    return {
      addToCommit: positions =>
        this.request(() => positions.map(({ input, next }) => (this.pending.positions[input.partition] = next))),
      committed: async () => {
        commits.notify()
        finishIfDone()
      },
    }
  }

  /** Halfway, it waits for what it has given to commit, so that every run takes more than one transaction. */
  async fetch(feed, input, commits) {
    for (let from = this.stored.positions[input.partition], to; from < RECORDS; from = to) {
      to = Math.min(RECORDS, from + 2 + Math.floor(this.random() * 4))
      const values = range(to - from).map(n => ({ input: input.partition, offset: from + n }))
      const chunk = { ...chunkOf(input, values, from), behind: this.random() < 0.5 }
      await this.request(() => feed.push(chunk))
      while (from < RECORDS / 2 && to >= RECORDS / 2 && this.stored.positions[input.partition] < to)
        await commits.wait()
    }
  }
}

test('a fault at each request in turn, before or after its effect, changes nothing in the outcome', async () => {
  const steps = [
    each(
      `v.count = context.table('counts').increment('all'); if (v.offset === ${BAD}) throw new Error('counted, then failed')`,
    ),
  ]
  const plan = await planOf({ steps, tables: { counts: null }, workers: 2 })
  const runtime = await Runtime.create(plan, silentMonitor(plan), { bounded: true })
  await runtime.pool.start()
  const good = range(RECORDS).filter(offset => offset !== BAD)
  let faults = 0
  try {
    for (const when of ['before', 'after']) {
      for (let faultAt = 1, reached = true; reached; faultAt++) {
        const world = new World(runtime.state, faultAt, when)
        const monitor = silentMonitor(plan)
        const outcome = await new Loop(
          { source: world, sinks: [world], destinations: () => new Map() },
          runtime,
          monitor,
          new AbortController().signal,
        ).run()
        const context = `request ${faultAt}, ${when}`
        for (const { partition: input } of INPUTS) {
          expect(
            world.stored.lines.filter(line => line.input === input),
            context,
          ).toEqual(good.map((offset, index) => ({ input, offset, count: index + 1 })))
          expect(
            world.stored.lines.filter(line => line.source?.partition === input).map(line => line.source.offset),
            context,
          ).toEqual([BAD])
        }
        expect([outcome, monitor.runTotals.totals], context).toEqual([
          'finished',
          { in: 2 * RECORDS, out: 2 * good.length, deadLetters: 2, skipped: 0 },
        ])
        reached = world.requests >= faultAt
        faults++
      }
    }
  } finally {
    await runtime.close()
  }
  expect(faults).toBeGreaterThan(30)
})
