import type { Session, Sink } from '../model/ports.js'
import { allSettled } from '../model/waiting.js'
import type { Dispatcher, Finished } from './dispatcher.js'

/** The work that goes into one transaction. */
export class Gathering {
  readonly all: Finished[] = []
  bytes = 0
  private readonly unwritten: Finished[] = []

  constructor(
    first: Finished[],
    private readonly work: Dispatcher,
    private readonly sinks: Sink[],
    private readonly maxBytes: number,
  ) {
    this.add(first)
  }

  /** Takes results for as long as they keep coming, up to the deadline. A quiet stream does not wait. */
  async fill(session: Session, deadline: number, stopping: AbortSignal): Promise<void> {
    const { work, maxBytes } = this
    const leftMs = (): number => (work.ending || stopping.aborted ? 0 : deadline - performance.now())
    const isBehind = (): boolean => this.all.some(each => each.behind)
    const takeMore = (): void => this.add(work.take(maxBytes - this.bytes))
    // What finishes while the transaction opens need not wait for the next one.
    if (!isBehind()) await session.begin?.().then(takeMore)
    while (leftMs() > 0 && this.bytes < maxBytes && isBehind() && work.busy) {
      // A broker's work goes by the request more than by the byte.
      if (work.budget.worthWriting && this.unwritten.length > 0) await this.write()
      else if (!work.hasFinished) await work.news.wait(leftMs())
      takeMore()
    }
  }

  /** Gives the sinks what they have not had yet. */
  async write(): Promise<void> {
    const some = this.unwritten.splice(0)
    await allSettled(this.sinks.map(sink => sink.write(some.map(each => each.piece))))
    this.work.written(some)
  }

  private add(more: Finished[]): void {
    this.all.push(...more)
    this.unwritten.push(...more)
    for (const { piece } of more) this.bytes += piece.tally.bytesOut
  }
}
