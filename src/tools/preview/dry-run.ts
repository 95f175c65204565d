import type { Logger } from 'pino'
import type { Chunk } from '../../common/chunk.js'
import { Outage } from '../../common/errors.js'
import type { Piece, PreviewEvent, TableWrite } from '../../common/piece.js'
import type { Feed, Session } from '../../common/ports.js'
import { unlessAborted } from '../../common/waiting.js'
import { type JsonPath, type Plan, withoutStopAfter } from '../../config/compile/plan.js'
import type { CannedServices } from '../../core/engine/context.js'
import { Loop } from '../../core/tasks/loop.js'
import { formatNamed } from '../../formats/kinds.js'
import { Monitor } from '../../service/observability/monitor.js'
import { Runtime } from '../../service/runtime.js'

const TASK = { stage: 0, partition: 0 }

interface DryRunOptions {
  logger: Logger
  signal: AbortSignal
  /** Reach no broker or registry. A topic's dataset is then empty, unless it is given here. */
  offline: boolean
  /** Values as JSON, by name and key. */
  datasets?: Map<string, [key: string, json: string][]>
  tables?: TableWrite[]
  services?: CannedServices
}

/** Nobody waits out an outage in a dry run: the first one ends it. */
export class FailFastMonitor extends Monitor {
  readonly abandoned = new AbortController()
  onPiece: (piece: Piece) => void = () => {}

  override trouble(_subject: string, reason: string, cause?: string): void {
    this.abandoned.abort(new Outage(cause ? `${reason}: ${cause}` : reason))
  }

  override committed(pieces: Piece[]): void {
    super.committed(pieces)
    for (const piece of pieces) this.onPiece(piece)
  }
}

/** A pipeline's steps on records in hand, in a real worker and under the real failure policy. Nothing is written anywhere. */
export class DryRun {
  private constructor(
    readonly monitor: FailFastMonitor,
    private readonly runtime: Runtime,
    private readonly signal: AbortSignal,
    readonly jsonPath: JsonPath,
  ) {}

  /** Starts the steps, uses them, and ends them. Throws Invalid if they cannot start. */
  static async with<T>(
    given: Plan,
    { logger, signal, offline, datasets, tables, services }: DryRunOptions,
    use: (dryRun: DryRun) => Promise<T>,
  ): Promise<T> {
    const plan = withoutStopAfter(given, 1)
    const monitor = new FailFastMonitor(plan, logger)
    const runtime = await Runtime.create(plan, monitor, {
      bounded: true,
      retrying: (_subject, call) => call(),
      dryRun: { offline, services },
    })
    const end = (): void => monitor.abandoned.abort(signal.reason)
    const start = async (): Promise<JsonPath> => {
      await runtime.datasets.load(dataset => !datasets?.has(dataset.name) && !(offline && 'topic' in dataset))
      for (const [index, { name }] of plan.datasets.entries())
        if (datasets?.has(name)) await runtime.storeWriter.call('writeDataset', index, datasets.get(name) ?? [], false)
      if (tables?.length) await runtime.state.load(TASK, tables)
      return runtime.pool.start()
    }
    signal.addEventListener('abort', end)
    try {
      signal.throwIfAborted()
      return await use(
        new DryRun(monitor, runtime, monitor.abandoned.signal, await unlessAborted(start(), monitor.abandoned.signal)),
      )
    } finally {
      signal.removeEventListener('abort', end)
      monitor.conclude()
      await runtime.close()
    }
  }

  /** Runs one chunk to its end, and tells what happened to its records. Tables carry over from one to the next. */
  async run(chunk: Chunk): Promise<PreviewEvent[]> {
    let events: PreviewEvent[] = []
    this.monitor.onPiece = piece => (events = events.concat(piece.preview))
    const open = async (feed: Feed): Promise<Session> => {
      feed.open({ ...TASK, positions: [{ input: chunk.input, next: chunk.from, failures: [] }] })
      // The loop hands a chunk's memory to the buffer pool, and the caller may want to run it again.
      feed.push({ ...chunk, bytes: Buffer.from(chunk.bytes), behind: false })
      return { async stage() {}, committed: async ([{ next }]) => void (next >= chunk.to && feed.end('finished')) }
    }
    await new Loop(
      { source: { open, async close() {} }, sinks: [], destinations: () => new Map() },
      this.runtime,
      this.monitor,
      this.signal,
    ).run()
    this.signal.throwIfAborted()
    return events
  }

  tableEntries(): Promise<TableWrite[]> {
    return this.runtime.state.list(TASK)
  }
}

/** Records that are given as JSON bring no schema, so a sink that would have taken theirs writes JSON. */
export function withoutInputSchemas(plan: Plan): Plan {
  const sinks = plan.sinks.map(sink => ({
    ...sink,
    format: formatNamed(sink.format).schemas && !sink.schema ? 'json' : sink.format,
    keyFormat: formatNamed(sink.keyFormat).schemas && !sink.keySchema ? 'json' : sink.keyFormat,
  }))
  return { ...plan, sinks: sinks as Plan['sinks'] }
}
