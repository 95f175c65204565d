/** The topics that Millrace keeps for itself. */

import { Invalid, Outage } from '../../../common/errors.js'
import { MIB } from '../../../common/limits.js'
import { sleep } from '../../../common/time/waiting.js'
import { inputTopicsOf, type Plan, type TopicUse } from '../../../config/plan/plan.js'
import { mayGrow, readsSource } from '../../../config/plan/stage.js'
import type { Reporter } from '../../../model/ports.js'
import type { Cluster } from '../client/cluster.js'
import { create, grow, type NewTopic, type Refusal, wouldCreate } from './requests.js'
import { partitionCount } from './topics.js'

/** Unread records must never expire. A repartition topic's records are purged once they have been read. */
export const NEEDED_SETTINGS = {
  repartition: { 'cleanup.policy': 'delete', 'retention.ms': -1, 'retention.bytes': -1 },
  changelog: { 'cleanup.policy': 'compact' },
}

/**
 * Any source record must fit, even if it was compressed in the source topic. Purging and compaction free only finished segments,
 * so segments are kept short. A managed cluster may refuse some of these settings.
 */
const WANTED_SETTINGS = {
  'max.message.bytes': 64 * MIB,
  'segment.bytes': 128 * MIB,
  'segment.ms': 3_600_000,
  'message.timestamp.type': 'CreateTime',
}
const WITHOUT: Record<string, string> = {
  'max.message.bytes': 'a very large record may be a dead letter there',
  'message.timestamp.type': 'its records may get other timestamps',
}
const VISIBLE_TRIES = 50

const countOf = (cluster: Cluster, topics: string[]): number =>
  Math.max(0, ...topics.map(topic => partitionCount(cluster, topic)))

/** A stage's topics all have as many partitions as its input has. A new repartition topic has as many as the main source. */
export function partitionsFor(cluster: Cluster, plan: Plan, { stage }: Pick<TopicUse, 'stage'>): number {
  const own = plan.stages[stage ?? 0]
  const siblings = readsSource(own) ? [] : own.tables.flatMap(table => table.topic ?? [])
  return (
    countOf(cluster, inputTopicsOf(plan, own)) ||
    countOf(cluster, siblings) ||
    countOf(cluster, inputTopicsOf(plan, plan.stages[0]))
  )
}

function explain(plan: Plan, wanted: NewTopic[], refusals: Refusal[]): Invalid {
  return new Invalid(
    refusals.map(({ topic, reason }) => {
      const { partitions, settings } = wanted.find(each => each.topic === topic) as NewTopic
      const needs = Object.entries(settings).map(([name, value]) => `${name}=${value}`)
      return {
        where: plan.topicUses.find(use => use.topic === topic)?.where,
        message: `the internal topic "${topic}" could not be created or grown: ${reason}. Allow that, or give it ${partitions} partitions and ${needs.join(', ')} yourself.`,
      }
    }),
  )
}

/** Gives each topic as many of the wanted settings as the cluster will take. */
async function createWithWishes(
  cluster: Cluster,
  topics: NewTopic[],
  reporter: Pick<Reporter, 'warn'>,
  signal: AbortSignal,
): Promise<Refusal[]> {
  const plus = (topic: NewTopic, more: NewTopic['settings']): NewTopic => ({
    ...topic,
    settings: { ...topic.settings, ...more },
  })
  const first = await create(
    cluster,
    topics.map(each => plus(each, WANTED_SETTINGS)),
    signal,
  )
  const refusals = first.filter(each => each.isDenied)
  for (let taken of topics.filter(({ topic }) => first.some(each => each.topic === topic && !each.isDenied))) {
    for (const [name, value] of Object.entries(WANTED_SETTINGS))
      if (await wouldCreate(cluster, plus(taken, { [name]: value }))) taken = plus(taken, { [name]: value })
    const refused = await create(cluster, [taken], signal)
    refusals.push(...refused)
    if (refused.length > 0) continue
    for (const [name, value] of Object.entries(WANTED_SETTINGS))
      if (!(name in taken.settings))
        reporter.warn(
          `the cluster would not give "${taken.topic}" a ${name} of ${value}, so ${WITHOUT[name] ?? 'it may keep old records for longer'}`,
        )
  }
  return refusals
}

/** Creates the missing internal topics, and grows the changelogs of a stage whose input has grown. True if it changed anything. */
export async function ensureInternalTopics(
  cluster: Cluster,
  plan: Plan,
  reporter: Pick<Reporter, 'info' | 'warn'>,
  signal: AbortSignal,
): Promise<boolean> {
  const uses = plan.topicUses.filter(use => use.isInternal)
  if (uses.length === 0) return false
  await cluster.refresh(plan.topicUses.map(use => use.topic))
  const isShort = ({ topic, partitions }: NewTopic): boolean => countOf(cluster, [topic]) < partitions
  const wanted = uses
    .filter(use => mayGrow(plan.stages[use.stage ?? 0]) || countOf(cluster, [use.topic]) === 0)
    .map(use => ({
      topic: use.topic,
      partitions: partitionsFor(cluster, plan, use),
      settings: NEEDED_SETTINGS[use.role as keyof typeof NEEDED_SETTINGS],
    }))
    .filter(isShort)
  if (wanted.length === 0) return false
  const missing = wanted.filter(({ topic }) => countOf(cluster, [topic]) === 0)
  const refusals = await createWithWishes(cluster, missing, reporter, signal)
  for (const { topic, partitions } of wanted.filter(each => !missing.includes(each)))
    refusals.push(...(await grow(cluster, topic, partitions)))
  if (refusals.length > 0) throw explain(plan, wanted, refusals)
  reporter.info(`created or grew ${wanted.map(each => each.topic).join(', ')}`)
  for (let tries = 0; wanted.some(isShort); tries++) {
    if (tries === VISIBLE_TRIES) throw new Outage('the new internal topics are not visible yet')
    await sleep(tries === 0 ? 0 : 100, signal)
    await cluster.refresh()
  }
  return true
}
