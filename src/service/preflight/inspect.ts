/** Checks that `run` and `check` share. They change nothing, and throw Invalid with what would stop a run, or an Outage. */

import { stat } from 'node:fs/promises'
import { codeOf, Invalid } from '../../common/errors.js'
import { hasOwnChangelogs, LIVE_CHANGELOG } from '../../config/plan/backfill.js'
import type { Plan } from '../../config/plan/plan.js'
import { consumerGroupOf, isBounded, liveGroupOf, sourceOf, sourceStagesOf, usesKafka } from '../../config/plan/plan.js'
import { findChange } from '../../config/plan/state-digests.js'
import { readCheckpoint } from '../../connectors/files/checkpoint.js'
import { writing } from '../../connectors/files/disk.js'
import { listFiles } from '../../connectors/files/listing.js'
import { Inspection, type Purpose } from '../../connectors/kafka/admin/inspect.js'
import { Cluster, type Connect } from '../../connectors/kafka/client/cluster.js'
import { peekOffsets } from '../../connectors/kafka/group/offsets.js'
import { matchTopics, unmatchedPatterns } from '../../connectors/kafka/source/patterns.js'
import type { Reporter } from '../../model/ports.js'
import { checkpointOf, hasCheckpoint, outputDirectories, transactionalIdOf } from '../wiring/names.js'

export const clusterOf = (plan: Plan, reporter?: Pick<Reporter, 'warn'>, connect?: Connect): Cluster | undefined =>
  usesKafka(plan) ? new Cluster(plan.settings.kafka, message => reporter?.warn(message), connect) : undefined

/** Gives the plan with the topics that its patterns match. */
export async function inspectCluster(
  cluster: Cluster,
  given: Plan,
  reporter: Reporter,
  signal: AbortSignal,
  purpose: Purpose,
): Promise<Plan> {
  const plan = await matchTopics(cluster, given)
  if (isBounded(plan) && unmatchedPatterns(plan).length > 0) throw new Invalid(unmatchedPatterns(plan))
  for (const { message } of unmatchedPatterns(plan)) reporter.warn(message)
  if (plan.range && hasOwnChangelogs(plan)) {
    const partitions = (plan.settings.source.topics ?? []).map(topic => ({ topic, partition: 0 }))
    const { stored, pending } = await peekOffsets(cluster, liveGroupOf(plan), partitions, signal)
    if (stored.size + pending.length > 0) throw new Invalid(LIVE_CHANGELOG)
  }
  await new Inspection(cluster, plan, reporter, signal).run(
    consumerGroupOf(plan),
    transactionalIdOf(consumerGroupOf(plan)),
    purpose,
  )
  return plan
}

export async function inspectFiles(plan: Plan): Promise<void> {
  // With "/." at its end, `stat` refuses a path if any part of the path is a file.
  for (const output of outputDirectories(plan))
    await writing(output, () => stat(`${output}/.`).catch(error => codeOf(error) === 'ENOENT' || Promise.reject(error)))
  const { stages: stored } = (hasCheckpoint(plan) && (await readCheckpoint(checkpointOf(plan)))) || {}
  const times = Object.values(stored?.tasks ?? {}).flatMap(task => task.time ?? [])
  const change =
    stored &&
    (await findChange(plan, stored.digests, async step => ({
      times,
      hasUnread: stored.segments.some(each => each.stage === step),
    })))
  if (change) throw new Invalid(change)
  for (const stage of sourceStagesOf(plan)) {
    const { directory, pattern } = sourceOf(plan, stage)
    if (!directory) continue
    await listFiles(directory, pattern).catch((error: Error) => {
      throw new Invalid([{ where: stage.head.directoryWhere, message: error.message }])
    })
  }
}
