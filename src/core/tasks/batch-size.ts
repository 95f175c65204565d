const CALM_BATCHES = 50

/** Shrinks batches that are too slow or too large only as a whole, and lets them grow back. */
export class BatchSize {
  records: number
  private calm = 0

  constructor(private readonly settings: { maxRecords: number; timeoutMs: number }) {
    this.records = settings.maxRecords
  }

  /** A batch cost a worker, yet each of its records passed alone, in these times. */
  shrink(singleSeconds: number[]): void {
    if (singleSeconds.length < 2) return
    const meanMs = (1000 * singleSeconds.reduce((sum, each) => sum + each, 0)) / singleSeconds.length
    this.records = Math.max(
      1,
      Math.floor(Math.min(this.records, singleSeconds.length / 2, this.settings.timeoutMs / 2 / meanMs)),
    )
    this.calm = 0
  }

  observe(batchSeconds: number[]): void {
    if (this.records === this.settings.maxRecords) return
    for (const seconds of batchSeconds) this.calm = seconds * 1000 < this.settings.timeoutMs / 4 ? this.calm + 1 : 0
    if (this.calm < CALM_BATCHES) return
    this.records = Math.min(this.settings.maxRecords, this.records * 2)
    this.calm = 0
  }
}
