import { z } from 'zod'
import { expression } from '../../common/settings/keys.js'
import { duration, millisecondsOf } from '../../common/time/duration.js'
import type { Due } from '../../model/due.js'
import type { Stamp } from '../../model/time.js'
import { defineStep } from '../contract/kind.js'
import type { Row } from '../contract/row.js'
import { repartitionedOf } from '../contract/row.js'
import type { Schedule, TimerContext } from '../contract/schedule.js'
import { cleanUp } from '../contract/schedule.js'
import type { StateOf } from '../contract/state.js'
import { asJson, collection, KEY, shortened } from '../contract/state.js'
import { sendingStep } from '../grouping/sender.js'
import { eachRow } from '../runtime/each-row.js'
import { compileExpression } from '../runtime/expression.js'

/**
 * The times at which each group was kept, by the start of a bucket of time that is `within` long. A record can only repeat one
 * in its own bucket or in a bucket beside it, and the buckets expire in the order of their keys.
 */
export const DEDUPE_LAYOUT = { buckets: collection('b', [KEY.number, KEY.rest], asJson<number[]>()) }

class KeptTimes implements Schedule {
  constructor(
    private readonly state: StateOf<typeof DEDUPE_LAYOUT>,
    private readonly withinMs: number,
  ) {}

  /** Remembers the record, unless it is a repeat. */
  keeps(row: Row): boolean {
    const { state, withinMs } = this
    const { time, watermark } = row.stamp as Stamp
    const group = shortened(repartitionedOf(row).group as string)
    const start = Math.floor(time / withinMs) * withinMs
    const buckets = [0, -withinMs, withinMs].map(shift => state.buckets.get([start + shift, group]) ?? [])
    if (buckets.flat().some(kept => Math.abs(kept - time) < withinMs && watermark <= kept + withinMs)) return false
    if (buckets[0].includes(time)) return true
    state.buckets.put([start, group], [...buckets[0], time])
    if (buckets[0].length === 0) state.entries.add(1)
    return true
  }

  *due({ watermark }: TimerContext): Iterable<Due> {
    const { state, withinMs } = this
    for (const bucket of state.buckets.queue([], [watermark - 2 * withinMs + 1]))
      yield cleanUp(() => {
        bucket.delete()
        state.entries.add(-1)
      })
  }
}

export const dedupe = defineStep({
  name: 'dedupe',
  keys: () => ({
    dedupe: z
      .strictObject({
        by: expression.describe('An expression for the deduplication key. Records with the same key are duplicates.'),
        within: duration(1).describe(
          'A record is dropped if one with its key was kept less than this far from it in event time.',
        ),
      })
      .describe('Drops repeats.'),
  }),
  programText: ['dedupe.by'],
  compile: async ({ dedupe: { by, within } }, { file, at }) => ({
    by: compileExpression(file, [...at, 'dedupe', 'by'], by),
    withinMs: millisecondsOf(within),
    groups: { by, outlastsRuns: true },
    needsTime: true,
    stateSettings: [by, millisecondsOf(within)],
    makes: [],
  }),
  sender: ({ name, by }) => sendingStep({ name, by }),
  async build({ name, withinMs }, { state }) {
    const kept = new KeptTimes(state(DEDUPE_LAYOUT), withinMs)
    return { ...eachRow(name, [], row => kept.keeps(row)), role: 'receiver', schedule: kept }
  },
})
