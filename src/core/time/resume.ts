/** Where a task's time goes on from, given what all the pipeline's tasks have stored. */

import { type InputTime, LATEST_TIME, NEVER, startOfTime, type TaskTime } from '../../common/time.js'
import type { Stage } from '../../config/compile/plan.js'
import { newFeeder } from './feeders.js'

export interface StoredTime {
  stage: Stage
  time: TaskTime
}

export class Resumption {
  /** The number of the latest run that any task has had a part in, and whether that run has finished. */
  readonly latestRun: number
  readonly isFinished: boolean

  constructor(private readonly all: StoredTime[]) {
    this.latestRun = this.greatest(time => time.run, 1)
    const last = all.filter(({ stage }) => !stage.next)
    // A last stage that has only just been added has stored nothing.
    this.isFinished = all.length > 0 && (last.length > 0 ? last : all).every(({ time }) => time.ended >= this.latestRun)
  }

  /** The run that a process takes part in. A bounded run on topics `continues` one that was interrupted, to the same ends. */
  nextRun(continues: boolean): number {
    const { latestRun } = this
    const hasEnd = ({ time }: StoredTime): boolean =>
      time.run === latestRun &&
      (time.ended === latestRun ||
        time.ending !== undefined ||
        Object.values(time.inputs.all).some(input => input.end !== undefined))
    return this.isFinished || (!continues && this.all.some(hasEnd)) ? latestRun + 1 : latestRun
  }

  /** Whether the stage after this one has a watermark. It gets one only once it has heard from every task that it knows of. */
  hasGoneOn({ next }: Stage): boolean {
    return this.all.some(({ stage, time }) => stage.index === next?.stage && time.watermark > NEVER)
  }

  /** `inputs` are the ids of a source stage's partitions. `soon` is a time that no watermark can reach before this task is heard. */
  timeOf(
    stage: Stage,
    own: TaskTime | undefined,
    inputs: string[],
    tasks: number,
    run: number,
    soon: number,
  ): TaskTime {
    const time = { ...(own ?? startOfTime()), run, tasks }
    if (!own && this.hasGoneOn(stage)) time.wholeUntil = soon
    // Between runs nothing is on its way, so it is known how far the others have got.
    if (this.isFinished && run > this.latestRun)
      time.wholeUntil = this.greatest(each => Math.max(each.watermark, each.closedAt))
    if (stage.repartition) return time
    // A restart is never idleness, and starts that count afresh.
    const inputOf = (id: string): InputTime => {
      const { end, seen: _seen, quietMs: _quietMs, ...rest }: InputTime = own?.inputs.all[id] ?? newFeeder()
      return own?.run === run ? { ...rest, end } : rest
    }
    const all = Object.fromEntries(inputs.map(id => [id, inputOf(id)]))
    return {
      ...time,
      isIdle: false,
      closedAt: this.closedAt,
      inputs: { all, advanced: own?.inputs.advanced },
    }
  }

  /** What a replay's records are judged against. The task that receives one tests it again. */
  forReplay(): TaskTime {
    const later = [...new Set(this.all.map(({ stage }) => stage))].filter(stage => stage.steps[0]?.groups?.makesResults)
    const watermarks = later.map(own => this.greatest((time, stage) => (stage === own ? time.watermark : NEVER)))
    const watermark = later.length > 0 ? Math.min(...watermarks) : NEVER
    return {
      ...startOfTime(),
      isReplay: true,
      watermark,
      wholeUntil: 2 * LATEST_TIME,
      closedAt: this.closedAt,
    }
  }

  /** The greatest time that had been read when a run last closed. Later stages may have closed beyond it. */
  private get closedAt(): number {
    const closed = this.all.map(({ time }) => time.closedAt).filter(time => time > NEVER)
    return closed.length > 0 ? Math.min(...closed) : NEVER
  }

  private greatest(of: (time: TaskTime, stage: Stage) => number, least = NEVER): number {
    return this.all.reduce((most, { time, stage }) => Math.max(most, of(time, stage)), least)
  }
}
