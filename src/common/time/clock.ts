/** Time, as the runtime sees it. Tests give it a clock of their own. */
export interface Clock {
  /** The wall clock, in milliseconds since the epoch. */
  now(): number
  /** Milliseconds that never go back, for measuring. */
  elapsedMs(): number
  /** `after` and `every` return a function that cancels the timer. */
  after(ms: number, callback: () => void): () => void
  every(ms: number, callback: () => void): () => void
}

export const systemClock: Clock = {
  now: () => Date.now(),
  elapsedMs: () => performance.now(),
  after(ms, callback) {
    const timer = setTimeout(callback, ms)
    return () => clearTimeout(timer)
  },
  every(ms, callback) {
    const timer = setInterval(callback, ms)
    return () => clearInterval(timer)
  },
}
