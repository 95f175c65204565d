import { firstOf, leastOf } from '../../common/collections.js'
import type { Outage } from '../../common/errors.js'
import { readExactHeaders } from '../../formats/record-batch/headers.js'
import type { Due } from '../../model/due.js'
import { placeOf } from '../../model/origin.js'
import type { RawRecord } from '../../model/raw-record.js'
import { keyOf, payloadOf } from '../../model/raw-record.js'
import type { Stamp } from '../../model/time.js'
import type { StepPlan } from '../contract/kind.js'
import type { Schedule, TimerContext } from '../contract/schedule.js'
import { taking } from '../contract/schedule.js'
import type { Entry, StateOf, StepState } from '../contract/state.js'
import { openState, shortened } from '../contract/state.js'
import { keyOfGroup } from '../grouping/key.js'
import type { ParkedRecord, Queue } from './retry-layout.js'
import { RETRY_LAYOUT } from './retry-layout.js'

/** A step with `retry`. */
type Retrying = NonNullable<StepPlan['retry']> & { step: string; state: StateOf<typeof RETRY_LAYOUT> }

/** A record to park, with the output watermark that its task must not pass while the record waits. */
export interface Parking {
  raw: RawRecord
  stamp: Stamp | undefined
  hold: number
}

/** The records that the steps of one stage have parked, in a queue for each key. A parked record runs through the whole stage again. */
export class RetryQueues implements Schedule {
  private readonly steps: Retrying[]

  /** With `keysByGroup`, the stage's head makes each record's group its key. */
  constructor(
    steps: StepPlan[],
    private readonly keysByGroup: boolean,
    stateOf: (step: string) => StepState,
    private readonly now: () => number,
  ) {
    this.steps = steps.flatMap(({ name, retry }) =>
      retry ? { ...retry, step: name, state: openState(stateOf(name), RETRY_LAYOUT) } : [],
    )
  }

  covers(step: string): boolean {
    return this.steps.some(each => each.step === step)
  }

  counts(): Record<string, number> {
    return Object.fromEntries(this.steps.map(({ step, state }) => [step, state.parked.value]))
  }

  isEmpty(): boolean {
    return this.steps.every(({ state }) => state.parked.value === 0)
  }

  isFull(): boolean {
    return this.steps.some(({ state, maxParked }) => state.parked.value >= maxParked)
  }

  /** The watermark that the stage's steps must not pass. Undefined if nothing is parked. */
  hold(): number | undefined {
    return leastOf(this.steps.map(({ state }) => firstOf(state.holds.queue())?.key[0]))
  }

  wakeAt(): number | undefined {
    return leastOf(this.steps.map(({ state }) => firstOf(state.nextTries.queue())?.key[0]))
  }

  /** Parks a record if an earlier record with its key is parked, and says whether it has. */
  joinsQueue(parking: Parking): boolean {
    const name = this.queueNameOf(parking.raw)
    const owner = name === null ? undefined : this.steps.find(({ state }) => state.queues.has([name]))
    if (!owner || name === null) return false
    const queue = owner.state.queues.get([name]) as Queue
    this.append(owner, name, queue, parking)
    this.save(owner, name, queue, queue.at)
    return true
  }

  /** For a record that has made a step throw. False, with nothing changed, if the record has had its last try. */
  park(parking: Parking, step: string, outage: Outage | undefined): boolean {
    const { raw } = parking
    const retry = raw.arrival.kind === 'retry' ? raw.arrival : undefined
    const { afterMs } = this.named(step)
    const owner = this.named(retry?.step ?? step)
    const name =
      retry?.queue ?? this.queueNameOf(raw) ?? shortened(`~${this.now()} ${raw.offset} ${JSON.stringify(placeOf(raw))}`)
    const queue: Queue = (retry && owner.state.queues.get([name])) ?? {
      first: 0,
      next: 0,
      at: 0,
      tries: {},
      outages: 0,
    }
    const tries = Object.hasOwn(queue.tries, step) ? queue.tries[step] : 0
    if (!outage && tries >= afterMs.length) return false
    // An outage never ends the tries, so a record that meets one must not be tried without a pause.
    const delayMs = outage
      ? Math.max(100, outage.retryAfterMs ?? 0, afterMs[Math.min(queue.outages++, afterMs.length - 1)])
      : afterMs[tries]
    if (!outage) queue.tries = { ...queue.tries, [step]: tries + 1 }
    if (!retry) this.append(owner, name, queue, parking)
    this.save(owner, name, queue, Math.ceil(this.now() + delayMs))
    return true
  }

  *due({ now }: TimerContext): Iterable<Due> {
    for (const owner of this.steps) {
      const { nextTries, queues, records } = owner.state
      for (const {
        key: [, name],
      } of nextTries.queue([], [now + 1])) {
        const { value, bytes } = records.find([name, (queues.get([name]) as Queue).first]) as Entry<
          unknown,
          ParkedRecord
        >
        const { record, stamp, hold } = value()
        yield {
          kind: 'retry',
          take: taking(() => this.shift(owner, name, hold)),
          step: owner.step,
          queue: name,
          stamp,
          record,
          bytes,
        }
      }
    }
  }

  private queueNameOf(raw: RawRecord): string | null {
    const group = this.keysByGroup && 'group' in raw.content ? raw.content.group : null
    const key = group ? (keyOfGroup(group, true) as Buffer) : keyOf(raw)
    return key && shortened(key.toString('base64'))
  }

  private append({ state }: Retrying, name: string, queue: Queue, { raw, stamp, hold }: Parking): void {
    const { offset, source, place, timestamp } = raw
    const content = raw.content.kind === 'source' ? undefined : raw.content
    const record = {
      offset,
      source,
      place,
      timestamp,
      content,
      key: keyOf(raw),
      value: payloadOf(raw),
      headers: readExactHeaders(raw),
    }
    const number = queue.next++
    state.records.put([name, number], { record, stamp, hold })
    state.holds.put([hold, number, name], true)
    state.parked.add(1)
  }

  /** Takes out the queue's first record. The next record is then due at once. */
  private shift(owner: Retrying, name: string, hold: number): void {
    const { queues, records, holds, parked } = owner.state
    const queue = queues.get([name]) as Queue
    const number = queue.first++
    records.delete([name, number])
    holds.delete([hold, number, name])
    parked.add(-1)
    this.save(owner, name, { ...queue, tries: {}, outages: 0 }, 0)
  }

  /** `at` is the time of the queue's next try. */
  private save({ state: { queues, nextTries } }: Retrying, name: string, queue: Queue, at: number): void {
    nextTries.find([queue.at, name])?.delete()
    if (queue.first === queue.next) queues.delete([name])
    else {
      queues.put([name], { ...queue, at })
      nextTries.put([at, name], true)
    }
  }

  private named(step: string): Retrying {
    return this.steps.find(each => each.step === step) as Retrying
  }
}
