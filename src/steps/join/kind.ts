import { z } from 'zod'
import { expression } from '../../common/settings/keys.js'
import { duration, millisecondsOf } from '../../common/time/duration.js'
import type { Stamp } from '../../model/time.js'
import { defineStep } from '../contract/kind.js'
import { repartitionedOf } from '../contract/row.js'
import { Lateness, lateByTime } from '../grouping/lateness.js'
import { sendingStep } from '../grouping/sender.js'
import { compileExpression } from '../runtime/expression.js'
import { KeyTypes } from './key-types.js'
import { JOIN_LAYOUT } from './layout.js'
import type { Reach } from './rows.js'
import { JoinRows, reachOf } from './rows.js'

const SIDES = ['left', 'right'] as const

const settings = z.strictObject({
  with: z
    .string()
    .describe(
      'The right side: a source under `sources`, or an earlier `branch` with this name. The left is what reaches this step.',
    ),
  by: z
    .union([
      expression,
      z.strictObject({ left: expression.describe('The left’s key.'), right: expression.describe('The right’s key.') }),
    ])
    .describe('An expression for the key of both sides, or one for each.'),
  within: z
    .union([
      duration(0),
      z.strictObject({
        before: duration(0).describe('How long before the left the right may be.'),
        after: duration(0).describe('How long after the left the right may be.'),
      }),
    ])
    .describe('How far apart in event time the rows of a pair may be: either way, or `before` and `after` the left.'),
  type: z
    .enum(['inner', 'left', 'outer'])
    .default('inner')
    .describe('`left` also gives unmatched left rows, and `outer` those of both sides.'),
})

const latenessOf = (name: string, reach: Reach, side: number): Lateness =>
  new Lateness(name, lateByTime(reachOf(reach, side).beforeMs), side)

export const join = defineStep({
  name: 'join',
  keys: () => ({
    join: settings.describe('Pairs records with those of another stream that have the same key and are near in time.'),
  }),
  programText: ['join.by'],
  async compile({ join: { with: other, by, within, type } }, { file, at }) {
    const keys = SIDES.map(side =>
      typeof by === 'string'
        ? compileExpression(file, [...at, 'join', 'by'], by)
        : compileExpression(file, [...at, 'join', 'by', side], by[side]),
    )
    const [beforeMs, afterMs] = (typeof within === 'string' ? [within, within] : [within.before, within.after]).map(
      millisecondsOf,
    )
    return {
      keys,
      reach: { beforeMs, afterMs },
      keepsUnmatched: [type !== 'inner', type === 'outer'],
      reads: { stream: other, side: 1, where: file.where(at) },
      groups: { by, spreadsNullKeys: true, makesResults: true, lagMs: Math.max(beforeMs, afterMs) },
      needsTime: true,
      stateSettings: [other, keys.map(key => key.code), beforeMs === afterMs ? beforeMs : [beforeMs, afterMs], type],
    }
  },
  sender: ({ name, keys, reach, keepsUnmatched }, side) =>
    sendingStep({
      name,
      by: keys[side],
      side,
      nullKeys: keepsUnmatched[side] ? 'send' : 'drop',
      lateness: latenessOf(name, reach, side),
    }),
  async build({ name, reach, keepsUnmatched }, host) {
    const stored = new JoinRows(name, host.state(JOIN_LAYOUT), reach, keepsUnmatched)
    const lateness = [0, 1].map(side => latenessOf(name, reach, side))
    const keyTypes = new KeyTypes(name)
    return {
      name,
      role: 'receiver',
      uses: [],
      schedule: stored,
      run(rows, pass, counts) {
        for (const row of rows) {
          const { side, group } = repartitionedOf(row)
          if (
            lateness[side].inReceiver((row.stamp as Stamp).time, row.input?.taskWatermark as number, row, pass, counts)
          )
            continue
          keyTypes.note(side, group)
          stored.add(row)
          counts.merged++
        }
        keyTypes.review(pass)
        return []
      },
    }
  },
})
