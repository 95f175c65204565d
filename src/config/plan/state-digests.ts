/** What stored state depends on. It is kept with the source's positions, so that a change which would spoil it is noticed. */

import { crc32 } from '@node-rs/crc32'
import { tableStep } from '../../model/piece.js'
import type { TaskTime } from '../../model/time.js'
import { type Plan, stepsOf } from './plan.js'

/** A digest for each step that has state, and for each table. */
export type Shape = Record<string, string>

const digestOf = (...parts: unknown[]): string => crc32(JSON.stringify(parts)).toString(36)

export function shapeOf({ stages }: Pick<Plan, 'stages'>): Shape {
  return Object.fromEntries(
    stages.flatMap(({ name: stage, steps, tables }) => [
      ...steps.flatMap(({ name, kind, groups, stateShape }) =>
        stateShape ? [[name, digestOf(groups ? kind : [stage, steps[0].groups?.by], stateShape)]] : [],
      ),
      ...tables.flatMap(({ name, step, timesOf }) =>
        step || timesOf ? [] : [[tableStep(name), digestOf(stage, steps[0]?.groups?.by)]],
      ),
    ]),
  )
}

/** Replicas can share a group only if they agree on this. A table may be added or removed while they do. */
export function digestOfStages(plan: Plan): string {
  const steps = Object.entries(shapeOf(plan)).filter(([name]) => !name.startsWith(tableStep('')))
  return digestOf(steps)
}

/** Why the plan cannot go on from what is stored, if it cannot. `probe` tells what a step has stored under a digest. */
export async function findChange(
  plan: Plan,
  stored: Shape,
  probe: (step: string, digest: string) => Promise<{ times: TaskTime[]; hasUnread: boolean }>,
): Promise<string | undefined> {
  const shape = shapeOf(plan)
  const advice = 'Change it back, or clear the state and read the input again with millrace reset FILE --to earliest.'
  for (const [name, digest] of Object.entries(stored)) {
    const isGone = !Object.hasOwn(shape, name)
    const own = stepsOf(plan).find(step => step.name === name)
    // Such a step has the same shape with `retry` as without, so that it can be added at any time.
    if (own?.timers && !own.retry && (await probe(name, digest)).times.some(({ parked }) => parked[name] > 0))
      return `the step "${name}" has no retry now, but it still has parked records. ${advice}`
    if (shape[name] === digest) continue
    if (name.startsWith(tableStep(''))) {
      if (isGone) continue
      return `the table "${name.slice(tableStep('').length)}" is now in another stage, or in one with another key, so its entries would be in the wrong partitions. ${advice}`
    }
    const { times, hasUnread } = await probe(name, digest)
    if (!hasUnread && !times.some(({ entries, parked }) => entries[name] > 0 || parked[name] > 0)) continue
    const change = isGone
      ? 'has been renamed or removed'
      : 'has changed in a way that its state cannot survive (its key, lengths of time, aggregates or stage)'
    return `the step "${name}" ${change}, but it still has ${hasUnread ? 'unread records' : 'stored state'}. ${advice}`
  }
  return undefined
}
