/** Finds the partitions that have lag and make no progress, whatever the cause. */
export class Stalls {
  /** When each partition that has lag last made progress, or began to have lag. */
  private readonly since = new Map<string, number>()

  constructor(readonly limitMs: number) {}

  /** `isDue` is false for a partition with no lag, and for a partition that is held back on purpose. */
  expect(id: string, isDue: boolean, now: number): void {
    if (!isDue) this.since.delete(id)
    else if (!this.since.has(id)) this.since.set(id, now)
  }

  progressed(id: string, now: number): void {
    if (this.since.has(id)) this.since.set(id, now)
  }

  stalled(now: number): string[] {
    return [...this.since].filter(([, since]) => now - since > this.limitMs).map(([id]) => id)
  }
}
