/** Replicas of a staged pipeline on a broker in memory, whose reads, crashes and rebalances all come from a seed. */

import { setImmediate as nextTurn } from 'node:timers/promises'
import { Outage } from '../../dist/common/errors.js'
import { inputTopicsOf } from '../../dist/config/compile/plan.js'
import { Loop } from '../../dist/core/tasks/loop.js'
import { Resumption } from '../../dist/core/time/resume.js'
import { inCaller } from '../../dist/core/workers/runner.js'
import { eachRecord } from '../../dist/formats/unpack.js'
import { Runtime } from '../../dist/service/runtime.js'
import { fastClock } from './clock.js'
import { silentMonitor } from './in-memory.js'
import { range } from './millrace.js'

const inputOf = (topic, partition) => ({ id: `${topic}-${partition}`, topic, partition })

export class SimulatedGroup {
  /** By partition id: a list of batches, or for a source of records. */
  logs = new Map()
  positions = new Map()
  generation = 0
  feeds = new Set()

  constructor(plan, random, partitions, sources) {
    Object.assign(this, { plan, random, partitions, sources })
    this.owners = range(partitions).map(() => this.below(2))
  }

  below = limit => Math.floor(this.random() * limit)

  async run() {
    await Promise.all(range(2).map(index => this.replica(index)))
  }

  /** What has committed to a topic, as text. */
  read(topic) {
    return range(this.partitions).flatMap(partition =>
      Array.from(eachRecord(this.chunkOf(inputOf(topic, partition), 0, Number.POSITIVE_INFINITY)), raw => ({
        partition,
        key: raw.keyStart < 0 ? null : raw.bytes.toString('utf8', raw.keyStart, raw.keyEnd),
        value: raw.valueStart < 0 ? null : raw.bytes.toString('utf8', raw.valueStart, raw.valueEnd),
      })),
    )
  }

  chunkOf(input, from, most) {
    const events = this.sources[input.topic]?.filter(event => event.partition === input.partition)
    if (events) {
      const records = events.slice(from, from + most).map((event, index) => ({
        ...{ offset: from + index, place: from + index, source: input, headers: [], timestamp: event.time },
        key: Buffer.from(`u${event.id % 11}`),
        value: Buffer.from(JSON.stringify(event)),
      }))
      return {
        input,
        bytes: Buffer.alloc(0),
        framing: { kind: 'list', records },
        from,
        to: from + records.length,
        behind: false,
      }
    }
    const batches = (this.logs.get(input.id) ?? []).filter(batch => batch.to > from).slice(0, most)
    const bytes = Buffer.concat(batches.map(batch => batch.bytes))
    return { input, bytes, framing: { kind: 'topic', ...input }, from, to: batches.at(-1)?.to ?? from, behind: false }
  }

  append({ topic, partition, bytes }) {
    const { id } = inputOf(topic, partition)
    const log = this.logs.get(id) ?? []
    const from = log.at(-1)?.to ?? 0
    bytes.writeBigInt64BE(BigInt(from))
    this.logs.set(id, [...log, { bytes, to: from + bytes.readInt32BE(57) }])
  }

  tasks = () =>
    this.plan.stages.flatMap(stage =>
      range(this.partitions).map(partition => {
        const input = inputOf(inputTopicsOf(this.plan, stage)[0], partition)
        return { stage, input, ...this.positions.get(input.id) }
      }),
    )

  isFinished = () => this.tasks().every(({ stage, time }) => stage.next || time?.ended)

  rebalance() {
    this.generation++
    this.owners = this.owners.map(() => this.below(2))
    for (const feed of this.feeds) feed.end('reassigned')
  }

  async replica(index) {
    const { plan } = this
    const monitor = silentMonitor(plan, fastClock(20))
    const runtime = await Runtime.create(plan, monitor, { bounded: true, startRunner: inCaller })
    let open = { batches: [], positions: [] }
    let generation
    const mayFail = () => {
      if (this.random() > 0.04) return
      if (this.random() < 0.4) this.rebalance()
      else throw new Outage('a crash')
    }
    const sink = {
      reset: async () => (open = { batches: [], positions: [] }),
      write: async pieces =>
        open.batches.push(
          ...pieces.flatMap(piece => piece.batches).map(each => ({ ...each, bytes: Buffer.from(each.bytes) })),
        ),
      commit: async () => {
        if (open.positions.length === 0) return
        mayFail()
        if (generation !== this.generation) throw new Outage('the member is stale')
        for (const batch of open.batches.splice(0)) this.append(batch)
        for (const { input, next, time } of open.positions.splice(0))
          this.positions.set(input.id, JSON.parse(JSON.stringify({ next, time })))
        mayFail()
      },
    }
    const source = {
      open: async (feed, signal) => {
        generation = this.generation
        this.feeds.add(feed)
        signal.addEventListener('abort', () => this.feeds.delete(feed))
        this.serve(index, runtime.state, feed, signal).catch(error => feed.end(error))
        return { stage: async positions => (open.positions = positions), async committed() {} }
      },
    }
    const destinations = new Map(
      plan.topicUses.map(({ topic }) => [
        topic,
        { partitions: this.partitions, maxBatchBytes: 1e6, codec: 'producer', maxPastMs: 1e15, maxFutureMs: 1e15 },
      ]),
    )
    try {
      await runtime.pool.start()
      await new Loop(
        { source, sinks: [sink], destinations: () => destinations },
        runtime,
        monitor,
        new AbortController().signal,
      ).run()
    } finally {
      await runtime.close()
    }
  }

  async serve(index, state, feed, signal) {
    const all = this.tasks()
    const resumption = new Resumption(all.filter(task => task.time))
    const cursors = []
    for (const { stage, input, next = 0, time } of all.filter(task => this.owners[task.input.partition] === index)) {
      const task = { stage: stage.index, partition: input.partition }
      if (signal.aborted) return
      if (stage.tables.length > 0) state.drop(task)
      const restores = stage.tables.map(({ name, topic }) =>
        state.loadChangelog(name, this.chunkOf(inputOf(topic, input.partition), 0, Number.POSITIVE_INFINITY), { task }),
      )
      await Promise.all(restores)
      const positions = [{ input, next, failures: [] }]
      feed.open({
        ...task,
        positions,
        time: resumption.timeOf(stage, time, [input.id], this.partitions, 1, Date.now()),
      })
      feed.ready(task)
      if (!stage.repartition) feed.endsAt(input, this.chunkOf(input, 0, Number.POSITIVE_INFINITY).to)
      cursors.push({ input, next, eagerness: 0.02 + this.random() ** 3 })
    }
    for (; !signal.aborted && !this.isFinished(); await nextTurn()) {
      for (const cursor of cursors.filter(each => this.random() < each.eagerness && feed.wants(each.input))) {
        const chunk = this.chunkOf(cursor.input, cursor.next, 1 + this.below(8))
        if (chunk.to > cursor.next) feed.push(chunk)
        cursor.next = chunk.to
      }
    }
    feed.end('finished')
  }
}
