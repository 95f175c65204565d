import type { Clock } from '../../common/time/clock.js'
import { allSettled } from '../../common/time/waiting.js'
import type { Session, Sink } from '../../model/ports.js'
import type { Finished } from './commit-queue.js'
import type { Dispatcher } from './dispatcher.js'

/** A job that just misses a transaction would wait for the whole of it, and then for its own. */
const STRAGGLER_MS = 10

/** The work that goes into one transaction. */
export class OpenTransaction {
  readonly all: Finished[] = []
  bytes = 0
  private readonly unwritten: Finished[] = []

  constructor(
    first: Finished[],
    private readonly work: Dispatcher,
    private readonly sinks: Sink[],
    private readonly maxBytes: number,
    private readonly clock: Clock,
  ) {
    this.add(first)
  }

  /** Takes results for as long as they keep coming, up to the deadline. A quiet stream waits only for stragglers. */
  async fill(session: Session, deadline: number, stopping: AbortSignal): Promise<void> {
    const { work, maxBytes } = this
    const isBehind = (): boolean => this.all.some(each => each.behind)
    const takeMore = (): void => this.add(work.finished.take(maxBytes - this.bytes))
    // What finishes while the transaction opens need not wait for the next one.
    if (!isBehind()) await session.begin?.().then(takeMore)
    const quietDeadline = Math.min(deadline, this.clock.elapsedMs() + STRAGGLER_MS)
    const leftMs = (): number =>
      work.ending || stopping.aborted ? 0 : (isBehind() ? deadline : quietDeadline) - this.clock.elapsedMs()
    while (leftMs() > 0 && this.bytes < maxBytes && work.busy) {
      // A broker's work goes by the request more than by the byte.
      if (work.budget.worthWriting && this.unwritten.length > 0) await this.write()
      else if (work.finished.isEmpty) await work.news.wait(leftMs())
      takeMore()
    }
  }

  /** Gives the sinks what they have not had yet. */
  async write(): Promise<void> {
    const some = this.unwritten.splice(0)
    await allSettled(this.sinks.map(sink => sink.write(some.map(each => each.piece))))
    this.work.finished.written(some)
    this.work.dispatch()
  }

  private add(more: Finished[]): void {
    this.all.push(...more)
    this.unwritten.push(...more)
    for (const { piece } of more) this.bytes += piece.tally.bytesOut
  }
}
