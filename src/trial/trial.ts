import type { Logger } from 'pino'
import { type JsonPath, type Plan, unbraked } from '../compile/plan.js'
import type { CannedServices } from '../engine/context.js'
import type { Chunk } from '../model/chunk.js'
import { Outage } from '../model/errors.js'
import type { Piece, TableWrite, TraceEvent } from '../model/piece.js'
import type { Feed, Session } from '../model/ports.js'
import { unlessAborted } from '../model/waiting.js'
import { Monitor } from '../observability/monitor.js'
import { Loop } from '../pipeline/loop.js'
import { Workshop } from '../run/workshop.js'

interface TrialOptions {
  logger: Logger
  signal: AbortSignal
  /** Reach no broker or registry. A topic's dataset is then empty, unless it is given here. */
  offline: boolean
  /** Values as JSON, by name and key. */
  datasets?: Map<string, [key: string, json: string][]>
  tables?: TableWrite[]
  services?: CannedServices
}

/** Nobody waits out an outage in a trial: the first one ends it. */
export class ImpatientMonitor extends Monitor {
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
export class Trial {
  private constructor(
    readonly monitor: ImpatientMonitor,
    private readonly workshop: Workshop,
    private readonly signal: AbortSignal,
    readonly jsonPath: JsonPath,
  ) {}

  /** Starts the steps, uses them, and ends them. Throws Invalid if they cannot start. */
  static async with<T>(
    given: Plan,
    { logger, signal, offline, datasets, tables, services }: TrialOptions,
    use: (trial: Trial) => Promise<T>,
  ): Promise<T> {
    const plan = unbraked(given, 1)
    const monitor = new ImpatientMonitor(plan, logger)
    const workshop = await Workshop.create(plan, monitor, true, (_subject, call) => call(), { offline, services })
    const end = (): void => monitor.abandoned.abort(signal.reason)
    const start = async (): Promise<JsonPath> => {
      await workshop.datasets.load(dataset => !datasets?.has(dataset.name) && !(offline && 'topic' in dataset))
      for (const [index, { name }] of plan.datasets.entries())
        if (datasets?.has(name)) await workshop.keeper.call('writeDataset', index, datasets.get(name) ?? [], false)
      if (tables?.length) await workshop.shares.load(0, tables)
      return workshop.pool.start()
    }
    signal.addEventListener('abort', end)
    try {
      signal.throwIfAborted()
      return await use(
        new Trial(monitor, workshop, monitor.abandoned.signal, await unlessAborted(start(), monitor.abandoned.signal)),
      )
    } finally {
      signal.removeEventListener('abort', end)
      monitor.conclude()
      await workshop.close()
    }
  }

  /** Runs one chunk to its end, and tells what happened to its records. Tables carry over from one to the next. */
  async run(chunk: Chunk): Promise<TraceEvent[]> {
    let events: TraceEvent[] = []
    this.monitor.onPiece = piece => (events = events.concat(piece.trace))
    const open = async (feed: Feed): Promise<Session> => {
      feed.open({ lane: chunk.lane, next: chunk.from, streaks: [] })
      // The loop hands a chunk's memory to the buffer pool, and the caller may want to run it again.
      feed.push({ ...chunk, bytes: Buffer.from(chunk.bytes), behind: false })
      return { async stage() {}, committed: async ([{ next }]) => void (next >= chunk.to && feed.end('finished')) }
    }
    await new Loop(
      { source: { open, async close() {} }, sinks: [], destinations: () => new Map() },
      this.workshop,
      this.monitor,
      this.signal,
    ).run()
    this.signal.throwIfAborted()
    return events
  }

  tableEntries(): Promise<TableWrite[]> {
    return this.workshop.shares.list(0)
  }
}

/** Records that are given as JSON bring no Avro schema, so a sink that would have taken theirs writes JSON. */
export function withoutInputSchemas(plan: Plan): Plan {
  const sinks = plan.sinks.map(sink => ({
    ...sink,
    format: sink.format === 'avro' && !sink.schema ? 'json' : sink.format,
    keyFormat: sink.keyFormat === 'avro' && !sink.keySchema ? 'json' : sink.keyFormat,
  }))
  return { ...plan, sinks: sinks as Plan['sinks'] }
}
