import { url as debuggerUrl } from 'node:inspector'
import type { Logger } from 'pino'
import { unlessAborted } from '../../common/time/waiting.js'
import { type JsonPath, type Plan, withoutStopAfter, withoutTimeout } from '../../config/plan/plan.js'
import { loadWrites, tasksOf } from '../../connectors/files/table-log.js'
import type { CannedServices } from '../../core/engine/context.js'
import { Loop } from '../../core/tasks/loop.js'
import { inCaller } from '../../core/workers/runner.js'
import { formatNamed } from '../../formats/kinds.js'
import type { Chunk } from '../../model/chunk.js'
import type { PreviewEvent, TableWrite } from '../../model/piece.js'
import type { TaskTime } from '../../model/time.js'
import { FailFastMonitor } from '../../service/observability/fail-fast-monitor.js'
import { Runtime } from '../../service/run/runtime.js'
import { type MovableClock, type Move, movableClock, ScriptedSource } from './scripted-source.js'

interface DryRunOptions {
  logger: Logger
  signal: AbortSignal
  /** Reach no broker or registry. A dataset on a topic is then empty, unless `datasets` gives its values. */
  offline: boolean
  /** Values as JSON, by name and key. */
  datasets?: Map<string, [key: string, json: string][]>
  tables?: TableWrite[]
  services?: CannedServices
  /** Run the steps in this thread. They always run here while a debugger is listening to this thread. */
  inCaller?: boolean
}

/** Runs a pipeline's steps on given records, in a real worker and under the real failure policy. Nothing is written anywhere. */
export class DryRun {
  private constructor(
    readonly monitor: FailFastMonitor,
    private readonly runtime: Runtime,
    private readonly signal: AbortSignal,
    private readonly clock: MovableClock,
    readonly jsonPath: JsonPath,
  ) {}

  /** Starts the steps, calls `use`, and stops the steps. Throws Invalid if they cannot start. */
  static async with<T>(
    given: Plan,
    { logger, signal, offline, datasets, tables, services, ...options }: DryRunOptions,
    use: (dryRun: DryRun) => Promise<T>,
  ): Promise<T> {
    const isDebugged = debuggerUrl() !== undefined
    const plan = withoutStopAfter(isDebugged ? withoutTimeout(given) : given, 1)
    const clock = movableClock()
    const monitor = new FailFastMonitor(plan, logger, clock)
    const runtime = await Runtime.create(plan, monitor, {
      bounded: true,
      retrying: (_subject, call) => call(),
      dryRun: { offline, services },
      startRunner: options.inCaller || isDebugged ? inCaller : undefined,
    })
    const end = (): void => monitor.abandoned.abort(signal.reason)
    const start = async (): Promise<JsonPath> => {
      await runtime.datasets.load(dataset => !datasets?.has(dataset.name) && !(offline && 'topic' in dataset))
      for (const [index, { name }] of plan.datasets.entries())
        if (datasets?.has(name)) await runtime.storeWriter.call('writeDataset', index, datasets.get(name) ?? [], false)
      if (tables?.length) {
        await loadWrites(runtime.state, plan.stages, tables)
        for (const task of tasksOf(plan.stages)) await runtime.state.adopt(task)
      }
      return runtime.pool.start()
    }
    signal.addEventListener('abort', end)
    try {
      signal.throwIfAborted()
      return await use(
        new DryRun(
          monitor,
          runtime,
          monitor.abandoned.signal,
          clock,
          await unlessAborted(start(), monitor.abandoned.signal),
        ),
      )
    } finally {
      signal.removeEventListener('abort', end)
      monitor.conclude()
      await runtime.close()
    }
  }

  /** Makes each move and waits for its effects, and then ends as a bounded run does. Returns what happened to the records. */
  async run(moves: Move[]): Promise<PreviewEvent[]> {
    let events: PreviewEvent[] = []
    const script = new ScriptedSource(this.runtime.plan, moves, this.clock, false)
    this.monitor.onPiece = piece => {
      events = events.concat(piece.preview)
      script.notePiece(piece)
    }
    await this.play(script)
    return events
  }

  /** Takes revived dead letters through the steps. Tables carry over from one call to the next. */
  replay(chunks: Chunk[], time: TaskTime | undefined): Promise<void> {
    return this.play(new ScriptedSource(this.runtime.plan, chunks, this.clock, true, time))
  }

  async tableEntries(): Promise<TableWrite[]> {
    return (await Promise.all(tasksOf(this.runtime.plan.stages).map(task => this.runtime.state.list(task)))).flat()
  }

  private async play(script: ScriptedSource): Promise<void> {
    const delivery = { source: script, sinks: [script.stages], destinations: () => new Map() }
    await new Loop(delivery, this.runtime, this.monitor, this.signal).run()
    this.signal.throwIfAborted()
  }
}

/** Records that are given as JSON bring no schema, so a sink that would have used the input's schema writes JSON. */
export function withoutInputSchemas(plan: Plan): Plan {
  const sinks = plan.sinks.map(sink => ({
    ...sink,
    format: formatNamed(sink.format).schemas && !sink.schema ? 'json' : sink.format,
    keyFormat: formatNamed(sink.keyFormat).schemas && !sink.keySchema ? 'json' : sink.keyFormat,
  }))
  return { ...plan, sinks: sinks as Plan['sinks'] }
}
