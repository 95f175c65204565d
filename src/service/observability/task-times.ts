import { stepNodesOf, stepsAfter } from '../../config/plan/graph.js'
import type { Plan } from '../../config/plan/plan.js'
import { mainTimeOf } from '../../config/plan/plan.js'
import type { Stage } from '../../config/plan/stage.js'
import { readsSource, stepsIn } from '../../config/plan/stage.js'
import type { TaskId } from '../../model/origin.js'
import { NEVER, type TaskTime } from '../../model/time.js'
import type { StepPlan } from '../../steps/contract/kind.js'

/** A watermark that has not moved for this long, while a step waits for it, gets a warning. */
const LONG_WAIT_MS = 60_000

const waitsForWatermark = (step: StepPlan): boolean => step.groups?.makesResults === true || step.timers === 'event'

/** One stage, over this replica's tasks. */
export interface StageSummary {
  name: string
  /** The least of the tasks' watermarks. Unset if there is none yet. */
  watermark?: number
  /** The slowest source partition, which holds the watermark back. The status JSON serves it under this name. */
  holder?: string
  isIdle: boolean
  entries: Record<string, number>
  parked: Record<string, number>
}

/** The committed time of each of this replica's tasks. */
export class TaskTimes {
  private readonly stages: Map<number, TaskTime>[]

  /** By step: when its watermark last moved. */
  private readonly moves = new Map<string, { watermark: number; atMs: number }>()

  constructor(private readonly plan: Plan) {
    this.stages = plan.stages.map(() => new Map())
  }

  set({ stage, partition }: TaskId, time: TaskTime | undefined): void {
    if (time) this.stages[stage].set(partition, time)
    else this.stages[stage].delete(partition)
  }

  summaries(): StageSummary[] {
    return this.plan.stages.map(stage => {
      const { name, index } = stage
      const steps = stepsIn(stage)
      const times = [...this.stages[index].values()].sort((a, b) => a.watermark - b.watermark)
      const total = (kind: 'entries' | 'parked', has: typeof steps): Record<string, number> =>
        Object.fromEntries(
          has.map(step => [step.name, times.reduce((sum, time) => sum + (time[kind][step.name] ?? 0), 0)]),
        )
      return {
        name,
        watermark: times.find(time => time.watermark > NEVER)?.watermark,
        holder: times[0]?.slowestPartition,
        isIdle: times.length > 0 && times.every(time => time.isIdle),
        entries: total(
          'entries',
          steps.filter(step => step.stateSettings),
        ),
        parked: total(
          'parked',
          steps.filter(step => step.retry),
        ),
      }
    })
  }

  /** A warning for each step that waits for a watermark which is not moving, with the cause. */
  warnings(nowMs: number): string[] {
    const { stages } = this.plan
    if (!mainTimeOf(this.plan)) return []
    const { graph } = this.plan
    const feedsWaiting = (step: StepPlan): boolean =>
      stepNodesOf(graph).some(node => node.step === step && stepsAfter(graph, node.id).some(waitsForWatermark))
    return stages.flatMap(stage => {
      const tasks = [...this.stages[stage.index].values()]
      // A clock timer needs no watermark, but a later stage waits for the timer's results, whose time is the watermark.
      return stepsIn(stage)
        .filter(step => waitsForWatermark(step) || (step.timers && feedsWaiting(step)))
        .flatMap(step => {
          const waiting = tasks.filter(time => time.entries[step.name] > 0)
          const stillMs = this.stillFor(step.name, waiting, nowMs)
          return waiting.flatMap(time => this.explain(stage, step.name, time, stillMs) ?? [])
        })
    })
  }

  /** How long the least watermark of some tasks has been where it is. */
  private stillFor(step: string, tasks: TaskTime[], nowMs: number): number {
    const watermark = Math.min(...tasks.map(time => time.watermark))
    if (this.moves.get(step)?.watermark !== watermark) this.moves.set(step, { watermark, atMs: nowMs })
    return nowMs - (this.moves.get(step)?.atMs ?? nowMs)
  }

  private explain(
    stage: Stage,
    step: string,
    { isIdle, slowestPartition, tasks }: TaskTime,
    stillMs: number,
  ): string | undefined {
    const advice = 'To advance it with the wall clock, set source.time.whenIdle to advance.'
    if (!isIdle && slowestPartition && stillMs >= LONG_WAIT_MS)
      return `the step "${step}" is waiting for ${slowestPartition}, which holds its watermark back. A partition does so until it has newer records, or has been read to its end and had nothing new for time.idleAfter.`
    if (!isIdle || mainTimeOf(this.plan)?.whenIdle !== 'wait') return undefined
    if (readsSource(stage) && tasks > 1)
      return `the timers of the step "${step}" on ${slowestPartition} wait for newer records there to move event time, since that partition is idle. Later windows and joins wait for those timers. To go by all partitions, put a repartition step before it. ${advice}`
    return `all partitions that feed the step "${step}" are idle, so its watermark cannot advance until newer records arrive. Later windows and joins wait for its results. ${advice}`
  }
}
