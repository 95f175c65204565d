import type { Clock } from '../../common/time/clock.js'
import type { Position, Reporter } from '../../model/ports.js'
import type { Pool } from '../workers/pool.js'

/** One start that came to nothing may be a deploy or a rebalance. */
const SUSPECT_STARTS = 2
/** The record at fault may lie some way past the position, in input that was under way. */
const ISOLATED_MS = 60_000

/**
 * Notices a record that kills the whole process. Before a process runs any of a partition's records, it commits that it has
 * started there, and progress clears that count. The count blames no record, since the kills may have come from outside.
 * The count only moves the workers into processes of their own, where a crash is seen and dealt with like any other.
 */
export class Restarts {
  /** What this process last committed on each partition. */
  private readonly committedAt = new Map<string, number>()
  private readonly suspects = new Set<string>()
  private isolatedUntil = 0

  constructor(
    private readonly pool: Pick<Pool, 'isolate'>,
    private readonly reporter: Pick<Reporter, 'warn'>,
    private readonly clock: Clock,
  ) {}

  close(input: string): void {
    this.suspects.delete(input)
  }

  /** Whether this start has yet to be counted. */
  open({ input, next, starts }: Position): boolean {
    if (starts === undefined) return false
    const isNew = this.committedAt.get(input.id) !== next
    if (starts < SUSPECT_STARTS + Number(!isNew)) return isNew
    this.reporter.warn(
      `${starts} processes have started on ${input.id} and ended with no progress. A record may be crashing them (a poison pill), so workers will run in separate processes for a while to isolate it.`,
    )
    this.suspects.add(input.id)
    this.isolatedUntil = this.clock.elapsedMs() + ISOLATED_MS
    this.pool.isolate(true)
    return isNew
  }

  /** `isCounted` tells whether this process's start on the partition has been counted by now. */
  committed({ input, next, starts }: Position, isCounted: boolean): void {
    if (isCounted) this.committedAt.set(input.id, next)
    if (!starts) this.suspects.delete(input.id)
    if (this.suspects.size === 0 && this.clock.elapsedMs() > this.isolatedUntil) this.pool.isolate(false)
  }
}
