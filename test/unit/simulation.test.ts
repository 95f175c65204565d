import { pino } from 'pino'
import { expect, test } from 'vitest'
import { randomFrom } from '../../scripts/trips.js'
import { loadPlan } from '../../src/compile/compile.js'
import { YamlFile } from '../../src/config/yaml-file.js'
import { Outage } from '../../src/model/errors.js'
import { Bell } from '../../src/model/waiting.js'
import { Monitor } from '../../src/observability/monitor.js'
import { Loop } from '../../src/pipeline/loop.js'
import { Workshop } from '../../src/run/workshop.js'
import { each, fileJob, range } from '../support/millrace.js'
import { SEED } from '../support/seed.js'

const LANES = range(2).map(partition => ({ id: `lane-${partition}`, topic: 'in', partition }))
const RECORDS = 12
const BAD = 5

/** A source and sink with one atomic commit, whose `faultAt`th request fails before or after it takes effect. */
class World {
  requests = 0
  stored = { positions: [0, 0], lines: [], writes: [[], []] }

  constructor(shares, faultAt, when) {
    Object.assign(this, { shares, faultAt, when, random: randomFrom(SEED) })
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
      for (const { blocks, writes } of pieces) {
        const lines = blocks.flatMap(block =>
          Buffer.from(block.bytes)
            .toString()
            .trim()
            .split('\n')
            .map(line => JSON.parse(line)),
        )
        this.pending.lines.push(...lines)
        if (writes.length > 0) this.pending.writes[lines.find(line => 'lane' in line).lane].push(...writes)
      }
    })

  commit = async () => {
    if (JSON.stringify(this.pending) !== JSON.stringify(this.stored))
      await this.request(() => (this.stored = structuredClone(this.pending)))
  }

  open = async feed => {
    const finishIfDone = () => this.stored.positions.every(next => next === RECORDS) && feed.end('finished')
    for (const lane of LANES) {
      this.shares.drop(lane.partition)
      await this.request(() => this.shares.load(lane.partition, this.stored.writes[lane.partition]))
      feed.open({ lane, next: this.stored.positions[lane.partition], streaks: [] })
    }
    const commits = new Bell()
    for (const lane of LANES) this.fetch(feed, lane, commits).catch(error => feed.end(error))
    finishIfDone()
    return {
      stage: positions =>
        this.request(() => positions.map(({ lane, next }) => (this.pending.positions[lane.partition] = next))),
      committed: async () => {
        commits.ring()
        finishIfDone()
      },
    }
  }

  /** Halfway, it waits for what it has given to commit, so that every run takes more than one transaction. */
  async fetch(feed, lane, commits) {
    for (let from = this.stored.positions[lane.partition], to; from < RECORDS; from = to) {
      to = Math.min(RECORDS, from + 2 + Math.floor(this.random() * 4))
      const records = range(to - from)
        .map(n => from + n)
        .map(offset => ({
          offset,
          place: offset,
          source: lane,
          key: null,
          headers: [],
          timestamp: 0,
          value: Buffer.from(JSON.stringify({ lane: lane.partition, offset })),
        }))
      const chunk = {
        lane,
        bytes: Buffer.alloc(0),
        framing: { kind: 'list', records },
        from,
        to,
        share: lane.partition,
        behind: this.random() < 0.5,
      }
      await this.request(() => feed.push(chunk))
      while (from < RECORDS / 2 && to >= RECORDS / 2 && this.stored.positions[lane.partition] < to) await commits.wait()
    }
  }
}

test('a fault at each request in turn, before or after its effect, changes nothing in the outcome', async () => {
  const steps = [
    each(
      `v.count = context.table('counts').increment('all'); if (v.offset === ${BAD}) throw new Error('counted, then failed')`,
    ),
  ]
  const plan = await loadPlan(
    new YamlFile(fileJob({}, { steps, tables: { counts: null }, workers: 2 }).path('pipeline.yaml')),
  )
  const workshop = await Workshop.create(plan, new Monitor(plan, pino({ level: 'silent' })), true, undefined)
  await workshop.pool.start()
  const good = range(RECORDS).filter(offset => offset !== BAD)
  let faults = 0
  try {
    for (const when of ['before', 'after']) {
      for (let faultAt = 1, reached = true; reached; faultAt++) {
        const world = new World(workshop.shares, faultAt, when)
        const monitor = new Monitor(plan, pino({ level: 'silent' }))
        const outcome = await new Loop(
          { source: world, sinks: [world], destinations: () => new Map() },
          workshop,
          monitor,
          new AbortController().signal,
        ).run()
        const context = `request ${faultAt}, ${when}`
        for (const { partition: lane } of LANES) {
          expect(
            world.stored.lines.filter(line => line.lane === lane),
            context,
          ).toEqual(good.map((offset, index) => ({ lane, offset, count: index + 1 })))
          expect(
            world.stored.lines.filter(line => line.source?.partition === lane).map(line => line.source.offset),
            context,
          ).toEqual([BAD])
        }
        expect([outcome, monitor.ledger.totals], context).toEqual([
          'finished',
          { in: 2 * RECORDS, out: 2 * good.length, deadLetters: 2, skipped: 0 },
        ])
        reached = world.requests >= faultAt
        faults++
      }
    }
  } finally {
    await workshop.close()
  }
  expect(faults).toBeGreaterThan(30)
})
