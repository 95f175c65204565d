import type { Problem } from '../../../common/errors.js'
import { Outage } from '../../../common/errors.js'
import { sleep } from '../../../common/time/waiting.js'
import type { Plan } from '../../../config/plan/plan.js'
import { inputTopicsOf, sourceOf, sourceStagesOf } from '../../../config/plan/plan.js'
import { differsFrom, matchesIn, routingSinkOf, takeMatches } from '../../../config/plan/topic-patterns.js'
import type { Source } from '../../../model/ports.js'
import type { Cluster } from '../client/cluster.js'
import type { Transactions } from '../sink/transactions.js'

/** Follows the topics that a pipeline names by a pattern. */

const LOOK_MS = 2000

const hasSourcePattern = (plan: Plan): boolean => sourceStagesOf(plan).some(stage => sourceOf(plan, stage).topicPattern)

/** Gives the plan the topics that its sources' patterns match now, and says whether those have changed. */
export async function matchTopics(cluster: Cluster, plan: Plan): Promise<boolean> {
  if (!hasSourcePattern(plan)) return false
  const matches = matchesIn(plan, await cluster.listTopics())
  const differs = differsFrom(plan, matches)
  takeMatches(plan, matches)
  return differs
}

export const unmatchedPatterns = (plan: Plan): Problem[] =>
  sourceStagesOf(plan)
    .filter(stage => sourceOf(plan, stage).topicPattern && inputTopicsOf(plan, stage).length === 0)
    .map(stage => ({
      where: stage.patternWhere,
      message: `no topic matches the pattern ${sourceOf(plan, stage).topicPattern}. It must match a whole name, and never matches the pipeline’s own outputs.`,
    }))

export const routedTopics = async (cluster: Cluster, plan: Plan): Promise<string[]> =>
  plan.sinks.some(sink => sink.topicOf) ? (await cluster.listTopics()).filter(topic => routingSinkOf(plan, topic)) : []

/** Ends a session when a topic comes or goes, so that the next takes it in. A bounded run keeps the inputs that it began with. */
export function followingPatterns(
  source: Source,
  cluster: Cluster,
  plan: Plan,
  transactions: Transactions,
  followsInputs: boolean,
): Source {
  const inputs = followsInputs && hasSourcePattern(plan)
  if (!inputs && !plan.sinks.some(sink => sink.topicOf)) return source
  const hasChanged = async (): Promise<boolean> => {
    const existing = await cluster.listTopics()
    return (
      (inputs && differsFrom(plan, matchesIn(plan, existing))) ||
      existing.some(topic => !transactions.hasSeen(topic) && routingSinkOf(plan, topic))
    )
  }
  return {
    close: () => source.close(),
    async open(feed, signal) {
      const look = async (): Promise<void> => {
        do await sleep(LOOK_MS, signal)
        while (!(await hasChanged().catch(error => (error instanceof Outage ? false : Promise.reject(error)))))
        feed.end('reassigned')
      }
      const session = await source.open(feed, signal)
      look().catch(error => signal.aborted || feed.end(error))
      return session
    },
  }
}
