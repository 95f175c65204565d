import { z } from 'zod'
import { expression } from '../../common/settings/keys.js'
import { duration, millisecondsOf } from '../../common/time/duration.js'
import type { Stamp } from '../../model/time.js'
import { defineStep, type StepHost } from '../contract/kind.js'
import { Lateness, lateByTime } from '../grouping/lateness.js'
import { sendingStep } from '../grouping/sender.js'
import { compileExpression } from '../runtime/expression.js'
import { KeyTypes } from './key-types.js'
import { JoinRows } from './rows.js'

const SIDES = ['left', 'right'] as const

const settings = z.strictObject({
  with: z.string().describe('The name of the right side, under `sources`. The left is what reaches this step.'),
  by: z
    .union([
      expression,
      z.strictObject({ left: expression.describe('The left’s key.'), right: expression.describe('The right’s key.') }),
    ])
    .describe('An expression for the key of both sides, or one for each.'),
  within: duration(0).describe('How far apart in event time the rows of a pair may be.'),
  type: z
    .enum(['inner', 'left', 'outer'])
    .default('inner')
    .describe('`left` also gives unmatched left rows, and `outer` those of both sides.'),
})

const latenessOf = (name: string, withinMs: number, host: StepHost, side: number): Lateness =>
  new Lateness(name, lateByTime(withinMs), host.latePolicy(side))

export const join = defineStep({
  name: 'join',
  keys: () => ({
    join: settings.describe('Pairs records with those of another source that have the same key and are near in time.'),
  }),
  programText: ['join.by'],
  async compile({ join: { with: other, by, within, type } }, { file, at }) {
    const keys = SIDES.map(side =>
      typeof by === 'string'
        ? compileExpression(file, [...at, 'join', 'by'], by)
        : compileExpression(file, [...at, 'join', 'by', side], by[side]),
    )
    const withinMs = millisecondsOf(within)
    return {
      keys,
      withinMs,
      keepsUnmatched: [type !== 'inner', type === 'outer'],
      groups: { by, with: other, makesResults: true, lagMs: withinMs },
      needsTime: true,
      stateShape: [other, keys.map(key => key.code), withinMs, type],
    }
  },
  sender: ({ name, keys, withinMs, keepsUnmatched }, host, side) =>
    sendingStep({
      name,
      by: keys[side],
      nullKeys: keepsUnmatched[side] ? 'send' : 'drop',
      lateness: latenessOf(name, withinMs, host, side),
    }),
  async build({ name, withinMs, keepsUnmatched }, host) {
    const stored = new JoinRows(name, host.state(), withinMs, keepsUnmatched)
    const lateness = [0, 1].map(side => latenessOf(name, withinMs, host, side))
    const keyTypes = new KeyTypes(name)
    return {
      name,
      half: 'receiving',
      uses: [],
      schedule: stored,
      run(rows, pass, counts) {
        for (const row of rows) {
          const { side = 0, group = null } = row.input?.raw.carried ?? {}
          if (lateness[side].atTask((row.stamp as Stamp).time, row.input?.taskWatermark as number, row, pass, counts))
            continue
          keyTypes.note(side, group)
          stored.add(row, side, group)
          counts.merged++
        }
        keyTypes.review(pass)
        return []
      },
    }
  },
})
