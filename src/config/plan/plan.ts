import type { Context } from '../../api/types.js'
import type { DebuggerAddress } from '../../common/host/debugger.js'
import type { Sampling } from '../../common/network/trace-context.js'
import type { KafkaSettings, RegistrySettings } from '../../common/settings/connections.js'
import type { FieldUse } from '../../formats/json/projection.js'
import type { Reading, Writing } from '../../formats/kinds.js'
import { allSteps, type StepPlan } from '../../steps/contract/kind.js'
import type { Expression } from '../../steps/runtime/expression.js'
import type { Resources } from '../machine.js'
import type { Settings, SourceSettings, TimeSettings } from '../schema.js'

/** A table of the user's, or other state that is stored as one. */
export interface TablePlan {
  name: string
  /** Its changelog. With a directory source it has none. */
  topic?: string
  /** Set if it is a step's own state. */
  step?: string
  ttlMs?: number
  /** Set if it holds the times of that table's writes. */
  timesOf?: string
}

/** A source's `time`, with its durations in milliseconds. */
export type TimePlan = TimeSettings & { key: string; graceMs: number; maxAheadMs: number; idleAfterMs: number }

/** A stretch of the steps that runs without a repartition. Each of its partitions is a task. */
export interface Stage {
  index: number
  /** That of the source that it reads, or else of the step that it starts with. */
  name: string
  /** Set unless it reads a source. From directories it is no topic, and only a name for the records on their way. */
  repartition?: string
  /** Set if it reads a source, and the pipeline has event time. */
  time?: TimePlan
  /** Where its source's `directory` is in the file. */
  directoryWhere?: string
  patternWhere?: string
  steps: StepPlan[]
  /** Unset for the last stage, which writes the sinks. `side` is 1 for the right of a join. */
  next?: { stage: number; name: string; side: number }
  /** The state of each of its tasks. A stateless stage has none. */
  tables: TablePlan[]
  /** Any worker may take a task's batches, since their order does not matter until they are written. */
  spread: boolean
}

export type DatasetPlan = { name: string; where: string; reading: Reading } & (
  | { file: string; key: string }
  | { topic: string; kafka: KafkaSettings; keyFormat: string }
)

export interface TopicUse {
  role: 'source' | 'sink' | 'dead letters' | 'changelog' | 'repartition'
  topic: string
  where: string
  /** For a source, a changelog or a repartition: the stage that reads it. */
  stage?: number
  /** `run` creates it. */
  isInternal?: boolean
}

/** One level of a sink's folders. It `isField` if its value is just that of the result's field of the same name. */
export interface PartitionPlan {
  column: string
  of: Expression
  isField: boolean
}

/** A sink that names each result's topic has `topicOf` and `topicPattern`, and no `topic`. */
export type SinkPlan = Writing & { topicOf?: Expression; topicPattern?: string; partitions: PartitionPlan[] }

/** A checked and compiled pipeline, as plain data that can be sent to a worker. */
export interface Plan extends Resources {
  file: string
  settings: Omit<Settings, 'steps'>
  reading: Reading
  /** Those of `sources`, by name. */
  readings: Record<string, Reading>
  /** Each comes before the one that it feeds. The first reads `source`. */
  stages: Stage[]
  /** Whether its tasks keep time, and take ticks. */
  hasTicks: boolean
  /** The default sink comes first. */
  sinks: SinkPlan[]
  datasets: DatasetPlan[]
  /** Set only if some format needs it. */
  registry?: RegistrySettings
  /** Records outside it are skipped. */
  range?: { fromMs: number; toMs: number }
  /** Its one worker listens there. Only that thread then pauses, so the group does not give up on the replica. */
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

export const stepsOf = ({ stages }: Plan): StepPlan[] => allSteps(stages.flatMap(stage => stage.steps))

export const tablesOf = ({ stages }: Plan): TablePlan[] => stages.flatMap(stage => stage.tables)

export const hasState = (plan: Plan): boolean => tablesOf(plan).length > 0

export const needsStore = (plan: Plan): boolean => hasState(plan) || plan.datasets.length > 0

/** Whether every sink takes keys as bytes, and not as values for a key format. */
export const hasByteKeys = ({ sinks }: Plan): boolean =>
  sinks.every(sink => sink.directory || sink.keyFormat === 'bytes')

export const timesTableOf = (table: string): string => `ttl:${table}`

export const stateTableOf = (step: string): string => `step:${step}`

/** The source that a stage reads. What holds for the whole run comes from the main one. */
export function sourceOf(
  { settings, reading, readings }: Plan,
  { index, name }: Stage,
): SourceSettings & { reading: Reading } {
  const { end, watch, onMissingOffset } = settings.source
  return index === 0
    ? { ...settings.source, reading }
    : { ...settings.sources[name], end, watch, onMissingOffset, reading: readings[name] }
}

/** The stage that reads the source from which a stage's records come. After a join, that is the left's. */
export function firstStageOf(plan: Plan, stage: Stage, side = 0): Stage {
  const feeder = plan.stages.find(({ next }) => next?.stage === stage.index && next.side === side)
  return feeder ? firstStageOf(plan, feeder) : stage
}

/** The path of a source's settings in the pipeline file. */
export const sourceKeyOf = ({ index, name }: Stage): string => (index === 0 ? 'source' : `sources.${name}`)

/** Whether a stage's input may gain partitions. Only a repartition by itself keeps nothing by a key that Millrace has hashed. */
export const mayGrow = ({ repartition, steps, tables }: Stage): boolean =>
  !repartition || (steps[0].groups?.setsKey === true && tables.length === 1)

export const sourceStagesOf = ({ stages }: Plan): Stage[] => stages.filter(stage => !stage.repartition)

/** Whether a later stage is a join, which has another side that could be waiting for this stage. */
export const leadsToJoin = (plan: Plan, { next }: Stage): boolean =>
  next !== undefined &&
  (plan.stages[next.stage].steps[0].groups?.with !== undefined || leadsToJoin(plan, plan.stages[next.stage]))

/** The topics that a stage's tasks read. */
export const inputTopicsOf = (plan: Plan, stage: Stage): string[] =>
  stage.repartition ? [stage.repartition] : (sourceOf(plan, stage).topics ?? [])

export const usesKafka = ({ settings, sinks }: Plan): boolean =>
  [settings.source, settings.deadLetter, ...sinks].some(each => !each.directory)

export const isBounded = ({ settings: { source } }: Plan): boolean =>
  source.topics ? source.end !== undefined : !source.watch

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
