/** What a short command needs to query Kafka. Such a command fails at the first outage, and does not retry. */

import { Fatal, Invalid, Outage } from '../common/errors.js'
import { shortPath } from '../common/host/paths.js'
import { unlessAborted } from '../common/time/waiting.js'
import type { Plan } from '../config/plan/plan.js'
import { Cluster } from '../connectors/kafka/client/cluster.js'
import { matchTopics } from '../connectors/kafka/source/patterns.js'
import { FailFastMonitor } from '../service/observability/fail-fast-monitor.js'
import { createLogger } from '../service/observability/log.js'

export interface Visit {
  /** The plan with the topics that its patterns match now. */
  plan: Plan
  cluster: Cluster
  monitor: FailFastMonitor
  /** Aborts on an outage too. */
  signal: AbortSignal
}

export async function withCluster<T>(
  given: Plan,
  stopping: AbortSignal,
  use: (visit: Visit) => Promise<T>,
): Promise<T> {
  stopping.throwIfAborted()
  const monitor = new FailFastMonitor(given, createLogger(undefined, true))
  const cluster = new Cluster(given.settings.kafka)
  const { abandoned } = monitor
  stopping.addEventListener('abort', () => abandoned.abort(stopping.reason))
  try {
    const plan = await unlessAborted(matchTopics(cluster, given), abandoned.signal)
    return await unlessAborted(use({ plan, cluster, monitor, signal: abandoned.signal }), abandoned.signal)
  } catch (error) {
    throw error instanceof Outage
      ? new Fatal(`${error.message}. Check that Kafka runs, and that kafka.brokers or KAFKA_BROKERS names it.`)
      : error
  } finally {
    cluster.close()
  }
}

export function refuseDirectory({ directory }: { directory?: string }, what: string): void {
  if (directory) throw new Invalid(`${what} is the directory ${shortPath(directory)}, and this command is for topics`)
}
