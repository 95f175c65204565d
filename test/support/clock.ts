import { systemClock } from '../../src/common/time/clock.js'

/** A clock that moves only when a test moves it. */
export class ManualClock {
  passedMs = 0
  timers = new Set()

  constructor(start = '2024-01-01T00:00:00Z') {
    this.startMs = Date.parse(start)
  }

  now = () => this.startMs + this.passedMs
  elapsedMs = () => this.passedMs
  after = (ms, callback) => this.add({ at: this.passedMs + ms, callback })
  every = (ms, callback) => this.add({ at: this.passedMs + ms, callback, ms })

  add(timer) {
    this.timers.add(timer)
    return () => this.timers.delete(timer)
  }

  advance(ms) {
    const end = this.passedMs + ms
    for (;;) {
      const [timer] = [...this.timers].filter(({ at }) => at <= end).sort((a, b) => a.at - b.at)
      if (!timer) break
      this.passedMs = timer.at
      if (timer.ms) timer.at += timer.ms
      else this.timers.delete(timer)
      timer.callback()
    }
    this.passedMs = end
  }
}

/** A clock that runs faster than the real one, and notes each wait that it is asked for. */
export function fastClock(factor) {
  const [wall, start] = [Date.now(), performance.now()]
  const elapsedMs = () => (performance.now() - start) * factor
  const waits = []
  return {
    waits,
    elapsedMs,
    now: () => wall + Math.floor(elapsedMs()),
    after(ms, callback) {
      waits.push(ms)
      return systemClock.after(ms / factor, callback)
    },
    every: (ms, callback) => systemClock.every(ms / factor, callback),
  }
}
