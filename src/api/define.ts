import { z } from 'zod'
import type { Chain } from './chain.js'
import { PER_RECORD } from './chain.js'
import type { Context, Outcome, StreamRecord, Summary, Timer, Transformer } from './types.js'

/** A param that names a field. */
export const fieldPath = z.string().regex(/^(\/([^/~]|~[01])*)+$/, 'expected a JSON Pointer, such as /customer/id')

type Verdict<Params> =
  | { value: Params; issues?: undefined }
  | { issues: readonly { message: string; path?: readonly (PropertyKey | { key: PropertyKey })[] }[] }

/** Any Standard Schema, such as one made with `z`. */
export interface ParamsSchema<Params> {
  '~standard': { validate(value: unknown): Verdict<Params> | Promise<Verdict<Params>> }
}

interface Lifecycle<Params> {
  /** Checks the step's `params` at the start, and gives them their type. */
  params?: ParamsSchema<Params>
  /** See `Transformer.fields`. */
  fields?: readonly string[] | ((params: Params) => readonly string[])
  init?(params: Params, context: Context): void | Promise<void>
  destroy?(): void | Promise<void>
  finish?(summary: Summary): void | Promise<void>
}

export type Definition<In, Out, Params> = Lifecycle<Params> & {
  onTimer?(timers: Timer[], context: Context, params: Params): Outcome<Out> | Promise<Outcome<Out>>
} & (
    | { transform(records: StreamRecord<In>[], context: Context, params: Params): Outcome<Out> | Promise<Outcome<Out>> }
    | { chain(params: Params, context: Context): Chain<In, Out> }
  )

async function validate<Params>(schema: ParamsSchema<Params>, given: unknown): Promise<Params> {
  let verdict = await schema['~standard'].validate(given)
  // A step with no `params` suits a schema whose keys all have defaults.
  if (verdict.issues && given === undefined) verdict = await schema['~standard'].validate({})
  if (!verdict.issues) return verdict.value
  const lines = verdict.issues.map(({ path = [], message }) => {
    const keys = path.map(part => `.${String(typeof part === 'object' ? part.key : part)}`)
    return `params${keys.join('')}: ${message}`
  })
  throw new TypeError(lines.join('; '))
}

/** Makes a transformer with checked, typed params, from a `transform` function or a `chain`. */
export function defineTransformer<In = unknown, Out = In, Params = unknown>(
  definition: Definition<In, Out, Params>,
): new () => Transformer<In, Out> {
  return class implements Transformer<In, Out> {
    fields: readonly string[] | undefined
    onTimer: Transformer<In, Out>['onTimer']
    transform: Transformer<In, Out>['transform'] = () => {
      throw new Error('call init before transform')
    }

    async init(given: unknown, context: Context): Promise<void> {
      const params = definition.params ? await validate(definition.params, given) : (given as Params)
      this.fields = typeof definition.fields === 'function' ? definition.fields(params) : definition.fields
      await definition.init?.(params, context)
      this.onTimer =
        definition.onTimer && ((timers, current) => definition.onTimer?.(timers, current, params) as Outcome<Out>)
      if ('chain' in definition) {
        const built = definition.chain(params, context)
        this.transform = (records, current) => built.run(records, current)
        Object.assign(this, { [PER_RECORD]: built[PER_RECORD] })
      } else this.transform = (records, current) => definition.transform(records, current, params)
    }

    destroy(): void | Promise<void> {
      return definition.destroy?.()
    }

    finish(summary: Summary): void | Promise<void> {
      return definition.finish?.(summary)
    }
  }
}
