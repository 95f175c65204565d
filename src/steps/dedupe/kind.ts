import { z } from 'zod'
import { expression } from '../../common/settings/keys.js'
import { duration, millisecondsOf } from '../../common/time/duration.js'
import type { Due } from '../../model/content.js'
import { type Stamp, sortable } from '../../model/time.js'
import { defineStep } from '../contract/kind.js'
import type { Row } from '../contract/row.js'
import { chore, countEntries, keyPart, type Moment, type Schedule, type StepState } from '../contract/state.js'
import { sendingStep } from '../grouping/sender.js'
import { eachRow } from '../runtime/each-row.js'
import { compileExpression } from '../runtime/expression.js'

/**
 * The times at which each key was kept, in buckets of time that are `within` long. A repeat can then only be of something
 * in its own bucket or one beside it, and the buckets expire in the order of their keys.
 */
class KeptTimes implements Schedule {
  constructor(
    private readonly state: StepState,
    private readonly withinMs: number,
  ) {}

  /** Remembers the record, unless it is a repeat. */
  keeps(row: Row): boolean {
    const { state, withinMs } = this
    const { time, watermark } = row.stamp as Stamp
    const group = keyPart(row.input?.raw.carried?.group as string)
    const start = Math.floor(time / withinMs) * withinMs
    const keys = [0, -withinMs, withinMs].map(shift => `b${sortable(start + shift)}${group}`)
    const buckets = keys.map((key): number[] => JSON.parse(state.get(key) ?? '[]'))
    if (buckets.flat().some(kept => Math.abs(kept - time) < withinMs && watermark <= kept + withinMs)) return false
    if (buckets[0].includes(time)) return true
    state.put(keys[0], JSON.stringify([...buckets[0], time]))
    if (buckets[0].length === 0) countEntries(state, 1)
    return true
  }

  *due({ watermark }: Moment): Iterable<Due> {
    const { state, withinMs } = this
    for (const [key] of state.queue('b', `b${sortable(watermark - 2 * withinMs + 1)}`))
      yield chore(() => {
        state.delete(key)
        countEntries(state, -1)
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
    stateShape: [by, millisecondsOf(within)],
    makes: [],
  }),
  sender: ({ name, by }) => sendingStep({ name, by }),
  async build({ name, withinMs }, { state }) {
    const kept = new KeptTimes(state(), withinMs)
    return { ...eachRow(name, [], row => kept.keeps(row)), half: 'receiving', schedule: kept }
  },
})
