import type { Piece } from '../../model/piece.js'
import type { ConsecutiveFailures } from '../../model/ports.js'

/** Counts one partition's failures in a row, for `deadLetter.stopAfter`. */
export class CircuitBreaker {
  private readonly counts: Map<string, number>

  constructor(
    private readonly limit: number,
    stored: ConsecutiveFailures,
  ) {
    this.counts = new Map(stored)
  }

  get failures(): ConsecutiveFailures {
    return [...this.counts]
  }

  /** `last` is the piece that reaches the limit. `refused` is one that would pass it, as after a restart with no fix. */
  admit({ completed, counted }: Piece): 'admitted' | 'last' | 'refused' {
    const before = counted ? (this.counts.get(counted.step) ?? 0) : 0
    if (before >= this.limit) return 'refused'
    if (this.counts.size > 0) for (const step of completed) this.counts.delete(step)
    if (!counted) return 'admitted'
    this.counts.set(counted.step, before + counted.weight)
    return before + counted.weight >= this.limit ? 'last' : 'admitted'
  }
}
