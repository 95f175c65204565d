import type { Piece } from '../model/piece.js'
import type { Streaks } from '../model/ports.js'

/** Counts one lane's failures in a row, for `deadLetter.stopAfter`. */
export class Brake {
  private readonly counts: Map<string, number>

  constructor(
    private readonly limit: number,
    stored: Streaks,
  ) {
    this.counts = new Map(stored)
  }

  get streaks(): Streaks {
    return [...this.counts]
  }

  /** `last` is the piece that reaches the limit. `refused` is one that would pass it, as after a restart with no fix. */
  admit({ completed, strike }: Piece): 'admitted' | 'last' | 'refused' {
    const before = strike ? (this.counts.get(strike.step) ?? 0) : 0
    if (before >= this.limit) return 'refused'
    if (this.counts.size > 0) for (const step of completed) this.counts.delete(step)
    if (!strike) return 'admitted'
    this.counts.set(strike.step, before + strike.weight)
    return before + strike.weight >= this.limit ? 'last' : 'admitted'
  }
}
