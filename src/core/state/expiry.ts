/**
 * When the entries of a table with a `ttl` were last written. This is kept beside the table, and has no changelog, since
 * the timestamps of the table's own changelog give it again. `k` and a key gives its time; `t`, a time and a key gives the key.
 */

import { firstOf } from '../../common/collections.js'
import type { Due } from '../../model/content.js'
import { fromSortable, sortable } from '../../model/time.js'
import { chore, keyPart, type Moment, type Schedule, type StepState } from '../../steps/contract/state.js'

/** Expired entries are hidden at once, and deleted together about this often. */
const SWEEP_MS = 500

/** Notes a write at a time, or with none a deletion. */
export function indexWrite(
  times: Pick<StepState, 'get' | 'put' | 'delete'>,
  key: string,
  at: number | undefined,
): void {
  const json = JSON.stringify(key)
  const part = keyPart(json)
  const before = times.get(`k${part}`)
  if (before !== undefined) times.delete(`t${sortable(Number(before))}${part}`)
  if (at === undefined) times.delete(`k${part}`)
  else {
    times.put(`k${part}`, String(at))
    times.put(`t${sortable(at)}${part}`, json)
  }
}

export const writtenAt = (times: Pick<StepState, 'get'>, key: string): number =>
  Number(times.get(`k${keyPart(JSON.stringify(key))}`))

export class Expiry implements Schedule {
  constructor(
    private readonly table: StepState,
    private readonly times: StepState,
    private readonly ttlMs: number,
    private readonly now: () => number,
  ) {}

  hasExpired(key: string): boolean {
    return writtenAt(this.times, key) + this.ttlMs <= this.now()
  }

  written(key: string, isDeleted: boolean): void {
    indexWrite(this.times, key, isDeleted ? undefined : this.now())
  }

  *due({ now }: Moment): Iterable<Due> {
    for (const [, json] of this.times.queue('t', `t${sortable(now - this.ttlMs + 1)}`))
      yield chore(() => {
        const key: string = JSON.parse(json)
        this.table.delete(key)
        this.written(key, true)
      })
  }

  wakeAt(): number | undefined {
    const [key] = firstOf(this.times.queue('t', 'u')) ?? []
    return key === undefined ? undefined : Math.ceil((fromSortable(key, 1) + this.ttlMs) / SWEEP_MS) * SWEEP_MS
  }
}
