/** The names and places that a pipeline's progress is kept under. Changing any of them would lose that progress. */

import { randomUUID } from 'node:crypto'
import { dirname, join } from 'node:path'
import { Invalid } from '../../common/errors.js'
import { consumerGroupOf, liveGroupOf, type Plan } from '../../config/plan/plan.js'

export function lastingId(): string | undefined {
  const id = process.env.MILLRACE_INSTANCE_ID || undefined
  if (id && !/^[\w.-]{1,200}$/.test(id))
    throw new Invalid('MILLRACE_INSTANCE_ID may hold only letters, digits, ".", "_" and "-"')
  return id
}

export const transactionalIdOf = (groupId: string): string => `${groupId}.${lastingId() ?? randomUUID()}`

export const replayGroupOf = (plan: Plan): string => `${liveGroupOf(plan)}.replay`

export const outputDirectories = ({ sinks, settings }: Plan): string[] => [
  ...new Set([...sinks, settings.deadLetter].flatMap(each => each.directory ?? [])),
]

export const hasCheckpoint = (plan: Plan): boolean =>
  plan.settings.source.directory !== undefined || outputDirectories(plan).length > 0

/** The checkpoint's path. Each replica that reads topics has its own checkpoint, which only keeps track of its output files. */
export function checkpointOf(plan: Plan): string {
  const { source, name } = plan.settings
  const [home = dirname(plan.file)] = outputDirectories(plan)
  const owner = source.topics ? [consumerGroupOf(plan), lastingId()].filter(Boolean).join('.') : name
  return source.checkpoint ?? join(home, `.${owner}.checkpoint`)
}

export function replayCheckpointOf(plan: Plan): string {
  const [home] = outputDirectories(plan)
  return join(plan.settings.deadLetter.directory ?? home, `.${plan.settings.name}.replay.checkpoint`)
}
