/**
 * How watermarks cross a repartition. Each task reports to partition 0 of the internal topic, whose task keeps the reports
 * in its state, and broadcasts their least to the other partitions. So N tasks that feed M cost N + M records, not N × M.
 * A broadcast is written only after its reports have committed, and so lands behind all the records that came before them.
 */

import { leadsToJoin, type Plan, type Stage } from '../../config/plan/plan.js'
import { type Feeders, NEVER, type TaskTime, type Upstream } from '../../model/time.js'
import { newFeeder, Watermarks } from './watermarks.js'

export interface Broadcast extends Upstream {
  run: number
  watermark: number
  latest: number
  holder?: string
  isIdle?: boolean
  /** All of the run's input has been sent. */
  hasEnded?: boolean
}

export interface Report extends Omit<Broadcast, 'offset'> {
  /** The stage that it comes from, which side of a join that is, and which of how many tasks. */
  from: [stage: string, side: number, partition: number, tasks: number]
  /** Set if its sources have been found empty since its last such report committed: how long after that. */
  quietMs?: number
  /** Nobody need wait for it during the rest of the run. */
  isExcused?: boolean
}

interface Stored extends Feeders {
  sides: ([stage: string, tasks: number] | null)[]
  last: Broadcast
}

/** Where the reports are kept, in the state of the stage's first step. */
export const REPORTS_KEY = '!'

/** A change in any other field can wait for the next broadcast. */
const NEWS = ['watermark', 'holder', 'isIdle', 'hasEnded', 'earliestResult', 'emptyAt'] as const

export const advanceUpTo = ({ stages: [{ time }] }: Plan, now: number): number | undefined =>
  time?.whenIdle === 'advance' ? now - time.graceMs : undefined

/** The reports that one stage has had from the tasks that feed it. */
export class Reports {
  private readonly stored: Stored
  private readonly watermarks: Watermarks

  constructor(
    private readonly plan: Plan,
    private readonly stage: Stage,
    json: string | undefined,
  ) {
    this.stored = json ? JSON.parse(json) : { all: {}, sides: [], last: { run: 0, watermark: NEVER, latest: NEVER } }
    this.watermarks = new Watermarks(this.stored)
  }

  get json(): string {
    return JSON.stringify(this.stored)
  }

  /** Takes the report at an offset, and gives the broadcast that it leads to, if there is anything new to say. */
  take(report: Report, offset: number, { finishedRun }: TaskTime, now: number): Broadcast | undefined {
    const { stored, watermarks, plan, stage } = this
    const { all, sides, last } = stored
    this.note(report, now)
    const run = Math.max(last.run, report.run)
    const unheard = plan.stages.find(({ next }) => next?.stage === stage.index && !sides[next.side])
    const { watermark, holder } = watermarks.least({ run, finishedRun })
    const summary = watermarks.summary()
    const next: Broadcast = unheard
      ? { ...last, holder: `every partition of ${unheard.name}` }
      : {
          ...summary,
          run,
          watermark: Math.max(last.watermark, watermark),
          holder,
          latest: Math.max(last.latest, summary.latest),
          isIdle: watermarks.areAllIdle,
          hasEnded: Object.values(all).every(each => each.ended === run),
          emptyAt: leadsToJoin(plan, stage) ? summary.emptyAt : undefined,
        }
    stored.last = next
    const isNews = NEWS.some(key => next[key] !== last[key]) || (next.hasEnded && next.run !== last.run)
    return isNews ? { ...next, offset } : undefined
  }

  /** An earlier release does not say when it looked or last read, which is then taken to be now. */
  private note(report: Report, now: number): void {
    const { watermarks, stored } = this
    const { run, gave = run, emptyAt = now, quietMs } = report
    const name = this.expect(report.from)
    const feeder = stored.all[name]
    Object.assign(feeder, {
      watermark: Math.max(feeder.watermark, report.watermark),
      latest: report.latest,
      gave,
      earliestResult: report.earliestResult,
      holder: report.holder ?? feeder.holder,
      ended: report.hasEnded ? run : undefined,
      excused: report.isExcused ? run : undefined,
    })
    if (!report.isIdle) watermarks.wake(name)
    else if (quietMs === undefined) watermarks.rest(name)
    else watermarks.foundEmpty(name, quietMs, emptyAt, advanceUpTo(this.plan, now))
  }

  /** Waits from now on for every task of the sender's stage. Gives the sender's name among them. */
  private expect([stage, side, partition, tasks]: Report['from']): string {
    const { all, sides } = this.stored
    if (sides[side]?.[0] !== stage || sides[side]?.[1] !== tasks) {
      const kept = sides[side]?.[0] === stage ? tasks : 0
      for (let each = kept; `${side} ${each}` in all; each++) delete all[`${side} ${each}`]
      for (let each = 0; each < tasks; each++)
        all[`${side} ${each}`] ??= { ...newFeeder(), holder: `partition ${each} of ${stage}` }
      sides[side] = [stage, tasks]
    }
    all[`${side} ${partition}`] ??= newFeeder()
    return `${side} ${partition}`
  }
}
