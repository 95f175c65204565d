import { Notifier, sleep } from '../../../common/time/waiting.js'

const GATHER_MS = { least: 4, most: 50 }
/**
 * After a commit's writes, brokers need about half as long again to end the transaction and write its markers. Records fetched
 * sooner would only wait in this process, and commits that follow back to back slow a busy broker for everyone.
 */
const REST = 0.5

/** Delays the next fetch of a reader that has caught up. Fetching sooner would cost a round trip and a job for every few records. */
export class FetchLinger {
  private readonly writes = new Notifier()
  private followsCommits = false

  /** Called when a commit's writes are done. From the first call on, there is one fetch for each commit. */
  written(): void {
    this.followsCommits = true
    this.writes.notify()
  }

  /** Waits for records to gather. `askedForAll` is false if the last fetch left out a partition, which may have a backlog. */
  async gather(askedForAll: boolean): Promise<void> {
    if (!this.followsCommits || !askedForAll) return sleep(GATHER_MS.least)
    const started = performance.now()
    await this.writes.wait(GATHER_MS.most)
    const waitedMs = performance.now() - started
    const leftMs = Math.min(GATHER_MS.most, Math.max(GATHER_MS.least, waitedMs * (1 + REST))) - waitedMs
    if (leftMs >= 1) await sleep(leftMs)
  }
}
