import { Invalid } from '../../common/errors.js'
import type { SinkPlan } from '../../config/plan/plan.js'
import type { Registry } from '../../formats/registry/client.js'
import type { Destinations } from '../../model/piece.js'
import { DEFAULT_SINK } from '../../model/piece.js'
import type { Row } from '../../steps/contract/row.js'
import { StepFailure } from '../../steps/contract/row.js'
import type { StageParts } from '../engine/stage-parts.js'
import type { OutputBuffer } from './output-buffer.js'
import { RoutedSink } from './routed-sink.js'
import type { ResultWriter } from './sink-writer.js'
import { SinkWriter } from './sink-writer.js'

/** What an attempt has written to one sink: how many results, and the earliest of their timestamps. */
export interface Written {
  writer: ResultWriter
  count: number
  oldest: number
}

/** Encodes results for whichever sink each is bound for. */
export class Sinks {
  private constructor(private readonly writers: Map<string, ResultWriter>) {}

  static async create({ plan, decoder, isPreview }: StageParts, registry: Registry | undefined): Promise<Sinks> {
    const writers = new Map<string, ResultWriter>()
    const create = (writing: SinkPlan): Promise<SinkWriter> => SinkWriter.create(writing, decoder, registry)
    for (const sink of plan.sinks)
      writers.set(sink.name, sink.topicOf ? new RoutedSink(plan, sink, create, isPreview) : await create(sink))
    return new Sinks(writers)
  }

  aim(destinations: Destinations): void {
    for (const writer of this.writers.values()) writer.aim(destinations)
  }

  /** The registrations of schemas that some results need. Each must be awaited before the next is taken. */
  *register(rows: Row[]): Generator<Promise<void>> {
    if (![...this.writers.values()].some(writer => writer.registers)) return
    for (const row of rows) {
      const waiting = this.writers.get(row.sink ?? DEFAULT_SINK)?.prepare(row)
      if (waiting) yield waiting
    }
  }

  /** Gives what was written, by sink. Throws a StepFailure if a result does not encode. */
  write(
    rows: Row[],
    buffer: OutputBuffer,
    defaultPartition: number,
    enter: (step: string) => void,
  ): Map<string, Written> {
    if (this.writers.size === 0 && rows.length > 0)
      throw new Invalid(
        'the pipeline has no sink, but it gives results. Add a sink. If the last step writes them itself, have it return { results: [] }, or end its chain with forEach.',
      )
    const now = Date.now()
    const all = new Map<string, Written>()
    let [name, written]: [string?, Written?] = []
    for (const row of rows) {
      if (!written || name !== (row.sink ?? DEFAULT_SINK)) {
        name = row.sink ?? DEFAULT_SINK
        written = all.get(name) ?? { writer: this.writers.get(name) as ResultWriter, count: 0, oldest: now }
        all.set(name, written)
        enter(written.writer.step)
      }
      try {
        written.writer.write(row, buffer, defaultPartition, now)
      } catch (error) {
        throw new StepFailure(written.writer.step, 'encode_failed', error, row.input)
      }
      const { timestamp } = row.record
      written.count++
      if (timestamp < written.oldest && timestamp !== -1) written.oldest = timestamp
    }
    return all
  }
}
