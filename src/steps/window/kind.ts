import { z } from 'zod'
import type { Module } from '../../common/host/module.js'
import { expression } from '../../common/settings/keys.js'
import { DAY_MS, duration, millisecondsOf } from '../../common/time/duration.js'
import { zoneName } from '../../common/time/zone.js'
import { type Compiler, defineStep, type StepPlan } from '../contract/kind.js'
import { Lateness, lateByTime } from '../grouping/lateness.js'
import { compileExpression, type Expression } from '../runtime/expression.js'
import type { AggregateName } from './aggregates.js'
import { type AggregatePlan, windowReceiver, windowSender } from './aggregation.js'
import { FixedWindows } from './fixed-windows.js'
import { WindowGrid } from './grid.js'
import { FIXED_WINDOWS_LAYOUT, SESSIONS_LAYOUT, SETS_LAYOUT } from './layout.js'
import { Sessions } from './sessions.js'
import { AggregateTotals, reducerTotals } from './totals.js'

/** Each record is added to every window that it belongs to. */
const MAX_OVERLAP = 10_000
const OWN_FIELDS = ['key', 'start', 'end', 'final']

const aggregate = z
  .strictObject({
    sum: expression.describe('The exact sum. Numbers count as the decimals that they print as.'),
    mean: expression.describe('The mean.'),
    min: expression.describe('The least number.'),
    max: expression.describe('The greatest number.'),
    first: expression.describe('The value of the earliest record, by event time and then by partition and offset.'),
    last: expression.describe('The value of the latest record.'),
    distinct: expression.describe('The exact number of different values.'),
  })
  .partial()

const settings = z.strictObject({
  by: expression.optional().describe('An expression for the key to group by. Without it, all records are one group.'),
  size: duration(1).optional().describe('The length of each window.'),
  every: duration(1)
    .optional()
    .describe(
      'How often a new window starts. Less than `size` gives hopping (overlapping) windows. Default: `size`, for tumbling windows.',
    ),
  gap: duration(1)
    .optional()
    .describe(
      'Instead of `size`: the inactivity gap for session windows. Records up to this far apart are in the same session.',
    ),
  zone: zoneName.optional().describe('Makes windows of whole days follow this time zone’s midnights.'),
  emit: z
    .enum(['final', 'updates'])
    .default('final')
    .describe(
      '`final` emits each window when it closes. `updates` also emits open windows that have changed, once per commit.',
    ),
  aggregate: z
    .record(
      z.string(),
      z.union([
        z.string().refine(text => text === 'count', 'expected count, or an aggregate such as { sum: value.fare }'),
        aggregate,
      ]),
    )
    .optional()
    .describe('The result’s fields. Each is `count`, or one aggregate of an expression.'),
  reducer: z.string().min(1).optional().describe('In place of `aggregate`: a module that exports a reducer.'),
})

type Settings = z.infer<typeof settings>

interface WindowPlan {
  by: Expression | undefined
  /** One of these two is set. */
  grid?: [sizeMs: number, everyMs: number, zone: string | undefined]
  gapMs?: number
  list?: AggregatePlan[]
  reducer?: Module
}

function check({ size, every, gap, zone, emit, ...rest }: Settings, { file, at }: Compiler): void {
  const here = [...at, 'window']
  const report = (key: string, message: string): void => file.report([...here, key], message)
  file.requireOneOf(here, { ...(size && { size }), ...(gap && { gap }) }, ['size', 'gap'])
  file.requireOneOf(here, rest, ['aggregate', 'reducer'])
  for (const [key, value] of Object.entries({ every, zone }))
    if (gap && value) report(key, 'applies only with a size, and not to sessions')
  if (gap && emit === 'updates') report('emit', 'sessions can only be final, since a later record may join two of them')
  if (!size) return
  const [sizeMs, everyMs] = [size, every ?? size].map(millisecondsOf)
  if (everyMs > sizeMs) report('every', 'must be at most the size, or some records would belong to no window')
  if (sizeMs / everyMs > MAX_OVERLAP)
    report('every', `puts each record in over ${MAX_OVERLAP} windows. Make it longer.`)
  if (zone && (sizeMs % DAY_MS || everyMs % DAY_MS)) report('zone', 'applies only when size and every are whole days')
}

function compileAggregates(given: NonNullable<Settings['aggregate']>, { file, at: stepAt }: Compiler): AggregatePlan[] {
  return Object.entries(given).flatMap(([field, each]): AggregatePlan[] => {
    const at = [...stepAt, 'window', 'aggregate', field]
    if (OWN_FIELDS.includes(field)) file.report(at, `"${field}" is a field of every result. Choose another name.`)
    if (typeof each === 'string') return [{ field, kind: 'count' }]
    file.requireOneOf(at, each, Object.keys(aggregate.shape))
    return Object.entries(each).map(([kind, code]) => ({
      field,
      kind: kind as AggregateName,
      of: compileExpression(file, [...at, kind], code),
    }))
  })
}

function geometryOf({ name, grid: given, gapMs = 0 }: StepPlan & WindowPlan): [WindowGrid | number, Lateness] {
  const grid = given && new WindowGrid(...given)
  return [grid ?? gapMs, new Lateness(name, grid ?? lateByTime(gapMs))]
}

export const window = defineStep({
  name: 'window',
  keys: () => ({
    window: settings.describe('Aggregates records by key in tumbling, hopping or session windows of event time.'),
  }),
  programText: ['window.by', 'window.aggregate'],
  async compile({ window: given }, compiler) {
    const { file, at, modules } = compiler
    const { by, size, every = size, gap, zone, emit, reducer } = given
    check(given, compiler)
    const plan: WindowPlan = {
      by: by === undefined ? undefined : compileExpression(file, [...at, 'window', 'by'], by),
      grid: size && every ? [millisecondsOf(size), millisecondsOf(every), zone] : undefined,
      gapMs: gap === undefined ? undefined : millisecondsOf(gap),
      list: given.aggregate && compileAggregates(given.aggregate, compiler),
      reducer: reducer === undefined ? undefined : await modules.named([...at, 'window', 'reducer'], reducer),
    }
    const totals = plan.list?.map(({ kind, of }) => [kind, of?.code]) ?? 'reducer'
    return {
      ...plan,
      groups: {
        by,
        makesResults: true,
        combines: plan.list !== undefined,
        lagMs: plan.gapMs,
        emitsUpdates: emit === 'updates',
        grid: plan.grid,
      },
      needsTime: true,
      stateSettings: [by, plan.grid, plan.gapMs, totals],
    }
  },
  sender: plan => windowSender(plan.name, plan.by, plan.list, ...geometryOf(plan)),
  async build(plan, host) {
    const { name, list = [], reducer, groups } = plan
    const [reach, lateness] = geometryOf(plan)
    const totals = reducer
      ? await reducerTotals(reducer, typeof reach === 'number', plan.grid?.[0] !== plan.grid?.[1])
      : new AggregateTotals(list, host.state(SETS_LAYOUT))
    const windows =
      typeof reach === 'number'
        ? new Sessions(name, host.state(SESSIONS_LAYOUT), totals, reach)
        : new FixedWindows(name, host.state(FIXED_WINDOWS_LAYOUT), totals, reach, groups.emitsUpdates)
    return windowReceiver(name, windows, lateness, reducer !== undefined)
  },
})
