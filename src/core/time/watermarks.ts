/**
 * The watermark of several inputs, some of which may be idle. An input is a source partition, or a task of an earlier stage.
 * This class goes only by the order of the calls to it, and by no clock.
 *
 * The watermark is the least of the inputs' own watermarks. An idle input is not left out of that, since it may have woken at the
 * same moment as the others, and its records may still be on their way. An idle input gets a floor instead. The floor rises only to
 * what had been read before the input was last found empty, which takes two looks. Here A is idle, and B goes on:
 *
 *     what happens                          A's own   A's nextFloor   A's floor   B's own   watermark
 *     both give records                     10        -               -           12        10
 *     B gives more                          10        -               -           50        10
 *     A is found empty                      10        50              -           50        10
 *     B gives more                          10        50              -           90        10
 *     A is found empty again                10        90              50          90        50
 *     A is found empty, and holds a window
 *     whose result will have the time 69    10        90              69          90        69
 *     A wakes, with a record at 80          80        -               -           90        80
 *
 * The first look proves nothing, for it may have been taken before B's records were written. The second look is taken only after
 * the first has committed, and so after B's records. An outage or a backlog gives no looks, and then the floor stays where it is.
 * An input that wakes loses its floor, which a third input may have kept the watermark from ever reaching. So the least can
 * fall, and the caller keeps the greatest value that the least has had.
 *
 * At the end of a bounded run an input may be exhausted. That needs no look, since the input will give nothing more in that run.
 */

import type { TaskRun } from '../../model/time.js'
import { type InputWatermark, type InputWatermarks, NEVER } from '../../model/time.js'

export const newInput = (): InputWatermark => ({ watermark: NEVER, greatestTime: NEVER })

type RunNumbers = Pick<TaskRun, 'run' | 'completedRun'>

export const gaveInRun = (
  { lastRecordRun = 0 }: Pick<InputWatermark, 'lastRecordRun'>,
  { completedRun = 0 }: RunNumbers,
): boolean => lastRecordRun > completedRun

export class Watermarks {
  /** The methods change `state` in place. */
  constructor(private readonly state: InputWatermarks) {}

  get areAllIdle(): boolean {
    return this.inputs.every(input => input.quietMs !== undefined)
  }

  /** A source partition has given a record. Gives the partition's watermark, which never passes the present. */
  read(name: string, time: number, now: number, graceMs: number, run: number): number {
    const input = this.state.byName[name]
    if (time > input.greatestTime) input.greatestTime = time
    input.watermark = Math.max(input.watermark, Math.min(time, now) - graceMs)
    input.lastRecordRun = run
    if (input.quietMs !== undefined || input.floor !== undefined) this.wake(name)
    return input.watermark
  }

  wake(name: string): void {
    const input = this.state.byName[name]
    input.quietMs = input.nextFloor = input.floor = input.emptyAt = this.state.advancedFrom = undefined
  }

  /** The input has become idle. It still holds the watermark until it is found empty. */
  markIdle(name: string): void {
    this.state.byName[name].quietMs ??= 0
  }

  /**
   * The input's sources were found empty at `emptyAt`, which was after the last such signal had committed. `advanceUpTo` is set
   * under `whenIdle: advance`.
   */
  foundEmpty(name: string, moreMs: number, emptyAt: number, advanceUpTo: number | undefined): void {
    const input = this.state.byName[name]
    const { floor = NEVER, nextFloor = NEVER, earliestResult = nextFloor, quietMs = 0 } = input
    input.floor = Math.max(floor, Math.min(nextFloor, earliestResult))
    input.quietMs = quietMs + moreMs
    input.emptyAt = emptyAt
    if (advanceUpTo !== undefined && this.greatest > NEVER && this.areAllIdle) this.advance(advanceUpTo)
    input.nextFloor = this.greatest
  }

  /** The watermark, and the source partition that holds it there. In a run that has read nothing, even an exhausted input is waited for. */
  least(runs: RunNumbers): { watermark: number; slowestPartition?: string } {
    const hasRead = this.inputs.some(input => gaveInRun(input, runs))
    let least: { watermark: number; slowestPartition?: string } = { watermark: this.greatest }
    for (const [name, input] of Object.entries(this.state.byName)) {
      const { floor = NEVER, earliestResult = Number.POSITIVE_INFINITY, slowestPartition = name } = input
      const isExhausted = hasRead && input.exhaustedRun === runs.run
      const watermark = Math.max(input.watermark, isExhausted ? earliestResult : Math.min(floor, earliestResult))
      if (watermark < least.watermark || (watermark === least.watermark && !least.slowestPartition))
        least = { watermark, slowestPartition }
    }
    return least
  }

  /** What holds for all the inputs together. */
  summary(): Pick<InputWatermark, 'greatestTime' | 'lastRecordRun' | 'earliestResult' | 'emptyAt'> {
    const { inputs } = this
    const looks = inputs.map(input => input.emptyAt ?? NEVER)
    const results = inputs.flatMap(input => input.earliestResult ?? [])
    return {
      greatestTime: Math.max(NEVER, ...inputs.map(input => input.greatestTime)),
      lastRecordRun: Math.max(0, ...inputs.map(input => input.lastRecordRun ?? 0)),
      earliestResult: results.length > 0 ? Math.min(...results) : undefined,
      emptyAt: looks.length > 0 && !looks.includes(NEVER) ? Math.min(...looks) : undefined,
    }
  }

  private get inputs(): InputWatermark[] {
    return Object.values(this.state.byName)
  }

  private get greatest(): number {
    return this.inputs.reduce((most, { watermark }) => Math.max(most, watermark), this.state.advancedTo ?? NEVER)
  }

  /** Time moves on from the greatest watermark by as long as every input has been idle. */
  private advance(upTo: number): void {
    const { state, inputs } = this
    if (state.advancedFrom === undefined) for (const input of inputs) input.quietMs = 0
    state.advancedFrom ??= this.greatest
    const quietMs = Math.min(...inputs.map(input => input.quietMs as number))
    state.advancedTo = Math.max(state.advancedTo ?? NEVER, Math.min(upTo, state.advancedFrom + quietMs))
  }
}
