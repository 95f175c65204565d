import { firstOf } from '../../common/collections.js'
import type { Due } from '../../model/due.js'
import type { Schedule, TimerContext } from '../../steps/contract/schedule.js'
import { cleanUp } from '../../steps/contract/schedule.js'
import type { StateOf, StepState } from '../../steps/contract/state.js'
import { asJson, collection, KEY, openState, shortened } from '../../steps/contract/state.js'

/** Expired entries are hidden at once, and deleted together about this often. */
const SWEEP_MS = 500

/**
 * When the entries of a table with a `ttl` were last written. These times are kept beside the table, and have no changelog, since
 * the timestamps of the table's own changelog give them again. In each key, the table's key is JSON, and has been shortened.
 */
const EXPIRY_LAYOUT = {
  timeOfKey: collection('k', [KEY.rest], asJson<number>()),
  keysByTime: collection('t', [KEY.number, KEY.rest], asJson<string>()),
}

type Times = Pick<StepState, 'get' | 'put' | 'delete'>

/** The times of one table's writes. */
export class WriteTimes {
  protected readonly state: StateOf<typeof EXPIRY_LAYOUT>

  constructor(times: Times) {
    this.state = openState(times as StepState, EXPIRY_LAYOUT)
  }

  /** Notes a write at a time, or with no time a deletion. */
  note(key: string, at: number | undefined): void {
    const { timeOfKey, keysByTime } = this.state
    const short = shortened(JSON.stringify(key))
    const before = timeOfKey.get([short])
    if (before !== undefined) keysByTime.delete([before, short])
    if (at === undefined) timeOfKey.delete([short])
    else {
      timeOfKey.put([short], at)
      keysByTime.put([at, short], key)
    }
  }

  /** NaN if the key has no time. */
  writtenAt(key: string): number {
    return Number(this.state.timeOfKey.get([shortened(JSON.stringify(key))]))
  }
}

export class Expiry extends WriteTimes implements Schedule {
  constructor(
    private readonly table: StepState,
    times: StepState,
    private readonly ttlMs: number,
    private readonly now: () => number,
  ) {
    super(times)
  }

  hasExpired(key: string): boolean {
    return this.writtenAt(key) + this.ttlMs <= this.now()
  }

  written(key: string, isDeleted: boolean): void {
    this.note(key, isDeleted ? undefined : this.now())
  }

  *due({ now }: TimerContext): Iterable<Due> {
    for (const { value: key } of this.state.keysByTime.queue([], [now - this.ttlMs + 1]))
      yield cleanUp(() => {
        this.table.delete(key())
        this.written(key(), true)
      })
  }

  wakeAt(): number | undefined {
    const first = firstOf(this.state.keysByTime.queue())
    return first && Math.ceil((first.key[0] + this.ttlMs) / SWEEP_MS) * SWEEP_MS
  }
}
