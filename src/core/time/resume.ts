/** Where a task's time goes on from, given what all the pipeline's tasks have stored. */

import { leastOf, mapValues } from '../../common/collections.js'
import type { Plan } from '../../config/plan/plan.js'
import { receiversOf } from '../../config/plan/plan.js'
import type { Stage, TimePlan } from '../../config/plan/stage.js'
import { groupingOf, isLastStage, readsSource, sourceTimeOf } from '../../config/plan/stage.js'
import { digestOfTopology } from '../../config/plan/state-digests.js'
import type { InputWatermark } from '../../model/time.js'
import { LATEST_TIME, NEVER, startOfTime, type TaskTime } from '../../model/time.js'
import { isClosing } from './run-end.js'
import { newInput } from './watermarks.js'

export interface StoredTime {
  stage: Stage
  time: TaskTime
}

/** A task that is about to start. */
export interface StartingTask {
  stage: Stage
  stored: TaskTime | undefined
  /** The ids of the task's partitions, if they are a source's. */
  inputs: string[]
  /** How many tasks the stage has, and whether this task's partition was added after the other tasks had begun. */
  tasks: number
  isAdded: boolean
}

/** Whether a task has a part in a bounded run, with ends that the other tasks must keep to. */
const hasEnd = ({ run, endedRun, endingRun, inputs }: TaskTime): boolean =>
  endedRun === run || endingRun === run || Object.values(inputs.byName).some(input => input.endOffset !== undefined)

/** For a task of a later stage. A task that has begun to close will finish closing before it takes another record. */
const closedAtOf = (time: TaskTime): number => Math.max(time.closedAt, isClosing(time) ? time.greatestTime : NEVER)

const closedUpTo = (time: TaskTime): number => Math.max(closedAtOf(time), time.closedBeyond?.[1] ?? NEVER)

const mergesStages = ({ inputs }: Stage): boolean => inputs.filter(edge => edge.side === 0).length > 1

const greatest = (times: TaskTime[], of: (time: TaskTime) => number, least = NEVER): number =>
  times.reduce((most, time) => Math.max(most, of(time)), least)

/** A task's time once a reset has kept its state. The task is in a new run, and only a closing that has begun goes on. */
export const afterReset = (time: TaskTime): TaskTime => ({
  ...time,
  run: time.run + 1,
  endingRun: isClosing(time) ? time.endingRun : undefined,
  upstream: undefined,
  inputs: { byName: mapValues(time.inputs.byName, input => ({ ...input, endOffset: undefined })) },
})

export class Resumption {
  /** The number of the latest run that any task has had a part in, and of the latest run that every task has ended. */
  readonly latestRun: number
  readonly completedRun: number
  private readonly times: TaskTime[]
  private readonly settings: Partial<TimePlan>
  private readonly topology: string

  constructor(
    private readonly plan: Pick<Plan, 'stages'>,
    private readonly stored: StoredTime[],
  ) {
    this.settings = sourceTimeOf(plan.stages[0]) ?? {}
    this.topology = digestOfTopology(plan)
    this.times = stored.map(({ time }) => time)
    this.latestRun = greatest(this.times, time => time.run, 1)
    const ended = Math.min(...plan.stages.filter(isLastStage).map(stage => this.lastRunEndedBy(stage)))
    this.completedRun = greatest(this.times, time => time.completedRun ?? 0, ended)
  }

  /**
   * The run that a process takes part in. A bounded run on topics `continues` a run that was interrupted, to the same ends. Any
   * other process takes a new number, so that the ends which are on their way through the stages no longer count.
   */
  nextRun(continues: boolean): number {
    const { latestRun, times, settings } = this
    const begun = times.filter(time => time.run === latestRun && hasEnd(time))
    const isAlike = begun.every(time => (time.atEnd ?? settings.atEnd) === settings.atEnd)
    const isOver =
      this.completedRun >= latestRun || this.hasEndedWithOtherStages() || (begun.length > 0 && !(continues && isAlike))
    return isOver ? latestRun + 1 : latestRun
  }

  /** Whether a stage after this one has a watermark. A stage gets one only once it has heard from every task that it knows of. */
  hasGoneOn(stage: Stage): boolean {
    return this.timesAfter(stage)
      .flat()
      .some(time => time.watermark > NEVER)
  }

