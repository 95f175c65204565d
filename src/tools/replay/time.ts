import type { Plan } from '../../config/plan/plan.js'
import { consumerGroupOf } from '../../config/plan/plan.js'
import { readCheckpoint } from '../../connectors/files/checkpoint.js'
import { resumptionOf } from '../../connectors/files/stages.js'
import { partitionCount } from '../../connectors/kafka/admin/topics.js'
import type { Cluster } from '../../connectors/kafka/client/cluster.js'
import { matchTopics } from '../../connectors/kafka/source/patterns.js'
import { Runs } from '../../connectors/kafka/source/runs.js'
import type { Reporter } from '../../model/ports.js'
import type { TaskTime } from '../../model/time.js'
import { checkpointOf } from '../../service/wiring/names.js'

/** For a dry run: the stored time by which a replay would judge records late. Undefined if the pipeline has stored no time. */
export async function replayTimeOf(
  given: Plan,
  cluster: Cluster | undefined,
  reporter: Reporter,
  signal: AbortSignal,
): Promise<TaskTime | undefined> {
  if (!given.hasTicks) return undefined
  const plan = cluster ? await matchTopics(cluster, given) : given
  if (!cluster || !plan.settings.source.topics) {
    const stored = (await readCheckpoint(checkpointOf(plan)))?.stages
    return stored && resumptionOf(plan, stored).forReplay()
  }
  const topics = plan.topicUses.filter(use => use.stage !== undefined).map(use => use.topic)
  await cluster.refresh(topics)
  if (topics.some(topic => partitionCount(cluster, topic) === 0)) return undefined
  return (await new Runs(cluster, () => plan, consumerGroupOf(plan), reporter).survey(signal)).forReplay()
}
