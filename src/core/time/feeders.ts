/** The least of several watermarks, where some may be idle. It goes by the order of what it is told, and by no clock. */

import { type Feeder, type Feeders, NEVER } from '../../common/time.js'

export const newFeeder = (): Feeder => ({ watermark: NEVER, latest: NEVER })

const greatestOf = ({ all, advanced = NEVER }: Feeders): number =>
  Object.values(all).reduce((most, { watermark }) => Math.max(most, watermark), advanced)

export const allAreIdle = ({ all }: Feeders): boolean =>
  Object.values(all).every(feeder => feeder.quietMs !== undefined)

export function wake(feeders: Feeders, feeder: Feeder): void {
  feeder.quietMs = feeder.seen = feeders.base = undefined
}

/**
 * A feeder has been seen empty, since the last time that this was said of it. So all that had been read by then came
 * before anything that it may yet give, and it need not hold that back. `advanceUpTo` is set under `whenIdle: advance`.
 */
export function seenIdle(feeders: Feeders, feeder: Feeder, moreMs: number, advanceUpTo: number | undefined): void {
  feeder.floor = Math.max(feeder.floor ?? NEVER, feeder.seen ?? NEVER)
  feeder.quietMs = (feeder.quietMs ?? 0) + moreMs
  const greatest = greatestOf(feeders)
  if (advanceUpTo !== undefined && greatest > NEVER && allAreIdle(feeders)) {
    const all = Object.values(feeders.all)
    if (feeders.base === undefined) for (const each of all) each.quietMs = 0
    feeders.base ??= greatest
    const quietMs = all.reduce((least, each) => Math.min(least, each.quietMs as number), Number.POSITIVE_INFINITY)
    feeders.advanced = Math.max(feeders.advanced ?? NEVER, Math.min(advanceUpTo, feeders.base + quietMs))
  }
  feeder.seen = greatestOf(feeders)
}

/** The watermark, and the source partition that holds it there. */
export function leastOf(feeders: Feeders, run: number): { watermark: number; holder?: string } {
  let least: ReturnType<typeof leastOf> | undefined
  for (const [name, { watermark: own, floor = NEVER, excused, holder = name }] of Object.entries(feeders.all)) {
    const watermark = Math.max(own, floor)
    if (excused !== run && (!least || watermark < least.watermark)) least = { watermark, holder }
  }
  return least ?? { watermark: greatestOf(feeders) }
}