  /** `soon` is a time that no watermark can reach before this task has reported. */
  timeOf(starting: StartingTask, run: number, soon: number): TaskTime {
    const { stage, stored, inputs, tasks } = starting
    const { atEnd } = this.settings
    const own = stored ?? startOfTime()
    const after = this.timesAfter(stage)
    const time: TaskTime = {
      ...own,
      run,
      tasks,
      atEnd,
      topology: this.topology,
      completedRun: this.completedRun,
      combineAfter: greatest(after.flat(), closedUpTo, this.passedByUpTo(starting, run, soon)),
      // A task that has begun to close must finish, or what it has closed could be opened again.
      endingRun: own.endingRun === run || isClosing({ atEnd, ...own }) ? own.endingRun : undefined,
    }
    if (!readsSource(stage)) return time
    // A restart is never idleness, so the count towards `idleAfter` starts again.
    const inputOf = (id: string): InputWatermark => {
      const {
        endOffset,
        nextFloor: _nextFloor,
        quietMs: _quietMs,
        emptyAt: _emptyAt,
        ...rest
      } = own.inputs.byName[id] ?? newInput()
      return own.run === run ? { ...rest, endOffset } : rest
    }
    return {
      ...time,
      isIdle: false,
      // Only what every later stage has closed is surely late. Each of those stages judges the other records for itself.
      closedAt: leastOf(after.map(times => greatest(times, closedAtOf))) ?? NEVER,
      inputs: { byName: Object.fromEntries(inputs.map(id => [id, inputOf(id)])), advancedTo: own.inputs.advancedTo },
    }
  }

  /** What a replay's records are judged against. The task that receives such a record judges it again. */
  forReplay(): TaskTime {
    const makers = this.plan.stages.filter(stage => groupingOf(stage)?.makesResults).map(stage => this.timesOf(stage))
    const least = (of: (time: TaskTime) => number): number => leastOf(makers.map(times => greatest(times, of))) ?? NEVER
    return {
      ...startOfTime(),
      isReplay: true,
      watermark: least(time => time.watermark),
      closedAt: least(time => time.closedAt),
      combineAfter: 2 * LATEST_TIME,
    }
  }

  /**
   * Whether the latest run was complete before the stages were changed. A new stage has stored nothing, but nor has a stage whose
   * replica is slow to start. A stage that has been removed and added again has stored an earlier run's topology.
   */
  private hasEndedWithOtherStages(): boolean {
    const { latestRun, times } = this
    const topologies = times.filter(time => time.run === latestRun).map(time => time.topology)
    return (
      topologies.some(topology => topology !== this.topology) &&
      times.every(time => time.endedRun >= latestRun || !topologies.includes(time.topology))
    )
  }

  private timesOf({ index }: Stage): TaskTime[] {
    return this.stored.flatMap(({ stage, time }) => (stage.index === index ? time : []))
  }

  /** The times of the tasks of each stage that this stage feeds. */
  private timesAfter(stage: Stage): TaskTime[][] {
    return receiversOf(this.plan, stage).map(receiver => this.timesOf(receiver))
  }

  /** A task whose replica died before its first commit has stored nothing, and has ended no run. */
  private lastRunEndedBy(stage: Stage): number {
    const times = this.timesOf(stage)
    return times.every(time => time.tasks <= times.length) ? (leastOf(times.map(time => time.endedRun)) ?? 0) : 0
  }

  /**
   * How far a later stage may have gone on without a task. A new task may have been passed by without limit, and so may a task
   * that a new merge leads to that stage. A running task can only guess by the wall clock, and the guess stands while the later stage may still act on the task's last report. Otherwise the
   * stored watermarks show how far the later stage really went. After a run that closed everything, only advancing time can be
   * past `closedAt`.
   */
  private passedByUpTo({ stage, stored, isAdded }: StartingTask, run: number, soon: number): number {
    const reached = greatest(this.times, time => time.watermark)
    if (!stored) return isAdded || this.hasGoneOn(stage) ? Math.max(soon, reached) : NEVER
    const mayBeNewInput = stored.topology !== this.topology && receiversOf(this.plan, stage).some(mergesStages)
    if (mayBeNewInput && this.hasGoneOn(stage)) return Math.max(soon, reached, stored.combineAfter)
    const [isComplete, advances] = [this.completedRun >= stored.run, this.settings.whenIdle === 'advance']
    const mayStillBePassed = stored.version === 0 || stored.endedRun >= run || (advances && !isComplete)
    if (mayStillBePassed) return stored.combineAfter
    const hasClosed = stored.atEnd === 'close' && isComplete && !advances
    return hasClosed ? NEVER : Math.min(stored.combineAfter, reached)
  }
}
