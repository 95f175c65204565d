import type { Context } from '../../api/types.js'
import type { DebuggerAddress } from '../../common/host/debugger.js'
import type { Sampling } from '../../common/network/trace-context.js'
import type { KafkaSettings, RegistrySettings } from '../../common/settings/connections.js'
import type { FieldUse } from '../../formats/json/projection.js'
import type { Reading, Writing } from '../../formats/kinds.js'
import { allSteps, type StepPlan } from '../../steps/contract/kind.js'
import type { Expression } from '../../steps/runtime/expression.js'
import type { Resources } from '../machine.js'
import type { Settings, SourceSettings } from '../schema.js'
import type { Graph } from './graph.js'
import { stepNodesOf } from './graph.js'
import type { SourceHead, Stage, TablePlan, TimePlan } from './stage.js'
import { readsSource, sourceTimeOf } from './stage.js'

export type DatasetPlan = { name: string; where: string; reading: Reading } & (
  | { file: string; key: string }
  | { topic: string; kafka: KafkaSettings; keyFormat: string }
)

export interface TopicUse {
  role: 'source' | 'sink' | 'dead letters' | 'changelog' | 'repartition'
  topic: string
  where: string
  /** For a source, a changelog or a repartition: the stage that reads the topic. */
  stage?: number
  /** `run` creates the topic. */
  isInternal?: boolean
}

/** One level of a sink's folders. With `isField`, the folder's value is just the result's field of the same name. */
export interface PartitionPlan {
  column: string
  of: Expression
  isField: boolean
}

/** A sink that names each result's topic has `topicOf` and `topicPattern`, and no `topic`. */
export type SinkPlan = Writing & { topicOf?: Expression; topicPattern?: string; partitions: PartitionPlan[] }

/**
 * A checked and compiled pipeline, as plain data that can be sent to a worker. A compiled plan is frozen. Whatever needs another,
 * such as a backfill or a dry run, makes a copy that differs.
 */
export interface Plan extends Resources {
  file: string
  settings: Omit<Settings, 'steps' | 'sources'> & { sources: Record<string, SourceSettings> }
  /** How `source` is read, and how each of `sources` is, by name. */
  reading: Reading
  readings: Record<string, Reading>
  graph: Graph
  /** Each stage comes before the stages that it feeds. The first reads `source`. */
  stages: Stage[]
  /** Whether the plan's tasks keep time, and take ticks. */
  hasTicks: boolean
  /** The default sink comes first. */
  sinks: SinkPlan[]
  datasets: DatasetPlan[]
  /** Set only if some format needs a registry. */
  registry?: RegistrySettings
  /** For a backfill: records outside this range are skipped. */
  range?: { fromMs: number; toMs: number }
  /** Where the one worker listens for a debugger. Only that thread then pauses, so the group does not give up on the replica. */
  inspect?: DebuggerAddress
  /** Records with a sampled `traceparent` get spans. */
  traces?: Sampling
  workflow?: Context['workflow']
  topicUses: TopicUse[]
}

/** How JSON records are read: only the fields in use, or whole. */
export type JsonPath = { kind: 'fields'; uses: FieldUse[] } | { kind: 'general'; why: string }

export const liveGroupOf = ({ settings }: Pick<Plan, 'settings'>): string => settings.source.group ?? settings.name

/** A backfill has a group of its own, so that it never moves a live service's offsets. */
export function consumerGroupOf(plan: Plan): string {
  if (!plan.range) return liveGroupOf(plan)
  const [from, to] = [plan.range.fromMs, plan.range.toMs].map(ms =>
    Number.isFinite(ms) ? new Date(ms).toISOString().replace(/[-:]|\.000/g, '') : undefined,
  )
  return `${liveGroupOf(plan)}.range-${from ?? 'earliest'}-${to ?? 'latest'}`
}

/** Every step once, in the graph's order. */
export const stepsOf = ({ graph }: Plan): StepPlan[] => allSteps(stepNodesOf(graph).map(node => node.step))

export const tablesOf = ({ stages }: Plan): TablePlan[] => stages.flatMap(stage => stage.tables)

export const hasState = (plan: Plan): boolean => tablesOf(plan).length > 0

export const needsStore = (plan: Plan): boolean => hasState(plan) || plan.datasets.length > 0

/** Whether every sink takes keys as bytes, and not as values for a key format. */
export const hasByteKeys = ({ sinks }: Plan): boolean =>
  sinks.every(sink => sink.directory || sink.keyFormat === 'bytes')

