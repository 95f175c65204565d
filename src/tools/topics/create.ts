import { Invalid, Outage } from '../../common/errors.js'
import { sleep } from '../../common/time/waiting.js'
import { inputTopicsOf, type Plan, type TopicUse } from '../../config/plan/plan.js'
import { ensureInternalTopics, NEEDED_SETTINGS, partitionsFor } from '../../connectors/kafka/admin/internal-topics.js'
import type { NewTopic } from '../../connectors/kafka/admin/requests.js'
import { create } from '../../connectors/kafka/admin/requests.js'
import { partitionCount } from '../../connectors/kafka/admin/topics.js'
import type { Cluster } from '../../connectors/kafka/client/cluster.js'
import type { Reporter } from '../../model/ports.js'

/** Creates the topics that a pipeline names. */

const VISIBLE_TRIES = 50

/** By a topic's role. */
const SETTINGS: Record<string, NewTopic['settings']> = {
  changelog: NEEDED_SETTINGS.changelog,
  dataset: NEEDED_SETTINGS.changelog,
  'dead letters': { 'cleanup.policy': 'delete' },
}

/** The pipeline's topics, each listed once, including the topics of datasets that are on the same cluster. */
export function neededTopics(plan: Plan): (Omit<TopicUse, 'role'> & { role: TopicUse['role'] | 'dataset' })[] {
  const datasets = plan.datasets.flatMap(dataset =>
    'topic' in dataset && !plan.settings.datasets[dataset.name].kafka
      ? [{ role: 'dataset' as const, topic: dataset.topic, where: dataset.where }]
      : [],
  )
  return [...plan.topicUses, ...datasets].filter(
    (use, index, all) => all.findIndex(other => other.topic === use.topic) === index,
  )
}

/** Creates the missing topics, and returns their names. Sources come first, since the other topics take their partition count. */
export async function createTopicsOf(
  cluster: Cluster,
  plan: Plan,
  partitions: number | undefined,
  reporter: Reporter,
  signal: AbortSignal,
): Promise<string[]> {
  const needed = neededTopics(plan)
  await cluster.refresh(needed.map(use => use.topic))
  const isMissing = ({ topic }: { topic: string }): boolean => partitionCount(cluster, topic) === 0
  const missing = needed.filter(isMissing)
  for (const { topic, role, stage = 0 } of missing) {
    const others = partitionsFor(cluster, plan, { stage })
    const hasOthers = inputTopicsOf(plan, plan.stages[stage]).some(each => !isMissing({ topic: each }))
    if (role === 'source' && plan.stages[stage].tables.length > 0 && hasOthers && (partitions ?? others) !== others)
      throw new Invalid(
        `with tables, the topic "${topic}" needs ${others} partitions, as the source’s other topics have. Leave out --partitions.`,
      )
  }
  const make = async (uses: typeof needed): Promise<void> => {
    const refusals = await create(
      cluster,
      uses.map(use => {
        const follows = partitionsFor(cluster, plan, use)
        return {
          topic: use.topic,
          partitions: (use.role === 'changelog' ? follows || partitions : (partitions ?? follows)) || -1,
          settings: SETTINGS[use.role] ?? {},
        }
      }),
      signal,
    )
    if (refusals.length > 0)
      throw new Invalid(
        refusals.map(({ topic, reason }) => ({ message: `the topic "${topic}" could not be created: ${reason}` })),
      )
    for (let tries = 0; uses.some(isMissing); tries++) {
      if (tries === VISIBLE_TRIES) throw new Outage('the new topics are not visible yet')
      await sleep(tries === 0 ? 0 : 100, signal)
      await cluster.refresh()
    }
  }
  await make(missing.filter(use => use.role === 'source'))
  await make(missing.filter(use => use.role !== 'source' && !use.isInternal))
  await ensureInternalTopics(cluster, plan, { info() {}, warn: message => reporter.warn(message) }, signal)
  return missing.filter(use => !isMissing(use)).map(use => use.topic)
}
