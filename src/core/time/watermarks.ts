/**
 * The watermark of several inputs, some of which may be idle. An input is a source partition, or a task of the stage before.
 * This class goes only by the order of what it is told, and by no clock.
 *
 * The watermark is the least of the inputs' own. An idle input is not left out of that, since it may have woken at the same
 * moment as the others, and its records may still be on their way. It gets a floor instead, which rises only to what had
 * been read before it was last found empty. That takes two looks. Here A is idle, and B goes on:
 *
 *     what happens                          A's own   A's seen   A's floor   B's own   watermark
 *     both give records                     10        -          -           12        10
 *     B gives more                          10        -          -           50        10
 *     A is found empty                      10        50         -           50        10
 *     B gives more                          10        50         -           90        10
 *     A is found empty again                10        90         50          90        50
 *     A is found empty, and holds a window
 *     whose result will have the time 69    10        90         69          90        69
 *     A wakes, with a record at 80          80        -          -           90        80
 *
 * The first look proves nothing, for it may have been taken before B's records were written. The second is taken only after the
 * first has committed, and so after them. An outage or a backlog gives no looks, and then the floor stays where it is.
 * An input that wakes loses its floor, which a third input may have kept the watermark from ever reaching. So the least can
 * fall, and the caller keeps the greatest that it has been.
 *
 * At the end of a bounded run an input may be excused, which needs no look, since it will give nothing more in that run.
 */

import { type Feeder, type Feeders, NEVER } from '../../model/time.js'

export const newFeeder = (): Feeder => ({ watermark: NEVER, latest: NEVER })

/** The run that is under way, and the last one that has finished. */
export interface RunNumbers {
  run: number
  finishedRun?: number
}

export const gaveInRun = ({ gave = 0 }: Pick<Feeder, 'gave'>, { finishedRun = 0 }: RunNumbers): boolean =>
  gave > finishedRun

export class Watermarks {
  /** It changes `stored` in place. */
  constructor(private readonly stored: Feeders) {}

  get areAllIdle(): boolean {
    return this.inputs.every(input => input.quietMs !== undefined)
  }

  /** A source partition has given a record. Its watermark never passes the present. Gives that watermark. */
  read(name: string, time: number, now: number, graceMs: number, run: number): number {
    const input = this.stored.all[name]
    if (time > input.latest) input.latest = time
    input.watermark = Math.max(input.watermark, Math.min(time, now) - graceMs)
    input.gave = run
    if (input.quietMs !== undefined || input.floor !== undefined) this.wake(name)
    return input.watermark
  }

  wake(name: string): void {
    const input = this.stored.all[name]
    input.quietMs = input.seen = input.floor = input.emptyAt = this.stored.base = undefined
  }

  /** The input has become idle. That frees nobody until it is found empty. */
  rest(name: string): void {
    this.stored.all[name].quietMs ??= 0
  }

  /**
   * The input's sources were found empty at `emptyAt`, which was after the last such news had committed. `advanceUpTo` is set
   * under `whenIdle: advance`.
   */
  foundEmpty(name: string, moreMs: number, emptyAt: number, advanceUpTo: number | undefined): void {
    const input = this.stored.all[name]
    const { floor = NEVER, seen = NEVER, earliestResult = seen, quietMs = 0 } = input
    input.floor = Math.max(floor, Math.min(seen, earliestResult))
    input.quietMs = quietMs + moreMs
    input.emptyAt = emptyAt
    if (advanceUpTo !== undefined && this.greatest > NEVER && this.areAllIdle) this.advance(advanceUpTo)
    input.seen = this.greatest
  }

  /** The watermark, and the source partition that holds it there. A run that has read nothing excuses nobody. */
  least(runs: RunNumbers): { watermark: number; holder?: string } {
    const excuses = this.inputs.some(input => gaveInRun(input, runs))
    let least: { watermark: number; holder?: string } = { watermark: this.greatest }
    for (const [name, input] of Object.entries(this.stored.all)) {
      const { floor = NEVER, earliestResult = Number.POSITIVE_INFINITY, holder = name } = input
      const isExcused = excuses && input.excused === runs.run
      const watermark = Math.max(input.watermark, isExcused ? earliestResult : Math.min(floor, earliestResult))
      if (watermark < least.watermark || (watermark === least.watermark && !least.holder)) least = { watermark, holder }
    }
    return least
  }

  /** What holds for all the inputs together. */
  summary(): Pick<Feeder, 'latest' | 'gave' | 'earliestResult' | 'emptyAt'> {
    const { inputs } = this
    const looks = inputs.map(input => input.emptyAt ?? NEVER)
    const results = inputs.flatMap(input => input.earliestResult ?? [])
    return {
      latest: Math.max(NEVER, ...inputs.map(input => input.latest)),
      gave: Math.max(0, ...inputs.map(input => input.gave ?? 0)),
      earliestResult: results.length > 0 ? Math.min(...results) : undefined,
      emptyAt: looks.length > 0 && !looks.includes(NEVER) ? Math.min(...looks) : undefined,
    }
  }

  private get inputs(): Feeder[] {
    return Object.values(this.stored.all)
  }

  private get greatest(): number {
    return this.inputs.reduce((most, { watermark }) => Math.max(most, watermark), this.stored.advanced ?? NEVER)
  }

  /** Time moves on from the greatest watermark by as long as every input has been idle. */
  private advance(upTo: number): void {
    const { stored, inputs } = this
    if (stored.base === undefined) for (const input of inputs) input.quietMs = 0
    stored.base ??= this.greatest
    const quietMs = Math.min(...inputs.map(input => input.quietMs as number))
    stored.advanced = Math.max(stored.advanced ?? NEVER, Math.min(upTo, stored.base + quietMs))
  }
}
