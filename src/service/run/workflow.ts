import { randomUUID } from 'node:crypto'
import { Invalid } from '../../common/errors.js'
import { loadPlan } from '../../config/compile/compile.js'
import { type RangeFlags, withRange } from '../../config/plan/backfill.js'
import { consumerGroupOf, isBounded, type Plan } from '../../config/plan/plan.js'
import { loadWorkflow, type WorkflowNode } from '../../config/workflow.js'
import { YamlFile } from '../../config/yaml-file.js'

type PlannedNode = WorkflowNode & { plan: Plan }

/** Compiles every node before any runs. Throws Invalid with the problems of them all. */
export async function planWorkflow(file: YamlFile, flags: RangeFlags): Promise<PlannedNode[]> {
  const { name, nodes } = loadWorkflow(file)
  const runId = randomUUID()
  const planned: PlannedNode[] = []
  for (const node of nodes) {
    const at = ['workflow', node.index, 'pipeline']
    try {
      const loaded = await loadPlan(new YamlFile(node.pipeline))
      const plan = withRange(loaded, loaded.settings.source.topics ? flags : {})
      if (!isBounded(plan))
        file.report(at, 'this pipeline never ends. Give its source "end: latest", or take away "watch".')
      const twin = planned.find(
        other =>
          consumerGroupOf(other.plan) === consumerGroupOf(plan) &&
          other.plan.settings.source.topics?.some(topic => plan.settings.source.topics?.includes(topic)),
      )
      if (twin)
        file.report(
          at,
          `this pipeline has the same group and topic as the node "${twin.name}", so it would find nothing to read`,
        )
      planned.push({ ...node, plan: { ...plan, workflow: { name, node: node.name, runId } } })
    } catch (error) {
      if (!(error instanceof Invalid)) throw error
      file.problems.push(...error.problems.map(problem => ({ where: file.where(at), ...problem })))
    }
  }
  file.throwProblems()
  return planned
}

/**
 * Runs nodes one at a time, since each uses all the cores. A failure stops only what depends on it. A workflow keeps
 * no state: on a second run, a node that had finished finds from its own offsets or checkpoint that it has nothing to do.
 * Gives the first exit code that is not 0.
 */
export async function runWorkflow(
  nodes: PlannedNode[],
  runNode: (plan: Plan) => Promise<number>,
  skip: (node: string, because: string) => void,
): Promise<number> {
  const unfinished = new Set<string>()
  let exitCode = 0
  for (const { name, after, plan } of nodes) {
    const blocker = after.find(other => unfinished.has(other))
    if (blocker) skip(name, blocker)
    const code = blocker ? 0 : await runNode(plan)
    if (blocker || code !== 0) unfinished.add(name)
    exitCode ||= code
  }
  return exitCode
}
