import { Notifier, sleep } from '../../../common/time/waiting.js'

const GATHER_MS = { least: 4, most: 50 }
/**
 * After a commit's writes, brokers need about half as long again to end it and write its markers. Records fetched
 * sooner would only wait here, and commits that follow back to back slow a busy broker for everyone.
 */
const REST = 0.5

/** How long a reader that has caught up lets records gather. Fetching sooner costs a round trip and a job for every few. */
export class FetchLinger {
  private readonly writes = new Notifier()
  private followsCommits = false

  /** A commit's writes are done. From the first of these on, there is one fetch for each commit. */
  written(): void {
    this.followsCommits = true
    this.writes.notify()
  }

  /** `askedForAll` is false if the last fetch left a partition out, which may have a backlog. */
  async gather(askedForAll: boolean): Promise<void> {
    if (!this.followsCommits || !askedForAll) return sleep(GATHER_MS.least)
    const started = performance.now()
    await this.writes.wait(GATHER_MS.most)
    const waitedMs = performance.now() - started
    const leftMs = Math.min(GATHER_MS.most, Math.max(GATHER_MS.least, waitedMs * (1 + REST))) - waitedMs
    if (leftMs >= 1) await sleep(leftMs)
  }
}
