import type { Problem } from '../../../common/errors.js'
import { Outage } from '../../../common/errors.js'
import { sleep } from '../../../common/time/waiting.js'
import type { Plan } from '../../../config/plan/plan.js'
import { inputTopicsOf, sourceOf, sourceStagesOf } from '../../../config/plan/plan.js'
import { differsFrom, matchesIn, routingSinkOf, withMatches } from '../../../config/plan/topic-patterns.js'
import type { Source } from '../../../model/ports.js'
import type { Cluster } from '../client/cluster.js'
import type { Transactions } from '../sink/transactions.js'

/** Follows the topics that a pipeline names by a pattern. */

const LOOK_MS = 2000

const hasSourcePattern = (plan: Plan): boolean => sourceStagesOf(plan).some(stage => sourceOf(plan, stage).topicPattern)

/** The plan with the topics that its sources' patterns match now. It is the given plan itself if those topics have not changed. */
export async function matchTopics(cluster: Cluster, plan: Plan): Promise<Plan> {
  if (!hasSourcePattern(plan)) return plan
  const matches = matchesIn(plan, await cluster.listTopics())
  return differsFrom(plan, matches) ? withMatches(plan, matches) : plan
}

export const unmatchedPatterns = (plan: Plan): Problem[] =>
  sourceStagesOf(plan)
    .filter(stage => sourceOf(plan, stage).topicPattern && inputTopicsOf(plan, stage).length === 0)
    .map(stage => ({
      where: stage.head.patternWhere,
      message: `no topic matches the pattern ${sourceOf(plan, stage).topicPattern}. It must match a whole name, and never matches the pipeline’s own outputs.`,
    }))

export const routedTopics = async (cluster: Cluster, plan: Plan): Promise<string[]> =>
  plan.sinks.some(sink => sink.topicOf) ? (await cluster.listTopics()).filter(topic => routingSinkOf(plan, topic)) : []

/**
 * Ends a session when a matching topic comes or goes, so that the next session takes the change in. A bounded run keeps the
 * inputs that it began with.
 */
export function followingPatterns(
  source: Source,
  cluster: Cluster,
  currentPlan: () => Plan,
  transactions: Transactions,
  followsInputs: boolean,
): Source {
  const inputs = followsInputs && hasSourcePattern(currentPlan())
  if (!inputs && !currentPlan().sinks.some(sink => sink.topicOf)) return source
  const hasChanged = async (): Promise<boolean> => {
    const [existing, plan] = [await cluster.listTopics(), currentPlan()]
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
