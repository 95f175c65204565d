import { leastOf } from '../../common/collections.js'
import { upstreamOf } from '../../config/plan/graph.js'
import type { Plan } from '../../config/plan/plan.js'
import { stepsOf } from '../../config/plan/plan.js'
import type { StageEdge } from '../../config/plan/stage.js'
import { readsSource } from '../../config/plan/stage.js'
import type { Report } from '../../model/reports.js'
import type { TaskTime, Upstream } from '../../model/time.js'
import { sumOf } from '../../model/time.js'
import { gaveInRun } from './watermarks.js'

/** What a later stage must be told as soon as it changes. */
type Status = Pick<Report, 'watermark' | 'isIdle' | 'hasEnded' | 'earliestResult'>

/** A look that has found all of a task's sources empty. */
export type EmptyLook = Pick<Report, 'quietMs' | 'emptyAt'>

/** What the reporter asks of its task. */
interface Reported {
  time: TaskTime
  partition: number
  upstream: Upstream
  earliestResult(steps: string[]): number | undefined
  now(): number
}

/** Writes a task's reports for one of its stage's outputs. collector.ts tells where they go from there. */
export class EdgeReporter {
  /** The status in the last report, or undefined if a report must be sent whatever the status is. */
  private reported: string | undefined
  /** The steps whose results can take this edge. A window or a timer in another branch holds nothing back here. */
  private readonly steps: string[]
  /** A step that keeps its state from run to run must go on waiting for a partition that has ended. */
  private readonly outlastsRuns: boolean

  constructor(
    private readonly plan: Plan,
    readonly edge: StageEdge,
    private readonly task: Reported,
  ) {
    this.steps = upstreamOf(plan.graph, edge.from).flatMap(node => (node.kind === 'step' ? node.step.name : []))
    this.outlastsRuns = stepsOf(plan).some(step => step.groups?.outlastsRuns)
  }

  /** A job begins. The task's last report has said how things stand now, but with `mustReport` that is to be said again. */
  begin(mustReport: boolean): void {
    this.reported = mustReport ? undefined : JSON.stringify(this.status())
  }

  /** For the end of a piece. Undefined if the status is as the last report had it. */
  report(look: EmptyLook | undefined): Report | undefined {
    const { time, partition, upstream, now } = this.task
    const status = this.status()
    const text = JSON.stringify(status)
    if (text === this.reported) return undefined
    this.reported = text
    const isExhausted = status.hasEnded && this.needNotBeAwaited()
    // After such a report the later stage may go on without this task, so records up to the present must not be combined.
    // No watermark is ever ahead of the wall clock. The margin is for clocks that differ, and for the time that the report takes.
    if (isExhausted || (status.isIdle && look))
      time.combineAfter = Math.max(time.combineAfter, now() + this.plan.settings.kafka.transactionTimeoutMs)
    const { run, greatestTime, slowestPartition, tasks } = time
    const from = { stage: this.plan.stages[this.edge.sender].name, side: this.edge.side, partition, tasks }
    return {
      from,
      run,
      greatestTime,
      slowestPartition,
      lastRecordRun: upstream.lastRecordRun,
      ...status,
      ...look,
      isExhausted,
    }
  }

  private status(): Status {
    const { time } = this.task
    const [isIdle, hasEnded] = [time.isIdle === true && sumOf(time.parked) === 0, time.endedRun >= time.run]
    return {
      watermark: time.outputWatermark,
      isIdle,
      hasEnded,
      earliestResult: isIdle || hasEnded ? this.earliestResult() : undefined,
    }
  }

  /** The earliest event time of a result that this task, or a task before it, may give with no new record from a source. */
  private earliestResult(): number | undefined {
    const { task } = this
    const earliest = leastOf([task.earliestResult(this.steps), task.upstream.earliestResult])
    return earliest === undefined ? undefined : Math.max(task.time.outputWatermark, earliest)
  }

  /** Whether the later stage can go on without this task for the rest of a run, once the task has ended the run. */
  private needNotBeAwaited(): boolean {
    const { time, upstream } = this.task
    const isForgotten = time.atEnd === 'close' && !this.outlastsRuns && readsSource(this.plan.stages[this.edge.sender])
    return isForgotten || !gaveInRun(upstream, time)
  }
}
