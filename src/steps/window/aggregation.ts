/** The two halves of a window step. The first adds up what it can before the repartition, and the second keeps the windows. */

import type { Stamp } from '../../model/time.js'
import { type Combiner, type Pass, Row, type Shipment, type Step, StepFailure } from '../contract/row.js'
import { valueOfGroup } from '../grouping/key.js'
import type { Lateness } from '../grouping/lateness.js'
import { sendingStep } from '../grouping/sender.js'
import { evaluator } from '../runtime/each-row.js'
import type { Expression } from '../runtime/expression.js'
import { AGGREGATES, type Aggregate, type AggregateName, mergeTotal } from './aggregates.js'
import type { Spans } from './grid.js'
import type { OpenWindows } from './open-windows.js'

export interface AggregatePlan {
  field: string
  kind: AggregateName
  of?: Expression
}

/** The totals of one group's records between two times. A block is a list of these. */
type Part = [group: string | null, first: number, last: number, totals: unknown[]]

/** A part cannot be cut, so it takes no more members of `distinct` sets than fit well within a block. */
const MAX_MEMBERS = 500

/** Merges the records of a pane; or, for sessions, each record with the one before it if they are near enough. */
function combiner(aggregates: Aggregate[], reach: Spans | number): Combiner {
  const panes = new Map<number, Map<string | null, Part>>()
  const sets = aggregates.flatMap((aggregate, index) => (aggregate === AGGREGATES.distinct ? [index] : []))
  const isFull = ([, , , totals]: Part): boolean =>
    sets.length > 0 &&
    sets.some(index => ((totals[index] as string[] | null)?.length ?? 0) * sets.length >= MAX_MEMBERS)
  let parts: Part[] = []
  return {
    add(row) {
      const { group, part: totals } = row.shipment as Shipment & { part: unknown[] }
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
  reach: Spans | number,
  lateness: Lateness,
): Step {
  const warnOfSink = ({ sink }: Row, pass: Pass): void => {
    if (sink !== undefined)
      pass.warn(
        `the window "${name}" takes in records that are bound for the sink "${sink}", so they do not get there. Name a sink only after the window.`,
      )
  }
  if (!list) return sendingStep({ name, by, lateness, prepare: (row, _shipment, pass) => warnOfSink(row, pass) })
  const aggregates = list.map(({ kind }) => AGGREGATES[kind])
  const inputs = list.map(({ of }) => (of ? evaluator(of) : () => true))
  const step = sendingStep({
    name,
    by,
    lateness,
    reads: list.flatMap(({ of }) => of ?? []),
    prepare(row, shipment, pass) {
      const { time } = row.stamp as Stamp
      const { passed, wholeUntil } = pass.time
      warnOfSink(row, pass)
      const totals = new Array<unknown>(list.length)
      for (let index = 0; index < list.length; index++) {
        const value = inputs[index](row.record)
        totals[index] =
          value === null || value === undefined ? null : aggregates[index].of(value, row, list[index].field)
      }
      shipment.part = totals
      // One that the receiving task may find late must arrive whole, to be a dead letter there.
      shipment.isCombined = lateness.rule.behindMs(time, passed) <= 0 && !lateness.rule.wasClosed(time, wholeUntil)
    },
  })
  return { ...step, combiner: combiner(aggregates, reach) }
}

export function windowReceiver(name: string, windows: OpenWindows, lateness: Lateness, hasReducer: boolean): Step {
  return {
    name,
    half: 'receiving',
    uses: [],
    schedule: windows,
    run(rows, pass, counts) {
      windows.settle(false)
      for (const row of rows) {
        const { input, record } = row
        const { kind, group = null, part } = input?.raw.carried ?? {}
        const watermark = input?.taskWatermark as number
        if (kind === 'block') {
          for (const [own, first, last, totals] of record.value as Part[]) {
            if (lateness.rule.behindMs(first, watermark) <= 0 && !lateness.wasClosedHere(first, pass.time))
              windows.add(own, first, last, totals)
            // Only clocks that disagree, or a pipeline that has changed, can lead here.
            else
              lateness.atTask(
                first,
                watermark,
                new Row(undefined, null, { key: valueOfGroup(own), first, last, totals }, [], first),
                pass,
                counts,
              )
          }
          continue
        }
        const { time } = row.stamp as Stamp
        if (lateness.atTask(time, watermark, row, pass, counts)) continue
        try {
          windows.add(group, time, time, hasReducer ? record.value : part)
        } catch (error) {
          throw new StepFailure(name, 'transform_threw', error, input)
        }
        counts.merged++
      }
      windows.settle(true)
      return []
    },
  }
}
