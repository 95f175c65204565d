const LEAST_BYTES = 64 * 1024

/**
 * How much output one transaction may gather. Over a slow link, or under a quota, a large one would outlast its timeout,
 * and so would every retry.
 */
export class CommitSize {
  bytes = Number.POSITIVE_INFINITY

  constructor(private readonly timeoutMs: number) {}

  /** Small transactions let the work before a refused batch commit while that is looked for. */
  minimize(): void {
    this.bytes = LEAST_BYTES
  }

  /** `overrunMs` is how long a transaction of this size took, beyond its time for gathering. */
  learn(bytes: number, overrunMs: number): void {
    if (overrunMs > this.timeoutMs / 3) this.bytes = Math.max(LEAST_BYTES, bytes / 4)
    else if (overrunMs < this.timeoutMs / 10 && bytes >= this.bytes) this.bytes *= 2
  }
}
