import type { Within } from '../../api/chain.js'
import { ACT_FOR, type ActFor, Chain, PER_RECORD, WITHIN } from '../../api/chain.js'
import { parsePath } from '../../api/fields.js'
import type { Context, StreamRecord, Transformer } from '../../api/types.js'
import { BadData, Invalid } from '../../common/errors.js'
import { describeThrown, loadModule, type Module } from '../../common/host/module.js'
import { currentSpan } from '../../common/network/trace-context.js'
import { parseJson } from '../../formats/json/parse.js'
import type { StepPlan } from '../contract/kind.js'
import { rowOf, type Step } from '../contract/row.js'
import { Call, type Rules } from '../runtime/outcome.js'
import { Guard } from './guard.js'

export interface ModulePlan {
  module: Module
  /** As JSON. */
  params: string | undefined
}

const AGGREGATE = { input: undefined }

function instantiate(exported: unknown): Transformer {
  if (exported instanceof Chain)
    return Object.assign({ transform: exported.run.bind(exported) }, { [PER_RECORD]: exported[PER_RECORD] })
  const isClass = typeof exported === 'function' && (/^class\b/.test(String(exported)) || exported.prototype?.transform)
  const made = isClass ? new (exported as new () => unknown)() : exported
  const transformer = (typeof made === 'function' ? { transform: made } : made) as Partial<Transformer> | undefined
  if (typeof transformer?.transform === 'function') return transformer as Transformer
  throw new TypeError('the default export must be a function, a chain, or an object or class with a transform method')
}

/** Loads a module, and calls its `init`. */
export async function startTransformer(plan: StepPlan & ModulePlan, context: Context): Promise<Transformer> {
  const exported = await loadModule(plan.module)
  let doing = 'cannot be used'
  try {
    const transformer = instantiate(exported)
    doing = 'failed in init'
    await transformer.init?.(plan.params === undefined ? undefined : parseJson(plan.params), context)
    doing = 'has wrong "fields"'
    for (const field of transformer.fields ?? []) parsePath(String(field))
    return transformer
  } catch (error) {
    const cause = plan.module.builtIn && error instanceof Error ? error.message : describeThrown(error)
    throw new Invalid([{ where: plan.where, message: `the step "${plan.name}" ${doing}: ${cause}` }])
  }
}

export function transformerStep(transformer: Transformer, context: Context, rules: Rules): Step {
  const paths = transformer.fields?.map(parsePath)
  const declared = paths?.every(path => path.length > 0) ? paths : undefined
  let stray: BadData | undefined
  const guard =
    declared &&
    new Guard(declared, what => {
      stray = new BadData(
        `the step ${what}, but its "fields" are only: ${transformer.fields?.join(', ')}`,
        'the step used a field that is not in its "fields"',
      )
      throw stray
    })
  const within: Within = (record, work) => currentSpan.run(rowOf(record.origin)?.input?.raw.span, work)
  if (rules.traces) Object.assign(context, { [WITHIN]: within })
  return {
    name: rules.step,
    uses: declared?.map(path => ({ path, read: true })) ?? `the step "${rules.step}" does not declare its fields`,
    isPerRecord: Reflect.get(transformer, PER_RECORD) === true,
    async run(rows, pass, counts) {
      stray = undefined
      const call = new Call(rows, rules, pass, guard)
      if (rules.hasState) {
        const actFor: ActFor = records => pass.actFor(records.map(record => rowOf(record.origin) ?? AGGREGATE))
        Object.assign(context, { [ACT_FOR]: actFor })
      }
      const transform = (): ReturnType<Transformer['transform']> =>
        transformer.transform(call.records as StreamRecord[], context)
      const outcome = await (rules.traces ? currentSpan.run(rows[0].input?.raw.span, transform) : transform())
      // Catching the error does not make the result right.
      if (stray) throw stray
      return call.settle(outcome, counts)
    },
  }
}
