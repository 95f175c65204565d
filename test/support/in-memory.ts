import { pino } from 'pino'
import { Loop } from '../../dist/core/tasks/loop.js'
import { inCaller } from '../../dist/core/workers/runner.js'
import { Monitor } from '../../dist/service/observability/monitor.js'
import { Runtime } from '../../dist/service/run/runtime.js'
import { planAt } from './in-process.js'
import { fileJob } from './millrace.js'

export const planOf = (settings, files = {}) => planAt(fileJob(files, settings).path('pipeline.yaml'))

export const silentMonitor = (plan, clock) => new Monitor(plan, pino({ level: 'silent' }), clock)

export const taskAt = (input, next = 0) => ({
  stage: 0,
  partition: input.partition,
  positions: [{ input, next, failures: [] }],
})

export const linesOf = piece =>
  piece.blocks.flatMap(({ bytes }) => Buffer.from(bytes).toString().trim().split('\n')).map(line => JSON.parse(line))

export const chunkOf = (input, values, from = 0) => ({
  input,
  bytes: Buffer.alloc(0),
  framing: {
    kind: 'list',
    records: values.map((value, index) => ({
      offset: from + index,
      place: from + index,
      source: input,
      key: null,
      headers: [],
      timestamp: 0,
      value: Buffer.from(JSON.stringify(value)),
    })),
  },
  from,
  to: from + values.length,
  behind: false,
})

/** Runs lists of values through the real loop, each as a partition, and gives what committed. */
export async function runInMemory(plan, partitions) {
  const monitor = silentMonitor(plan)
  const runtime = await Runtime.create(plan, monitor, { bounded: true, startRunner: inCaller })
  const lines = []
  const sink = {
    async reset() {},
    async commit() {},
    async write(pieces) {
      lines.push(...pieces.flatMap(linesOf))
    },
  }
  const open = async feed => {
    const left = new Set(partitions.keys())
    for (const [partition, values] of partitions.entries()) {
      const input = { id: `in-${partition}`, topic: 'in', partition }
      feed.open(taskAt(input))
      feed.ready(taskAt(input))
      feed.push(chunkOf(input, values))
    }
    return {
      async addToCommit() {},
      async committed(positions) {
        for (const { input, next } of positions)
          if (next === partitions[input.partition].length) left.delete(input.partition)
        if (left.size === 0) feed.end('finished')
      },
    }
  }
  try {
    await runtime.pool.start()
    const delivery = { source: { open }, sinks: [sink], destinations: () => new Map() }
    await new Loop(delivery, runtime, monitor, new AbortController().signal).run()
    const stateful = plan.stages[0].tables.length > 0 ? partitions : []
    const tables = await Promise.all(stateful.map((_, partition) => runtime.state.list({ stage: 0, partition })))
    return { out: lines.filter(line => !line.source), dead: lines.filter(line => line.source), tables }
  } finally {
    await runtime.close()
  }
}

/** How the engine reads the plan's JSON. */
export async function jsonPathOf(plan) {
  const runtime = await Runtime.create(plan, silentMonitor(plan), { bounded: true, startRunner: inCaller })
  return runtime.pool.start().finally(() => runtime.close())
}
