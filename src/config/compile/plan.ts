import type { Context } from '../../api/types.js'
import type { KafkaSettings, RegistrySettings } from '../../common/connections.js'
import type { FieldUse } from '../../formats/json/projection.js'
import type { Reading, Writing } from '../../formats/kinds.js'
import { allSteps, type StepPlan } from '../../steps/kind.js'
import type { Resources } from '../machine.js'
import type { Settings } from '../schema.js'

export interface TablePlan {
  name: string
  /** Its changelog. With a directory source it has none. */
  topic?: string
}

/** A stretch of the steps that runs without a repartition. Each of its partitions is a task. */
export interface Stage {
  index: number
  steps: StepPlan[]
  /** The state of each of its tasks. A stateless stage has none. */
  tables: TablePlan[]
  /** Any worker may take a task's batches, since their order does not matter until they are written. */
  spread: boolean
}

export type DatasetPlan = { name: string; where: string; reading: Reading } & (
  | { file: string; key: string }
  | { topic: string; kafka: KafkaSettings }
)

export interface TopicUse {
  role: 'source' | 'sink' | 'dead letters' | 'changelog'
  topic: string
  where: string
}

/** A checked and compiled pipeline, as plain data that can be sent to a worker. */
export interface Plan extends Resources {
  file: string
  settings: Omit<Settings, 'steps'>
  reading: Reading
  stages: Stage[]
  /** The default sink comes first. */
  sinks: Writing[]
  datasets: DatasetPlan[]
  /** Set only if some format needs it. */
  registry?: RegistrySettings
  /** Records outside it are skipped. */
  range?: { fromMs: number; toMs: number }
  workflow?: Context['workflow']
  topicUses: TopicUse[]
  /** Where `source.directory` is in the file. */
  directoryWhere: string
}

/** How JSON records are read: only the fields in use, or whole. */
export type JsonPath = { kind: 'fields'; uses: FieldUse[] } | { kind: 'general'; why: string }

export const stepsOf = ({ stages }: Plan): StepPlan[] => allSteps(stages.flatMap(stage => stage.steps))

export const tablesOf = ({ stages }: Plan): TablePlan[] => stages.flatMap(stage => stage.tables)

export const hasState = (plan: Plan): boolean => tablesOf(plan).length > 0

export const isBounded = ({ settings: { source } }: Plan): boolean =>
  source.topics ? source.end !== undefined : !source.watch

/** For a replay or a dry run, where records are expected to fail: no `stopAfter`, and one worker for each partition. */
export const withoutStopAfter = (plan: Plan, workers: number): Plan => ({
  ...plan,
  workers,
  stages: plan.stages.map(stage => ({ ...stage, spread: false })),
  settings: { ...plan.settings, deadLetter: { ...plan.settings.deadLetter, stopAfter: Number.POSITIVE_INFINITY } },
})
