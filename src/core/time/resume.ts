/** Where a task's time goes on from, given what all the pipeline's tasks have stored. */

import type { Stage, TimePlan } from '../../config/plan/plan.js'
import { type InputTime, isClosing, LATEST_TIME, NEVER, startOfTime, type TaskTime } from '../../model/time.js'
import { newFeeder } from './watermarks.js'

export interface StoredTime {
  stage: Stage
  time: TaskTime
}

/** A task that is about to start. */
export interface Starting {
  stage: Stage
  stored: TaskTime | undefined
  /** The ids of its partitions, if they are a source's. */
  inputs: string[]
  /** How many tasks its stage has, and whether this one's partition was added after the others had begun. */
  tasks: number
  isAdded: boolean
}

type Settings = Pick<TimePlan, 'atEnd' | 'whenIdle'> | undefined

const hasEnd = ({ run, ended, ending, inputs }: TaskTime): boolean =>
  ended === run || ending === run || Object.values(inputs.all).some(input => input.end !== undefined)

/** For a task of a later stage. One that has begun to close will finish before it takes another record. */
const closedAtOf = (time: TaskTime): number => Math.max(time.closedAt, isClosing(time) ? time.latest : NEVER)

const closedUpTo = (time: TaskTime): number => Math.max(closedAtOf(time), time.closedBeyond?.[1] ?? NEVER)

/** A task's time once a reset has kept its state. It is in a new run, and only a closing that has begun goes on. */
export function afterReset(time: TaskTime): TaskTime {
  const inputs = Object.entries(time.inputs.all).map(([id, input]) => [id, { ...input, end: undefined }])
  return {
    ...time,
    run: time.run + 1,
    ending: isClosing(time) ? time.ending : undefined,
    upstream: undefined,
    inputs: { all: Object.fromEntries(inputs) },
  }
}

export class Resumption {
  /** The number of the latest run that any task has had a part in, and of the latest that every task has finished. */
  readonly latestRun: number
  readonly finishedRun: number

  /** `settings` are the main source's. */
  constructor(
    private readonly all: StoredTime[],
    private readonly settings: Settings = undefined,
  ) {
    this.latestRun = this.greatest(time => time.run, 1)
    const last = all.filter(({ stage }) => !stage.next).map(({ time }) => time)
    // A task whose replica died before its first commit has stored nothing, and has not finished.
    const isWhole = last.length > 0 && last.every(time => time.tasks <= last.length)
    const ended = isWhole ? Math.min(...last.map(time => time.ended)) : 0
    this.finishedRun = this.greatest(time => time.finishedRun ?? 0, ended)
  }

  /**
   * The run that a process takes part in. A bounded run on topics `continues` one that was interrupted, to the same ends. Any
   * other takes a new number, so that the ends which are on their way through the stages no longer count.
   */
  nextRun(continues: boolean): number {
    const { latestRun, all } = this
    const begun = all.filter(({ time }) => time.run === latestRun && hasEnd(time))
    const isAlike = begun.every(({ time }) => (time.atEnd ?? this.atEnd) === this.atEnd)
    // A last stage that has only just been added has stored nothing. Nor has one whose replica is slow to start, though.
    const hasNewEnd =
      all.every(({ stage, time }) => stage.next && time.ended >= latestRun) &&
      all.some(({ stage, time }) => time.feeds !== stage.next?.name)
    const isOver = this.finishedRun >= latestRun || hasNewEnd || (begun.length > 0 && !(continues && isAlike))
    return isOver ? latestRun + 1 : latestRun
  }

  /** Whether the stage after this one has a watermark. It gets one only once it has heard from every task that it knows of. */
  hasGoneOn(stage: Stage): boolean {
    return this.timesAfter(stage).some(time => time.watermark > NEVER)
  }

  /** `soon` is a time that no watermark can reach before this task is heard. */
  timeOf(starting: Starting, run: number, soon: number): TaskTime {
    const { stage, stored, inputs, tasks } = starting
    const own = stored ?? startOfTime()
    // A task that has begun to close must finish, or what it has closed could be opened again.
    const ending = own.ending === run || isClosing({ atEnd: this.atEnd, ...own }) ? own.ending : undefined
    const time: TaskTime = {
      ...own,
      run,
      tasks,
      feeds: stage.next?.name,
      atEnd: this.atEnd,
      finishedRun: this.finishedRun,
      wholeUntil: Math.max(this.passedUpTo(starting, run, soon), ...this.timesAfter(stage).map(closedUpTo)),
      ending,
    }
    if (stage.repartition) return time
    // A restart is never idleness, and starts that count afresh.
    const inputOf = (id: string): InputTime => {
      const {
        end,
        seen: _seen,
        quietMs: _quietMs,
        emptyAt: _at,
        ...rest
      }: InputTime = own.inputs.all[id] ?? newFeeder()
      return own.run === run ? { ...rest, end } : rest
    }
    return {
      ...time,
      isIdle: false,
      closedAt: Math.max(NEVER, ...this.timesAfter(stage).map(closedAtOf)),
      inputs: { all: Object.fromEntries(inputs.map(id => [id, inputOf(id)])), advanced: own.inputs.advanced },
    }
  }

  /** What a replay's records are judged against. The task that receives one tests it again. */
  forReplay(): TaskTime {
    const later = [...new Set(this.all.map(({ stage }) => stage))].filter(stage => stage.steps[0]?.groups?.makesResults)
    const watermarks = later.map(own => this.greatest((time, stage) => (stage === own ? time.watermark : NEVER)))
    const watermark = later.length > 0 ? Math.min(...watermarks) : NEVER
    const closed = this.all.flatMap(({ stage, time }) =>
      stage.repartition && time.closedAt > NEVER ? time.closedAt : [],
    )
    return {
      ...startOfTime(),
      isReplay: true,
      watermark,
      wholeUntil: 2 * LATEST_TIME,
      closedAt: closed.length > 0 ? Math.min(...closed) : NEVER,
    }
  }

  private get atEnd(): TaskTime['atEnd'] {
    return this.settings?.atEnd
  }

  private timesAfter({ next }: Stage): TaskTime[] {
    return this.all.flatMap(({ stage, time }) => (stage.index === next?.stage ? [time] : []))
  }

  /**
   * How far the next stage may have gone on without a task. A new task may have been passed by without limit. A running one can
   * only guess by the wall clock, and that guess stands while the next stage may still act on its last report. Otherwise the
   * stored watermarks show how far it really went, and after a run that closed everything, only advancing time can be past `closedAt`.
   */
  private passedUpTo({ stage, stored, isAdded }: Starting, run: number, soon: number): number {
    const reached = this.greatest(time => time.watermark)
    if (!stored) return isAdded || this.hasGoneOn(stage) ? Math.max(soon, reached) : NEVER
    const [isFinished, advances] = [this.finishedRun >= stored.run, this.settings?.whenIdle === 'advance']
    const mayStillBePassed = stored.version === 0 || stored.ended >= run || (advances && !isFinished)
    if (mayStillBePassed) return stored.wholeUntil
    const hasClosed = stored.atEnd === 'close' && isFinished && !advances
    return hasClosed ? NEVER : Math.min(stored.wholeUntil, reached)
  }

  private greatest(of: (time: TaskTime, stage: Stage) => number, least = NEVER): number {
    return this.all.reduce((most, { time, stage }) => Math.max(most, of(time, stage)), least)
  }
}
