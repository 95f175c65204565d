import { MEMORY_TICK_MS, residentBytes } from '../../common/host/processes.js'
import { MIB } from '../../common/limits.js'

const HIGH_WATER = 0.85
/** A record that is about to be blamed gets nearly all the room that there is. */
const LAST_CHANCE = 0.93
/** Work that has added less than this share of the limit is not what filled the memory. */
const LEAST_GROWTH = 0.1

interface Watched {
  /** The process ids of the workers that have processes of their own. */
  pids(): number[]
  /** Ends the running workers. `hasGrown` is set if their current work has added much of the memory in use. */
  relieve(hasGrown: boolean): Promise<void>
  warn(message: string): void
}

/** Keeps the process under `resources.memoryMb`, which a heap limit cannot do for buffers and native code. */
export class MemoryWatch {
  private readonly limit: number
  /** The memory in use when a worker was last replaced, or at the start. */
  private floor = 0
  private threshold = HIGH_WATER
  private running = 0
  private isRelieving = false
  private timer: NodeJS.Timeout | undefined
  private checkedAt = 0

  constructor(
    limitMb: number,
    private readonly watched: Watched,
  ) {
    this.limit = limitMb * MIB
  }

  /** Takes the memory in use now as the process's baseline. */
  calibrate(): void {
    if (!Number.isFinite(this.limit)) return
    this.floor = this.measure()
    if (this.floor > this.limit * (HIGH_WATER - LEAST_GROWTH))
      this.watched.warn(
        `the process is near its memory limit of ${this.limit / MIB} MB just after starting a worker. Raise resources.memoryMb or the container’s limit, or lower workers.`,
      )
  }

  /** Watches while some work runs. An idle process is left asleep. */
  async during<T>(work: Promise<T>, isSuspect: boolean): Promise<T> {
    if (!Number.isFinite(this.limit)) return work
    this.threshold = isSuspect ? LAST_CHANCE : HIGH_WATER
    if (this.running++ === 0) this.timer = setInterval(() => this.check(), MEMORY_TICK_MS)
    try {
      return await work
    } finally {
      if (--this.running === 0) clearInterval(this.timer)
      // Jobs that each end before the first tick may add up too.
      if (performance.now() - this.checkedAt > 10 * MEMORY_TICK_MS) this.check()
    }
  }

  private measure(): number {
    return [process.pid, ...this.watched.pids()].reduce((sum, pid) => sum + residentBytes(pid), 0)
  }

  private check(): void {
    this.checkedAt = performance.now()
    if (this.isRelieving) return
    const used = this.measure()
    // Memory that replacing a worker did not free would otherwise end the workers again at every tick.
    if (used < Math.max(this.limit * this.threshold, this.floor + (this.limit * LEAST_GROWTH) / 2)) return
    this.isRelieving = true
    void this.watched.relieve(used - this.floor >= this.limit * LEAST_GROWTH).finally(() => (this.isRelieving = false))
  }
}