export const internalTopicOf = (group: string, name: string, role: 'changelog' | 'repartition'): string =>
  `${group}.${name}.${role}`

export const isRepartitionOf = (groupId: string, topic: string): boolean =>
  topic.startsWith(`${groupId}.`) && topic.endsWith('.repartition')

export const timesTableOf = (table: string): string => `ttl:${table}`

export const stateTableOf = (step: string): string => `step:${step}`

/** The source that a stage reads. What holds for the whole run comes from the main source. */
export function sourceOf(
  { settings, reading, readings }: Plan,
  { index, name }: Stage,
): SourceSettings & { reading: Reading } {
  const { end, watch, onMissingOffset } = settings.source
  return index === 0
    ? { ...settings.source, reading }
    : { ...settings.sources[name], end, watch, onMissingOffset, reading: readings[name] }
}

/** The main source's `time`, which has what holds for the whole run. Undefined if the pipeline has no event time. */
export const mainTimeOf = ({ stages }: Plan): TimePlan | undefined => sourceTimeOf(stages[0])

/** The stage that reads the source of a stage's records. For a join that is the left's, or one side's; after a merge, the main line's. */
export function firstStageOf(plan: Plan, stage: Stage, side = 0): Stage {
  const edge = stage.inputs.find(each => each.side === side)
  return edge ? firstStageOf(plan, plan.stages[edge.sender]) : stage
}

export const sourceStagesOf = ({ stages }: Plan): (Stage & { head: SourceHead })[] => stages.filter(readsSource)

export const laterStagesOf = ({ stages }: Plan): Stage[] => stages.filter(stage => !readsSource(stage))

/** The stages that a stage sends records to. */
export const receiversOf = ({ stages }: Pick<Plan, 'stages'>, { outputs }: Stage): Stage[] =>
  stages.filter(stage => outputs.some(edge => edge.receiver === stage.index))

const stagesAfter = (plan: Pick<Plan, 'stages'>, stage: Stage): Set<Stage> =>
  new Set(receiversOf(plan, stage).flatMap(receiver => [receiver, ...stagesAfter(plan, receiver)]))

/** The sources' stages whose records meet this stage's in a later stage. A source that feeds a later stage is among its own. */
export function sourcesMeeting(plan: Pick<Plan, 'stages'>, stage: Stage): Stage[] {
  const later = [...stagesAfter(plan, stage)]
  return plan.stages.filter(other => readsSource(other) && later.some(each => stagesAfter(plan, other).has(each)))
}

/** Whether a later stage has several inputs, as a join has, so that another input there could be waiting for this stage. */
export const leadsToSeveralInputs = (plan: Plan, stage: Stage): boolean =>
  receiversOf(plan, stage).some(receiver => receiver.inputs.length > 1 || leadsToSeveralInputs(plan, receiver))

/** The topics that a stage's tasks read. */
export const inputTopicsOf = (plan: Plan, stage: Stage): string[] =>
  stage.head.kind === 'repartition' ? [stage.head.topic] : (sourceOf(plan, stage).topics ?? [])

export const usesKafka = ({ settings, sinks }: Plan): boolean =>
  [settings.source, settings.deadLetter, ...sinks].some(each => !each.directory)

export const isBounded = ({ settings: { source } }: Plan): boolean =>
  source.topics ? source.end !== undefined : !source.watch

/** A copy of a plan with other settings for its sources. */
export function withSources(plan: Plan, change: (source: SourceSettings, stage: Stage) => SourceSettings): Plan {
  const { settings } = plan
  const [main, ...others] = sourceStagesOf(plan)
  const sources = Object.fromEntries(others.map(stage => [stage.name, change(settings.sources[stage.name], stage)]))
  return { ...plan, settings: { ...settings, source: change(settings.source, main), sources } }
}

/** For a replay or a dry run, where records are expected to fail: no `stopAfter`, and one worker for each partition. */
export const withoutStopAfter = (plan: Plan, workers: number): Plan => ({
  ...plan,
  workers,
  stages: plan.stages.map(stage => ({ ...stage, spread: false })),
  settings: { ...plan.settings, deadLetter: { ...plan.settings.deadLetter, stopAfter: Number.POSITIVE_INFINITY } },
})

/** For a debugger, which may hold a batch for any time. */
export const withoutTimeout = (plan: Plan): Plan => ({
  ...plan,
  settings: { ...plan.settings, batch: { ...plan.settings.batch, timeoutMs: 2 ** 31 - 1 } },
})
