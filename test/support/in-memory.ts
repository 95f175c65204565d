import { pino } from 'pino'
import { loadPlan } from '../../src/compile/compile.js'
import { YamlFile } from '../../src/config/yaml-file.js'
import { Monitor } from '../../src/observability/monitor.js'
import { Loop } from '../../src/pipeline/loop.js'
import { Workshop } from '../../src/run/workshop.js'
import { fileJob } from './millrace.js'

export const planOf = (settings, files = {}) => loadPlan(new YamlFile(fileJob(files, settings).path('pipeline.yaml')))

export const chunkOf = (lane, values, from = 0) => ({
  lane,
  bytes: Buffer.alloc(0),
  framing: {
    kind: 'list',
    records: values.map((value, index) => ({
      offset: from + index,
      place: from + index,
      source: lane,
      key: null,
      headers: [],
      timestamp: 0,
      value: Buffer.from(JSON.stringify(value)),
    })),
  },
  from,
  to: from + values.length,
  share: lane.partition,
  behind: false,
})

/** Runs lists of values through the real loop, each as a partition, and gives what committed. */
export async function runInMemory(plan, partitions) {
  const monitor = new Monitor(plan, pino({ level: 'silent' }))
  const workshop = await Workshop.create(plan, monitor, true, undefined)
  const lines = []
  const sink = {
    async reset() {},
    async commit() {},
    async write(pieces) {
      for (const { bytes } of pieces.flatMap(piece => piece.blocks))
        lines.push(
          ...Buffer.from(bytes)
            .toString()
            .trim()
            .split('\n')
            .map(line => JSON.parse(line)),
        )
    },
  }
  const open = async feed => {
    const left = new Set(partitions.keys())
    for (const [partition, values] of partitions.entries()) {
      const lane = { id: `in-${partition}`, topic: 'in', partition }
      feed.open({ lane, next: 0, streaks: [] })
      feed.push(chunkOf(lane, values))
    }
    return {
      async stage() {},
      async committed(positions) {
        for (const { lane, next } of positions)
          if (next === partitions[lane.partition].length) left.delete(lane.partition)
        if (left.size === 0) feed.end('finished')
      },
    }
  }
  try {
    await workshop.pool.start()
    const delivery = { source: { open }, sinks: [sink], destinations: () => new Map() }
    await new Loop(delivery, workshop, monitor, new AbortController().signal).run()
    const tables =
      plan.tables.length > 0 ? await Promise.all(partitions.map((_, share) => workshop.shares.list(share))) : []
    return { out: lines.filter(line => !line.source), dead: lines.filter(line => line.source), tables }
  } finally {
    await workshop.close()
  }
}
