/**
 * How a watermark crosses a repartition, as on its way to a join:
 *
 * 1. Each task that feeds the stage writes a report to partition 0 of the stage's internal topic (reporter.ts). The report commits
 *    together with the records that the task has sent before it.
 * 2. The task of partition 0 gives each report to a collector, which keeps one input for each sending task, on each edge. The
 *    stage's watermark is the least of those inputs (watermarks.ts). There is no watermark until every edge has been heard from.
 * 3. That task writes a broadcast to each other partition, and every task takes its watermark from the broadcasts (timekeeper.ts).
 *    Task 0 reads only committed reports, so a broadcast lands behind all the records that came before them.
 *
 * So N tasks that feed M tasks cost N + M records, and not N × M. Idleness and the end of a run travel in the same records.
 */

import type { Plan } from '../../config/plan/plan.js'
import { leadsToSeveralInputs, mainTimeOf } from '../../config/plan/plan.js'
import type { Stage, StageEdge } from '../../config/plan/stage.js'
import type { Broadcast, CollectedReports, Report } from '../../model/reports.js'
import type { InputWatermark, TaskTime } from '../../model/time.js'
import { NEVER } from '../../model/time.js'
import { newInput, Watermarks } from './watermarks.js'

/** A change in any other field can wait for the next broadcast. */
const URGENT = ['watermark', 'slowestPartition', 'isIdle', 'hasEnded', 'earliestResult', 'emptyAt'] as const

/** How far time may advance while every input is idle. Undefined unless the pipeline has `whenIdle: advance`. */
export function advanceUpTo(plan: Plan, now: number): number | undefined {
  const time = mainTimeOf(plan)
  return time?.whenIdle === 'advance' ? now - time.graceMs : undefined
}

/** The name of the sending stage on each edge, by the edge's number, which is its side plus twice its place among that side's edges. */
function sendersOf(plan: Plan, { inputs }: Stage): Map<number, string> {
  const numberOf = (edge: StageEdge): number =>
    edge.side + 2 * inputs.filter(each => each.side === edge.side).indexOf(edge)
  return new Map(inputs.map(edge => [numberOf(edge), plan.stages[edge.sender].name]))
}

/** The reports that one stage has had from the tasks that feed it. */
export class Collector {
  readonly reports: CollectedReports
  private readonly watermarks: Watermarks
  private readonly senders: Map<number, string>

  constructor(
    private readonly plan: Plan,
    private readonly stage: Stage,
    known: CollectedReports | undefined,
  ) {
    this.reports = known ?? { byName: {}, edges: [], lastBroadcast: { run: 0, watermark: NEVER, greatestTime: NEVER } }
    this.watermarks = new Watermarks(this.reports)
    this.senders = sendersOf(plan, stage)
    // Since these reports were stored, the pipeline may have gained or lost a stage that feeds this one.
    for (const [edgeNumber, sender] of this.reports.edges.entries())
      if (sender && sender[0] !== this.senders.get(edgeNumber)) this.expect(edgeNumber, null)
  }

  /** Takes the report at an offset, and gives the broadcast that the report leads to, if there is anything new to say. */
  take(report: Report, offset: number, { completedRun }: TaskTime, now: number): Broadcast | undefined {
    const { reports, senders } = this
    const [edgeNumber] =
      [...senders].find(([each, name]) => name === report.from.stage && each % 2 === report.from.side) ?? []
    if (edgeNumber === undefined) return undefined
    this.note(edgeNumber, report, now)
    const last = reports.lastBroadcast
    const [, unheard] = [...senders].find(([each]) => !reports.edges[each]) ?? []
    const next = unheard
      ? { ...last, slowestPartition: `every partition of ${unheard}` }
      : this.sumUp(Math.max(last.run, report.run), completedRun)
    reports.lastBroadcast = next
    const isUrgent = URGENT.some(key => next[key] !== last[key]) || (next.hasEnded && next.run !== last.run)
    return isUrgent ? { ...next, offset } : undefined
  }

  private sumUp(run: number, completedRun: number | undefined): Broadcast {
    const { watermarks, plan, stage } = this
    const { byName, lastBroadcast: last } = this.reports
    const { watermark, slowestPartition } = watermarks.least({ run, completedRun })
    const summary = watermarks.summary()
    return {
      ...summary,
      run,
      watermark: Math.max(last.watermark, watermark),
      slowestPartition,
      greatestTime: Math.max(last.greatestTime, summary.greatestTime),
      isIdle: watermarks.areAllIdle,
      hasEnded: Object.values(byName).every(input => input.endedRun === run),
      emptyAt: leadsToSeveralInputs(plan, stage) ? summary.emptyAt : undefined,
    }
  }

  /** Updates the sender's input. A report from an earlier release lacks `emptyAt` and `lastRecordRun`, which default to the present. */
  private note(edgeNumber: number, report: Report, now: number): void {
    const { watermarks, reports } = this
    const { from, run, lastRecordRun = run, emptyAt = now, quietMs } = report
    if (reports.edges[edgeNumber]?.[1] !== from.tasks) this.expect(edgeNumber, [from.stage, from.tasks])
    const name = `${edgeNumber} ${from.partition}`
    const input = (reports.byName[name] ??= newInput())
    Object.assign(input, {
      watermark: Math.max(input.watermark, report.watermark),
      greatestTime: report.greatestTime,
      lastRecordRun,
      earliestResult: report.earliestResult,
      slowestPartition: report.slowestPartition ?? input.slowestPartition,
      endedRun: report.hasEnded ? run : undefined,
      exhaustedRun: report.isExhausted ? run : undefined,
    } satisfies InputWatermark)
    if (!report.isIdle) watermarks.wake(name)
    else if (quietMs === undefined) watermarks.markIdle(name)
    else watermarks.foundEmpty(name, quietMs, emptyAt, advanceUpTo(this.plan, now))
  }

  /** From now on, waits for every task of the stage on an edge, and for no other task there. */
  private expect(edgeNumber: number, sender: CollectedReports['edges'][number]): void {
    const { byName, edges } = this.reports
    const [stage, tasks = 0] = sender ?? []
    for (let each = tasks; `${edgeNumber} ${each}` in byName; each++) delete byName[`${edgeNumber} ${each}`]
    for (let each = 0; each < tasks; each++)
      byName[`${edgeNumber} ${each}`] ??= { ...newInput(), slowestPartition: `partition ${each} of ${stage}` }
    edges[edgeNumber] = sender
  }
}
