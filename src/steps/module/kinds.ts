/** The steps that run a module: one that the pipeline file names, and one that it holds. */

import { basename, extname } from 'node:path'
import { z } from 'zod'
import { fieldPath } from '../../api/define.js'
import { getField, parsePath } from '../../api/fields.js'
import { Invalid } from '../../common/errors.js'
import type { Module } from '../../common/host/module.js'
import { expression, whole } from '../../common/settings/keys.js'
import { duration, millisecondsOf } from '../../common/time/duration.js'
import { type Compiler, defineStep, type StepFacts, type StepHost, type StepPlan } from '../contract/kind.js'
import type { Step } from '../contract/row.js'
import type { Deletes } from '../debezium/settings.js'
import { UNWRAP, unwrapParams } from '../debezium/settings.js'
import { compileExpression } from '../runtime/expression.js'
import { withOutageWhen } from './outage-when.js'
import { StoredTimers, TIMERS_LAYOUT, withTimers } from './timers.js'
import { type ModulePlan, startTransformer, transformerStep } from './transformer.js'

const shared = {
  params: z.unknown().optional().describe('Given to the module’s `init`.'),
  outageWhen: expression
    .optional()
    .describe(
      'A condition on `error`, which is what the module threw. If it is true, the error is treated as a temporary outage and retried.',
    ),
  timers: z
    .enum(['event', 'clock'])
    .optional()
    .describe('Gives the module `context.timers`, in event time or by the wall clock.'),
  retry: z
    .strictObject({
      after: z.array(duration(0)).min(1).describe('The delay before each further try.'),
      maxParked: whole(1).default(10_000).describe('With this many records parked, a task takes no more input.'),
    })
    .optional()
    .describe(
      'Retries a record later if the module throws. Until then it is parked (set aside), along with later records that have the same key.',
    ),
}

function compile(
  { params, outageWhen, timers, retry }: z.infer<z.ZodObject<typeof shared>>,
  module: Module,
  { file, at, json }: Compiler,
): ModulePlan & StepFacts {
  const masked = module.builtIn === 'mask' ? fieldPath.array().safeParse(getField(params, '/fields')).data : undefined
  const moves = module.builtIn === 'rename' ? z.record(fieldPath, fieldPath).safeParse(params).data : undefined
  return {
    module,
    params: params === undefined ? undefined : json([...at, 'params'], params),
    outageWhen:
      outageWhen === undefined ? undefined : compileExpression(file, [...at, 'outageWhen'], outageWhen, ['error']),
    timers,
    needsTime: timers === 'event',
    retry: retry && { afterMs: retry.after.map(millisecondsOf), maxParked: retry.maxParked },
    // Parked records survive any change of the delays.
    stateSettings: timers ? [timers] : retry && [],
    ...(masked && { hides: masked.map(parsePath), makes: [], edits: masked.map(path => ({ mask: parsePath(path) })) }),
    ...(moves && { edits: [{ moves: Object.entries(moves).map(([from, to]) => [parsePath(from), parsePath(to)]) }] }),
  }
}

async function build(plan: StepPlan & ModulePlan, { context, rules, manage, state, time }: StepHost): Promise<Step> {
  const timers = plan.timers && new StoredTimers(plan.name, plan.timers, state(TIMERS_LAYOUT), time)
  if (timers) Object.defineProperty(context, 'timers', { value: timers.api })
  const transformer = await startTransformer(plan, context)
  manage(transformer)
  if (timers && typeof transformer.onTimer !== 'function')
    throw new Invalid([
      { where: plan.where, message: `the step "${plan.name}" has timers, so its module needs an onTimer method` },
    ])
  const bare = transformerStep(transformer, context, rules)
  const step = timers ? withTimers(bare, timers, transformer, context, rules) : bare
  return plan.outageWhen ? withOutageWhen(step, plan.outageWhen) : step
}

export const transformer = defineStep({
  name: 'transformer',
  keys: () => ({
    transformer: z.string().min(1).describe('Runs a module: a path, a package, or a built-in’s name.'),
    ...shared,
  }),
  programText: ['outageWhen'],
  async compile(step, compiler): Promise<(ModulePlan | { deletes: Deletes }) & StepFacts> {
    const defaultName = basename(step.transformer, extname(step.transformer))
    const { file, at, modules } = compiler
    if (step.transformer !== UNWRAP)
      return { ...compile(step, await modules.named([...at, 'transformer'], step.transformer), compiler), defaultName }
    const { data } = unwrapParams.safeParse(step.params ?? {})
    if (!data) file.report([...at, 'params'], 'takes only "deletes", which is tombstone, drop or mark')
    for (const key of ['outageWhen', 'timers', 'retry'])
      if (key in step) file.report([...at, key], `does not apply to ${UNWRAP}`)
    return { deletes: data?.deletes ?? 'tombstone', findsSchemas: true, defaultName }
  },
  build: async (plan, host) =>
    'deletes' in plan ? (await import('../debezium/unwrap.js')).unwrapStep(plan.name, plan.deletes) : build(plan, host),
})

export const code = defineStep({
  name: 'code',
  keys: () => ({ code: z.string().describe('Runs a module whose TypeScript is written in place.'), ...shared }),
  programText: ['code'],
  compile: async (step, compiler) =>
    compile(step, await compiler.modules.code([...compiler.at, 'code'], step.code), compiler),
  build,
})
