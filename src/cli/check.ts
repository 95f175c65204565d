import { formatPath } from '../api/fields.js'
import { checkAll, Invalid, Outage } from '../common/errors.js'
import { shortPath } from '../common/host/paths.js'
import { configuredHeaders } from '../common/network/http-service.js'
import { unlessAborted } from '../common/time/waiting.js'
import { compile } from '../config/compile/compile.js'
import { checkTypes } from '../config/compile/type-check.js'
import { tombstoneRefusal } from '../config/plan/analysis.js'
import { withRange } from '../config/plan/backfill.js'
import { describeLines } from '../config/plan/lines.js'
import type { JsonPath, Plan } from '../config/plan/plan.js'
import { consumerGroupOf } from '../config/plan/plan.js'
import type { Stage } from '../config/plan/stage.js'
import { repartitionTopicOf } from '../config/plan/stage.js'
import { warningsOf } from '../config/plan/warnings.js'
import { isWorkflow } from '../config/workflow.js'
import { YamlFile } from '../config/yaml-file.js'
import { acceptsTimeouts } from '../connectors/kafka/admin/probes.js'
import { createLogger } from '../service/observability/log.js'
import { Monitor } from '../service/observability/monitor.js'
import { clusterOf, inspectCluster, inspectFiles } from '../service/preflight/inspect.js'
import { checkRegistry } from '../service/preflight/registry-check.js'
import { planWorkflow } from '../service/run/workflow.js'
import { findUnknownPaths } from '../tools/check/hidden-paths.js'
import { DryRun } from '../tools/preview/dry-run.js'
import { EXIT, print } from './exit.js'

const NOTICE_MS = 5000

interface Flags {
  offline?: boolean
  types: boolean
  verbose?: boolean
}

function guaranteeOf({ settings: { source, deadLetter }, sinks }: Plan): string {
  if (sinks.length === 0) return 'at least once to wherever the last step writes'
  const mixed = [...sinks, deadLetter].some(output => !output.directory !== !source.directory)
  if (!mixed) return 'exactly once'
  return `at least once to ${source.topics ? 'directories' : 'topics'}, since topics and files cannot share a commit`
}

const describePath = (path: JsonPath): string =>
  path.kind === 'general'
    ? `general, because ${path.why}`
    : `only the fields in use: ${[...new Set(path.uses.map(use => formatPath(use.path)))].join(', ') || 'none'}`

/** A pipeline that is one line of steps in one stage needs no description. */
function describeGraph({ graph, stages, settings }: Plan): string[] {
  const lines = describeLines(graph)
  const describeStage = (stage: Stage): string => {
    const topics = [
      settings.source.topics && repartitionTopicOf(stage),
      ...stage.tables.map(table => table.topic),
    ].filter(Boolean)
    return `stage: ${stage.name}${topics.length > 0 ? `, with the topics ${topics.join(', ')}` : ''}`
  }
  return [
    ...(lines.length > 1 ? lines.map(line => `stream: ${line}`) : []),
    ...(stages.length > 1 ? stages.map(describeStage) : []),
  ]
}

async function checkLive(plan: Plan, monitor: Monitor, signal: AbortSignal): Promise<void> {
  const cluster = clusterOf(plan)
  const asProblem = (error: unknown): Promise<never> =>
    Promise.reject(
      error instanceof Outage ? new Invalid(`${error.message}. To check without it, add --offline.`) : error,
    )
  const checks = [
    checkRegistry(plan, 'check'),
    ...Object.entries(plan.settings.services).map(async ([name, service]) => configuredHeaders(name, service)),
    ...(cluster
      ? [inspectCluster(cluster, plan, monitor, signal, 'occasional'), acceptsTimeouts(cluster, consumerGroupOf(plan))]
      : []),
  ]
  const notice = setTimeout(() => monitor.warn('still waiting for Kafka or the registry to answer'), NOTICE_MS)
  await unlessAborted(checkAll(checks.map(each => each.catch(asProblem))), signal).finally(() => {
    clearTimeout(notice)
    cluster?.close()
  })
}

async function checkPipeline(
  file: YamlFile,
  { offline = false, types, verbose }: Flags,
  signal: AbortSignal,
  isNode = false,
): Promise<void> {
  const { plan: compiled, modules } = await compile(file)
  const plan = withRange(compiled, {})
  const logger = createLogger(undefined, true, 'warn')
  const compiles = file.problems.length === 0
  const starting = compiles
    ? DryRun.with(plan, { logger, signal, offline: true }, async dryRun => dryRun.jsonPath)
    : undefined
  await checkAll([
    Promise.resolve().then(() => file.throwProblems()),
    ...(types
      ? [checkTypes(file.path, modules).then(problems => problems.length > 0 && Promise.reject(new Invalid(problems)))]
      : []),
    ...(starting ? [starting] : []),
    // An earlier node of the workflow may create this pipeline's source directory.
    ...(isNode ? [] : [inspectFiles(plan)]),
    ...(offline || !compiles ? [] : [checkLive(plan, new Monitor(plan, logger), signal)]),
  ])
  const refusals = plan.settings.source.topics ? plan.stages.flatMap(stage => tombstoneRefusal(plan, stage) ?? []) : []
  print(`${shortPath(file.path)} is fine${offline ? ', as far as can be told offline' : ''}`)
  print(`  delivery: ${guaranteeOf(plan)}`)
  if (plan.sinks.length === 0) print('  note: there is no sink, so the last step must write the results itself')
  if (verbose) print(`  path: ${describePath((await starting) as JsonPath)}`)
  for (const line of describeGraph(plan)) print(`  ${line}`)
  for (const refusal of refusals) print(`  note: ${refusal}`)
  for (const warning of [...warningsOf(plan), ...(await findUnknownPaths(plan, offline))])
    print(`  warning: ${warning}`)
}

export async function check(path: string, flags: Flags, stopping: AbortSignal): Promise<number> {
  const file = new YamlFile(path)
  if (!isWorkflow(file)) await checkPipeline(file, flags, stopping)
  else {
    const nodes = await planWorkflow(file, {})
    await checkAll(
      nodes.map(node => checkPipeline(new YamlFile(node.pipeline), flags, stopping, node.after.length > 0)),
    )
  }
  return EXIT.ok
}
