/** What stored state depends on. The digests are kept with the source's positions, so that a change which would spoil the state is noticed. */

import { crc32 } from '@node-rs/crc32'
import { tableStep } from '../../model/piece.js'
import type { TaskTime } from '../../model/time.js'
import { type Plan, stepsOf } from './plan.js'
import { groupingOf, stepsIn } from './stage.js'

/** A digest for each step that has state, and for each table. */
export type StateDigests = Record<string, string>

const digestOf = (...parts: unknown[]): string => crc32(JSON.stringify(parts)).toString(36)

export function stateDigestsOf({ stages }: Pick<Plan, 'stages'>): StateDigests {
  return Object.fromEntries(
    stages.flatMap(stage => {
      const place = [stage.name, groupingOf(stage)?.by]
      return [
        ...stepsIn(stage).flatMap(({ name, kind, groups, stateSettings }) =>
          stateSettings ? [[name, digestOf(groups ? kind : place, stateSettings)]] : [],
        ),
        ...stage.tables.flatMap(({ name, step, timesOf }) =>
          step || timesOf ? [] : [[tableStep(name), digestOf(...place)]],
        ),
      ]
    }),
  )
}

/** Replicas can share a group only if they agree on this. A table or a stateless step may be added or removed while they do. */
export function digestOfStages(plan: Plan): string {
  const steps = Object.entries(stateDigestsOf(plan)).filter(([name]) => !name.startsWith(tableStep('')))
  return digestOf(steps.sort(), digestOfTopology(plan))
}

/** The stages, and the edges between them. */
export const digestOfTopology = ({ stages }: Pick<Plan, 'stages'>): string =>
  digestOf(
    stages
      .map(({ name, outputs }) => [name, ...outputs.map(edge => `${stages[edge.receiver].name} ${edge.side}`).sort()])
      .sort(),
  )

/** Why the plan cannot go on from what is stored, if the plan cannot. `probe` tells what a step has stored under a digest. */
export async function findChange(
  plan: Plan,
  stored: StateDigests,
  probe: (step: string, digest: string) => Promise<{ times: TaskTime[]; hasUnread: boolean }>,
): Promise<string | undefined> {
  const present = stateDigestsOf(plan)
  const advice = 'Change it back, or clear the state and read the input again with millrace reset FILE --to earliest.'
  for (const [name, digest] of Object.entries(stored)) {
    const isGone = !Object.hasOwn(present, name)
    const own = stepsOf(plan).find(step => step.name === name)
    // A step with timers has the same digest with `retry` as without, so that `retry` can be added at any time.
    if (own?.timers && !own.retry && (await probe(name, digest)).times.some(({ parked }) => parked[name] > 0))
      return `the step "${name}" has no retry now, but it still has parked records. ${advice}`
    if (present[name] === digest) continue
    if (name.startsWith(tableStep(''))) {
      if (isGone) continue
      return `the table "${name.slice(tableStep('').length)}" is now in another stage, or in one with another key, so its entries would be in the wrong partitions. ${advice}`
    }
    const { times, hasUnread } = await probe(name, digest)
    if (!hasUnread && !times.some(({ entries, parked }) => entries[name] > 0 || parked[name] > 0)) continue
    const change = isGone
      ? 'has been renamed or removed'
      : 'has changed in a way that its state cannot survive (its key, lengths of time, aggregates or stage)'
    return `the step "${name}" ${change}, but it still has ${hasUnread ? 'unread records' : 'stored state'}. ${advice}${isGone ? ' A step can be removed once it has nothing left, as after a run that ends with atEnd: close.' : ''}`
  }
  return undefined
}
