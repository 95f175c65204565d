/**
 * How watermarks cross a repartition. Each task reports to partition 0 of the internal topic, whose task keeps the reports
 * in its state, and broadcasts their least to the other partitions. So N tasks that feed M cost N + M records, not N × M.
 * A broadcast is written only after its reports have committed, and so lands behind all the records that came before them.
 */

import { type Feeders, NEVER } from '../../common/time.js'
import type { StepState } from '../../steps/state.js'
import { allAreIdle, leastOf, newFeeder, seenIdle, wake } from './feeders.js'

export interface Broadcast {
  run: number
  watermark: number
  latest: number
  holder?: string
  isIdle?: boolean
  /** All of the run's input has been sent. */
  hasEnded?: boolean
}

export interface Report extends Broadcast {
  /** The stage that it comes from, which side of a join that is, and which of how many tasks. */
  from: [stage: string, side: number, partition: number, tasks: number]
  /** Set if it has been seen empty since its last such report committed: how long after that. */
  quietMs?: number
  /** Nobody need wait for it during the rest of the run. */
  isExcused?: boolean
}

interface Stored extends Feeders {
  sides: ([stage: string, tasks: number] | null)[]
  last: Broadcast
}

const KEY = '!'

/** Takes a report, and gives the broadcast that it leads to, if there is anything new to say. */
export function collect(
  state: StepState,
  report: Report,
  sideCount: number,
  advanceUpTo: number | undefined,
): Broadcast | undefined {
  const known = state.get(KEY)
  const stored: Stored = known
    ? JSON.parse(known)
    : { all: {}, sides: [], last: { run: 0, watermark: NEVER, latest: NEVER } }
  const { all, sides, last } = stored
  const [stage, side, partition, tasks] = report.from
  if (sides[side]?.[0] !== stage || sides[side]?.[1] !== tasks) {
    const kept = sides[side]?.[0] === stage ? tasks : 0
    for (let each = kept; `${side} ${each}` in all; each++) delete all[`${side} ${each}`]
    for (let each = 0; each < tasks; each++)
      all[`${side} ${each}`] ??= { ...newFeeder(), holder: `partition ${each} of ${stage}` }
    sides[side] = [stage, tasks]
  }
  const feeder = all[`${side} ${partition}`] ?? newFeeder()
  feeder.watermark = Math.max(feeder.watermark, report.watermark)
  feeder.latest = report.latest
  feeder.holder = report.holder ?? feeder.holder
  feeder.ended = report.hasEnded ? report.run : undefined
  feeder.excused = report.isExcused ? report.run : undefined
  if (!report.isIdle) wake(stored, feeder)
  else if (report.quietMs !== undefined) seenIdle(stored, feeder, report.quietMs, advanceUpTo)
  const run = Math.max(last.run, report.run)
  const feeders = Object.values(all)
  if (sides.filter(Boolean).length >= sideCount) {
    const { watermark, holder } = leastOf(stored, run)
    stored.last = {
      run,
      watermark: Math.max(last.watermark, watermark),
      holder,
      latest: feeders.reduce((most, each) => Math.max(most, each.latest), last.latest),
      isIdle: allAreIdle(stored),
      hasEnded: feeders.every(each => each.ended === run),
    }
  }
  const json = JSON.stringify(stored)
  if (json !== known) state.put(KEY, json)
  return (['watermark', 'holder', 'isIdle', 'hasEnded'] as const).some(key => stored.last[key] !== last[key]) ||
    (stored.last.hasEnded && run !== last.run)
    ? stored.last
    : undefined
}
