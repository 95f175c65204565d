/** The list of the kinds of step, and what follows from it. */

import { z } from 'zod'
import { type Merged, mergeKeys, schemaOrPath } from '../common/settings/keys.js'
import type { KeyPath } from '../common/settings/source.js'
import type { StepKind } from './contract/kind.js'
import { compute, filter, remove, set, to } from './declared/kinds.js'
import { dedupe } from './dedupe/kind.js'
import { branch, merge } from './graph/kinds.js'
import { join } from './join/kind.js'
import { code, transformer } from './module/kinds.js'
import { repartition } from './repartition/kind.js'
import { route } from './route/kind.js'
import { sql } from './sql/kind.js'
import { window } from './window/kind.js'

const ALL = [
  transformer,
  code,
  sql,
  route,
  branch,
  merge,
  filter,
  set,
  compute,
  remove,
  to,
  repartition,
  window,
  dedupe,
  join,
] as const

export const STEP_KINDS: readonly StepKind[] = ALL as unknown as StepKind[]

const common = {
  name: z
    .string()
    .regex(/^[^\p{Cc}]{1,100}$/u, 'use one line of up to 100 characters')
    .optional()
    .describe('For metrics and dead letters. A step with state needs one. Default: its module or kind.'),
  outputSchema: schemaOrPath.optional().describe('A schema that the step’s results must fit. In place, or a path.'),
}

type Keys = typeof common & Merged<ReturnType<(typeof ALL)[number]['keys']>>
export type StepSettings = Partial<z.infer<z.ZodObject<Keys>>>

const nested: z.ZodType<object> = z.lazy(() => stepSchema)

/** A step has the keys of just one kind, so here every key is optional. */
export const stepSchema = z
  .strictObject({ ...common, ...(mergeKeys(STEP_KINDS.map(kind => kind.keys(nested))) as object) })
  .partial() as unknown as z.ZodType<StepSettings, Partial<z.input<z.ZodObject<Keys>>>>

export const keysOf = (kind: StepKind): string[] => Object.keys(kind.keys(nested))

export const kindNamed = (name: string): StepKind => STEP_KINDS.find(kind => kind.name === name) as StepKind

/** The part of a path from the innermost step on, as `['steps', index, …]`. Undefined if the path is in no step. */
function withinStep(path: KeyPath): KeyPath | undefined {
  let rest = path[0] === 'sources' ? path.slice(2) : path
  if (rest[0] !== 'steps') return undefined
  for (;;) {
    if (rest[2] === 'route' && rest[4] === 'steps') rest = rest.slice(4)
    else if (rest[2] === 'branch') rest = rest.slice(2)
    else return rest
  }
}

/** Whether the text at a path of the pipeline file is code, an expression or SQL, in which `${…}` names no variable. */
export function isProgramText(path: KeyPath): boolean {
  const rest = withinStep(path)
  if (!rest) return false
  const matches = (pattern: string): boolean =>
    pattern.split('.').every((key, depth) => key === '*' || key === rest[depth + 2])
  return STEP_KINDS.some(kind => kind.programText?.some(matches))
}
