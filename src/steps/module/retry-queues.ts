/**
 * The records that `retry` has parked, in a queue for each key. In the state of the step that parked its first record,
 * `q` and a queue's name gives the queue; `r`, the name and a number gives a record; `a` and a time lists the queues by
 * their next try; and `h` lists the records by the watermark that each holds back.
 */

import { firstOf } from '../../common/collections.js'
import type { Outage } from '../../common/errors.js'
import { packValue, unpackValue } from '../../formats/json/exact.js'
import { readExactHeaders } from '../../formats/record-batch/headers.js'
import { keyOf, type ListedRecord, payloadOf, placeOf, type RawRecord } from '../../model/chunk.js'
import type { Due } from '../../model/content.js'
import { fromSortable, SORTABLE_LENGTH, type Stamp, sortable } from '../../model/time.js'
import type { StepPlan } from '../contract/kind.js'
import { keyPart, type Moment, type Schedule, type StepState } from '../contract/state.js'
import { keyOfGroup } from '../grouping/key.js'

type Lot = NonNullable<StepPlan['retry']> & { step: string; state: StepState }

interface Queue {
  /** The numbers of its first record, and of the next to be added. */
  first: number
  next: number
  at: number
  /** Of its first record: how many times each step has thrown, and how many outages it has met. */
  tries: Record<string, number>
  outages: number
}

interface Parked {
  record: ListedRecord
  stamp: Stamp | undefined
  hold: number
}

const COUNT = 'c'

export class Parking implements Schedule {
  private readonly lots: Lot[]

  constructor(
    private readonly steps: StepPlan[],
    stateOf: (step: string) => StepState,
    private readonly now: () => number,
  ) {
    this.lots = steps.flatMap(({ name, retry }) => (retry ? { ...retry, step: name, state: stateOf(name) } : []))
  }

  covers(step: string): boolean {
    return this.lots.some(lot => lot.step === step)
  }

  counts(): Record<string, number> {
    return Object.fromEntries(this.lots.map(lot => [lot.step, this.countIn(lot)]))
  }

  isEmpty(): boolean {
    return this.lots.every(lot => this.countIn(lot) === 0)
  }

  isFull(): boolean {
    return this.lots.some(lot => this.countIn(lot) >= lot.maxParked)
  }

  /** The watermark that must not be passed. Undefined if nothing is parked. */
  hold(): number | undefined {
    return this.earliest('h')
  }

  wakeAt(): number | undefined {
    return this.earliest('a')
  }

  /** Parks a record if an earlier one of its key is parked, and says so. */
  joinsQueue(raw: RawRecord, stamp: Stamp | undefined, hold: number): boolean {
    const name = this.queueNameOf(raw)
    const lot = this.lots.find(each => name !== null && each.state.get(`q${name}`) !== undefined)
    if (!lot || name === null) return false
    const queue = this.queueOf(lot, name)
    this.append(lot, name, queue, raw, stamp, hold)
    this.save(lot, name, queue, queue.at)
    return true
  }

  /** For a record that has made a step throw. False, with nothing changed, if it has had its last try. */
  park(raw: RawRecord, stamp: Stamp | undefined, hold: number, step: string, outage: Outage | undefined): boolean {
    const { parked } = raw.due ?? {}
    const { afterMs } = this.lotOf(step)
    const lot = this.lotOf(parked?.step ?? step)
    const name =
      parked?.queue ?? this.queueNameOf(raw) ?? keyPart(`~${this.now()} ${raw.offset} ${JSON.stringify(placeOf(raw))}`)
    const queue = parked ? this.queueOf(lot, name) : { first: 0, next: 0, at: 0, tries: {}, outages: 0 }
    const tries = Object.hasOwn(queue.tries, step) ? queue.tries[step] : 0
    if (!outage && tries >= afterMs.length) return false
    // An outage never ends the tries, so it must not be tried without a pause.
    const delayMs = outage
      ? Math.max(100, outage.retryAfterMs ?? 0, afterMs[Math.min(queue.outages++, afterMs.length - 1)])
      : afterMs[tries]
    if (!outage) queue.tries = { ...queue.tries, [step]: tries + 1 }
    if (!parked) this.append(lot, name, queue, raw, stamp, hold)
    this.save(lot, name, queue, Math.ceil(this.now() + delayMs))
    return true
  }

  *due({ now }: Moment): Iterable<Due> {
    for (const lot of this.lots) {
      for (const [key] of lot.state.queue('a', `a${sortable(now + 1)}`)) {
        const name = key.slice(1 + SORTABLE_LENGTH)
        const packed = lot.state.get(`r${name}\0${sortable(this.queueOf(lot, name).first)}`) as string
        const { record, stamp, hold } = unpackValue(packed) as Parked
        const take = (): boolean => {
          this.shift(lot, name, hold)
          return true
        }
        yield { take, parked: { step: lot.step, queue: name, stamp, record }, bytes: packed.length }
      }
    }
  }

  private queueNameOf(raw: RawRecord): string | null {
    const { group, timer } = raw.carried ?? {}
    const key = this.steps[0].groups?.setsKey && group && !timer ? (keyOfGroup(group, true) as Buffer) : keyOf(raw)
    return key && keyPart(key.toString('base64'))
  }

  private append(lot: Lot, name: string, queue: Queue, raw: RawRecord, stamp: Stamp | undefined, hold: number): void {
    const { offset, source, place, timestamp, carried } = raw
    const record = {
      offset,
      source,
      place,
      timestamp,
      carried,
      key: keyOf(raw),
      value: payloadOf(raw),
      headers: readExactHeaders(raw),
    }
    const number = sortable(queue.next++)
    lot.state.put(`r${name}\0${number}`, packValue({ record, stamp, hold } satisfies Parked))
    lot.state.put(`h${sortable(hold)}${number}${name}`, '1')
    lot.state.put(COUNT, String(this.countIn(lot) + 1))
  }

  /** The next record of the queue is due at once. */
  private shift(lot: Lot, name: string, hold: number): void {
    const { state } = lot
    const queue = this.queueOf(lot, name)
    const number = sortable(queue.first++)
    const count = this.countIn(lot) - 1
    state.delete(`r${name}\0${number}`)
    state.delete(`h${sortable(hold)}${number}${name}`)
    if (count > 0) state.put(COUNT, String(count))
    else state.delete(COUNT)
    this.save(lot, name, { ...queue, tries: {}, outages: 0 }, 0)
  }

  private save({ state }: Lot, name: string, queue: Queue, at: number): void {
    if (state.get(`a${sortable(queue.at)}${name}`)) state.delete(`a${sortable(queue.at)}${name}`)
    if (queue.first === queue.next) state.delete(`q${name}`)
    else {
      state.put(`q${name}`, JSON.stringify({ ...queue, at }))
      state.put(`a${sortable(at)}${name}`, '1')
    }
  }

  private earliest(letter: string): number | undefined {
    const times = this.lots
      .flatMap(({ state }) => firstOf(state.queue(letter, `${letter}~`))?.[0] ?? [])
      .map(key => fromSortable(key, 1))
    return times.length > 0 ? Math.min(...times) : undefined
  }

  private lotOf(step: string): Lot {
    return this.lots.find(lot => lot.step === step) as Lot
  }

  private queueOf({ state }: Lot, name: string): Queue {
    return JSON.parse(state.get(`q${name}`) as string)
  }

  private countIn({ state }: Lot): number {
    return Number(state.get(COUNT) ?? 0)
  }
}
