import { setMaxListeners } from 'node:events'
import { Outage } from '../errors.js'
import { systemClock } from './clock.js'

/** An AbortController whose signal may have any number of listeners, without Node warning of a leak. */
export function sharedAbort(): AbortController {
  const controller = new AbortController()
  setMaxListeners(0, controller.signal)
  return controller
}

/** Rejects with the signal's own reason when it aborts. */
export function sleep(ms: number, signal?: AbortSignal, clock = systemClock): Promise<void> {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted()
    const abort = (): void => {
      cancel()
      reject(signal?.reason)
    }
    const cancel = clock.after(ms, () => resolve(signal?.removeEventListener('abort', abort)))
    signal?.addEventListener('abort', abort, { once: true })
  })
}

/** Stops waiting for a promise when the signal aborts. The work itself goes on. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason)
    if (signal.aborted) abort()
    signal.addEventListener('abort', abort, { once: true })
    work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort))
  })
}

/** Like `Promise.all`, but a failure is reported only once nothing is still in flight. */
export async function allSettled(work: (Promise<unknown> | undefined)[]): Promise<void> {
  for (const result of await Promise.allSettled(work)) if (result.status === 'rejected') throw result.reason
}

/** Doubling delays, with jitter so that replicas do not retry in step. */
export class Backoff {
  private failures = 0

  constructor(
    private readonly firstMs = 50,
    private readonly longestMs = 2000,
  ) {}

  /** `leastMs` is the wait that the server has asked for. */
  nextMs(leastMs = 0): number {
    const delayMs = Math.min(this.longestMs, this.firstMs * 2 ** this.failures++) * (0.75 + Math.random() / 4)
    return Math.max(leastMs, delayMs)
  }

  reset(): void {
    this.failures = 0
  }
}

/** Retries a call for as long as it throws outages, and passes each outage to `report`. */
export async function retryOutages<T>(
  call: () => Promise<T>,
  signal: AbortSignal,
  report: (outage: Outage) => void,
): Promise<T> {
  for (const backoff = new Backoff(200); ; ) {
    try {
      return await unlessAborted(call(), signal)
    } catch (error) {
      if (!(error instanceof Outage) || signal.aborted) throw error
      report(error)
      await sleep(backoff.nextMs(error.retryAfterMs), signal)
    }
  }
}

/** Wakes whoever waits for some state to change. Waiters look at the state again, so a spurious notification is harmless. */
export class Notifier {
  private readonly waiters = new Set<() => void>()

  constructor(private readonly clock = systemClock) {}

  wait(atMostMs?: number): Promise<void> {
    return new Promise(resolve => {
      const wake = (): void => {
        cancel?.()
        this.waiters.delete(wake)
        resolve()
      }
      const cancel = atMostMs === undefined ? undefined : this.clock.after(atMostMs, wake)
      this.waiters.add(wake)
    })
  }

  notify(): void {
    for (const wake of this.waiters) wake()
  }
}
