/** A window aggregates in two parts. Its sender makes partial totals before the repartition, and its receiver keeps the windows. */

import type { StepCounts } from '../../model/piece.js'
import type { Stamp } from '../../model/time.js'
import {
  type Combiner,
  type Outgoing,
  type Pass,
  Row,
  repartitionedOf,
  type Step,
  StepFailure,
} from '../contract/row.js'
import { valueOfGroup } from '../grouping/key.js'
import type { Lateness } from '../grouping/lateness.js'
import { lostSinkWarning, sendingStep } from '../grouping/sender.js'
import { evaluator } from '../runtime/each-row.js'
import type { Expression } from '../runtime/expression.js'
import { AGGREGATES, type Aggregate, type AggregateName, mergeTotal } from './aggregates.js'
import type { WindowGrid } from './grid.js'
import type { OpenWindows } from './open-windows.js'

export interface AggregatePlan {
  field: string
  kind: AggregateName
  of?: Expression
}

/** The totals of one group's records between two times. A record of totals in an internal topic holds a list of these. */
type PartialTotals = [group: string | null, first: number, last: number, totals: unknown[]]

/** Partial totals cannot be cut in two, so they take no more members of `distinct` sets than fit well within one record. */
const MAX_MEMBERS = 500

/** Merges the records of a pane. For sessions, `reach` is the gap, and a record is merged with the group's last if the two are that near. */
function combiner(aggregates: Aggregate[], reach: WindowGrid | number): Combiner {
  const panes = new Map<number, Map<string | null, PartialTotals>>()
  const sets = aggregates.flatMap((aggregate, index) => (aggregate === AGGREGATES.distinct ? [index] : []))
  const isFull = ([, , , totals]: PartialTotals): boolean =>
    sets.length > 0 &&
    sets.some(index => ((totals[index] as string[] | null)?.length ?? 0) * sets.length >= MAX_MEMBERS)
  let parts: PartialTotals[] = []
  return {
    add(row) {
      const { group, partial: totals } = row.outgoing as Outgoing & { partial: unknown[] }
      const { time } = row.stamp as Stamp
      const pane = typeof reach === 'number' ? 0 : reach.paneOf(time)
      let groups = panes.get(pane)
      if (!groups) panes.set(pane, (groups = new Map()))
      let part = groups.get(group)
      if (!part || isFull(part) || (typeof reach === 'number' && (time < part[1] - reach || time > part[2] + reach))) {
        parts.push((part = [group, time, time, totals]))
        groups.set(group, part)
        return
      }
      part[1] = Math.min(part[1], time)
      part[2] = Math.max(part[2], time)
      for (let index = 0; index < totals.length; index++)
        part[3][index] = mergeTotal(aggregates[index], part[3][index], totals[index])
    },
    drain() {
      const all = parts
      parts = []
      panes.clear()
      return all
    },
  }
}

/** With no `list` there is a reducer, which needs each record whole. */
export function windowSender(
  name: string,
  by: Expression | undefined,
  list: AggregatePlan[] | undefined,
  reach: WindowGrid | number,
  lateness: Lateness,
): Step {
  const warnOfSink = ({ sink }: Row, pass: Pass): void => {
    if (sink !== undefined) pass.warn(lostSinkWarning('window', name, sink))
  }
  if (!list) return sendingStep({ name, by, lateness, prepare: (row, _outgoing, pass) => warnOfSink(row, pass) })
  const aggregates = list.map(({ kind }) => AGGREGATES[kind])
  const inputs = list.map(({ of }) => (of ? evaluator(of) : () => true))
  const step = sendingStep({
    name,
    by,
    lateness,
    reads: list.flatMap(({ of }) => of ?? []),
    prepare(row, outgoing, pass) {
      const { time } = row.stamp as Stamp
      const { outputWatermark, combineAfter } = pass.time
      warnOfSink(row, pass)
      const totals = new Array<unknown>(list.length)
      for (let index = 0; index < list.length; index++) {
        const value = inputs[index](row.record)
        totals[index] =
          value === null || value === undefined ? null : aggregates[index].of(value, row, list[index].field)
      }
      outgoing.partial = totals
      // A record that the receiving task may find late must arrive whole, to be a dead letter there.
      if (lateness.rule.behindMs(time, outputWatermark) <= 0 && !lateness.rule.wasClosed(time, combineAfter))
        outgoing.form = 'combined'
    },
  })
  return { ...step, combiner: combiner(aggregates, reach) }
}

export function windowReceiver(name: string, windows: OpenWindows, lateness: Lateness, hasReducer: boolean): Step {
  function addTotals({ record, input }: Row, pass: Pass, counts: StepCounts): void {
    const watermark = input?.taskWatermark as number
    for (const [group, first, last, totals] of record.value as PartialTotals[]) {
      if (lateness.rule.behindMs(first, watermark) <= 0 && !lateness.wasClosedHere(first, pass.time)) {
        windows.add(group, first, last, totals)
        continue
      }
      // Only clocks that disagree, or a pipeline that has changed, can make combined records late.
      const late = new Row(undefined, null, { key: valueOfGroup(group), first, last, totals }, [], first)
      lateness.inReceiver(first, watermark, late, pass, counts)
    }
  }

  function addRecord(row: Row, pass: Pass, counts: StepCounts): void {
    const { time } = row.stamp as Stamp
    const { group, partial } = repartitionedOf(row)
    if (lateness.inReceiver(time, row.input?.taskWatermark as number, row, pass, counts)) return
    try {
      windows.add(group, time, time, hasReducer ? row.record.value : partial)
    } catch (error) {
      throw new StepFailure(name, 'transform_threw', error, row.input)
    }
    counts.merged++
  }

  return {
    name,
    role: 'receiver',
    uses: [],
    schedule: windows,
    run(rows, pass, counts) {
      windows.beginBatch?.()
      for (const row of rows) {
        if (row.input?.raw.content.kind === 'totals') addTotals(row, pass, counts)
        else addRecord(row, pass, counts)
      }
      windows.endBatch?.()
      return []
    },
  }
}
