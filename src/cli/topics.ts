import type { Problem } from '../common/errors.js'
import { Invalid } from '../common/errors.js'
import { renderTable } from '../common/text/table.js'
import { loadPlan } from '../config/compile/compile.js'
import { withRange } from '../config/plan/backfill.js'
import { usesKafka } from '../config/plan/plan.js'
import { YamlFile } from '../config/yaml-file.js'
import { countPartitions } from '../connectors/kafka/admin/topics.js'
import { routedTopics } from '../connectors/kafka/source/patterns.js'
import { inspectCluster } from '../service/preflight/inspect.js'
import { createTopicsOf, neededTopics } from '../tools/topics/create.js'
import { EXIT, print } from './exit.js'
import { withCluster } from './with-cluster.js'

interface Flags {
  create?: boolean
  partitions?: number
}

export async function topics(path: string, flags: Flags, stopping: AbortSignal): Promise<number> {
  if (flags.partitions && !flags.create) throw new Invalid('--partitions applies only with --create')
  const plan = withRange(await loadPlan(new YamlFile(path)), {})
  if (!usesKafka(plan) && neededTopics(plan).length === 0) {
    print('This pipeline uses only files, and needs no topic.')
    return EXIT.ok
  }
  return withCluster(plan, stopping, async ({ plan, cluster, monitor, signal }) => {
    if (flags.create) await inspectCluster(cluster, plan, monitor, signal, 'creation')
    const created = flags.create ? await createTopicsOf(cluster, plan, flags.partitions, monitor, signal) : []
    const routed = (await routedTopics(cluster, plan)).filter(topic => !plan.topicUses.some(use => use.topic === topic))
    const uses = [...neededTopics(plan), ...routed.map(topic => ({ role: 'sink', topic, isInternal: false }))]
    await cluster.refresh(uses.map(use => use.topic))
    const problems = await inspectCluster(cluster, plan, monitor, signal, 'steady').then(
      (): Problem[] => [],
      error => (error instanceof Invalid ? error.problems : Promise.reject(error)),
    )
    const rows = uses.map(({ topic, role, isInternal }) => {
      const count = countPartitions(cluster, topic)
      if (typeof count === 'string' && role === 'dataset') problems.push({ message: count })
      const missing = isInternal ? 'missing, and run creates it' : 'missing'
      if (typeof count === 'string') return [topic, role, '', count.includes('does not exist') ? missing : 'denied']
      const isWrong = problems.some(problem => problem.message.includes(`"${topic}"`))
      const fine = created.includes(topic) ? 'created' : 'ok'
      return [topic, role, String(count), isWrong ? 'wrong' : fine]
    })
    print(renderTable(['topic', 'role', 'partitions', 'state'], rows))
    if (problems.length > 0) throw new Invalid(problems)
    return EXIT.ok
  })
}
