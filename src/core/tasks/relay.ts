import { returnBuffer } from '../../common/bytes/buffer-pool.js'
import { eachRecord } from '../../formats/reading/unpack.js'
import type { Chunk } from '../../model/chunk.js'
import { type Destinations, emptyPiece, type Piece } from '../../model/piece.js'
import type { Session } from '../../model/ports.js'
import type { Broadcast } from '../../model/reports.js'
import type { TaskTime } from '../../model/time.js'
import { OutputBuffer } from '../output/output-buffer.js'
import { TopicWriter } from '../output/topic-writer.js'
import { readContent, writeBroadcast } from '../repartition/internal-records.js'
import { Collector } from '../time/collector.js'
import type { LoopDependencies } from './dependencies.js'
import type { Task } from './task.js'

interface Listener {
  piece(piece: Piece): void
  fail(error: Error): void
}

/**
 * Keeps a stage's watermarks coming while its task 0, which collects the reports, is held up by an outage. The relay reads
 * ahead in that task's partition, with a copy of the reports so far, and broadcasts what the task would have. The relay stores nothing
 * and moves no position. The task reads the same reports later, and the other tasks ignore what they have heard already.
 */
export class Relay {
  private ahead: { collector: Collector; next: number } | undefined
  private reading: AbortController | undefined

  constructor(
    private readonly task: Task,
    private readonly dependencies: Pick<LoopDependencies, 'plan' | 'clock'>,
    private readonly destinations: Destinations,
    private readonly listener: Listener,
  ) {}

  /** Does nothing if the relay is running already. */
  start(session: Session | undefined): void {
    const { task, dependencies } = this
    const { plan } = dependencies
    if (this.reading || !task.wakeUp || !session?.readAhead) return
    const { position } = task.firstInput
    if (!this.ahead || this.ahead.next <= position.next)
      this.ahead = {
        collector: new Collector(plan, plan.stages[task.stage], structuredClone(task.wakeUp.reports)),
        next: position.next,
      }
    const { signal } = (this.reading = new AbortController())
    this.follow(session.readAhead(position.input, this.ahead.next, signal), this.ahead, signal).catch(
      error => signal.aborted || this.listener.fail(error),
    )
  }

  stop(): void {
    this.reading?.abort()
    this.reading = undefined
  }

  private async follow(
    chunks: AsyncIterable<Chunk>,
    ahead: NonNullable<Relay['ahead']>,
    signal: AbortSignal,
  ): Promise<void> {
    for await (const chunk of chunks) {
      if (signal.aborted) return
      const broadcast = this.read(chunk, ahead.collector)
      ahead.next = chunk.to
      returnBuffer(chunk.bytes.buffer)
      if (!broadcast) continue
      const buffer = new OutputBuffer()
      writeBroadcast(buffer, new TopicWriter(chunk.input.topic as string, 'none', this.destinations), broadcast)
      this.listener.piece({ ...emptyPiece(0), ...buffer.finish(undefined) })
    }
  }

  /** Gives the last broadcast that the chunk leads to. */
  private read(chunk: Chunk, collector: Collector): Broadcast | undefined {
    const [time, now] = [this.task.time as TaskTime, this.dependencies.clock.now()]
    let last: Broadcast | undefined
    for (const raw of eachRecord(chunk)) {
      const content = readContent(raw)
      if (content.kind === 'report') last = collector.take(content.report, raw.offset, time, now) ?? last
    }
    return last
  }
}
