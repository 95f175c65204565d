/** Checks that `run` and `check` share. They change nothing, and throw Invalid with what would stop a run, or an Outage. */

import type { Plan } from '../compile/plan.js'
import { listFiles } from '../files/listing.js'
import { Cluster } from '../kafka/client/cluster.js'
import { Inspection } from '../kafka/inspect.js'
import { peekOffsets } from '../kafka/offsets.js'
import { Invalid } from '../model/errors.js'
import type { Reporter } from '../model/ports.js'
import { groupOf, liveGroupOf, transactionalIdOf } from './names.js'
import { LIVE_CHANGELOG } from './range.js'

export const clusterOf = (plan: Plan): Cluster | undefined =>
  plan.topicUses.length > 0 ? new Cluster(plan.settings.kafka) : undefined

/** `lasting` asks for a warning if the input outlives the group's offsets. */
export async function inspectCluster(
  cluster: Cluster,
  plan: Plan,
  reporter: Reporter,
  signal: AbortSignal,
  lasting: boolean,
): Promise<void> {
  if (plan.range && plan.tables.length > 0) {
    const partitions = (plan.settings.source.topics ?? []).map(topic => ({ topic, partition: 0 }))
    const { stored, pending } = await peekOffsets(cluster, liveGroupOf(plan), partitions, signal)
    if (stored.size + pending > 0) throw new Invalid(LIVE_CHANGELOG)
  }
  await new Inspection(cluster, plan, reporter, signal).run(groupOf(plan), transactionalIdOf(groupOf(plan)), lasting)
}

export async function inspectFiles({ settings: { source }, directoryWhere }: Plan): Promise<void> {
  if (!source.directory) return
  await listFiles(source.directory, source.pattern).catch((error: Error) => {
    throw new Invalid([{ where: directoryWhere, message: error.message }])
  })
}
