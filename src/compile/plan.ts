import type { Context } from '../api/types.js'
import type { KafkaSettings, RegistrySettings } from '../config/connections.js'
import type { Resources } from '../config/machine.js'
import type { Settings } from '../config/schema.js'
import type { Reading, Writing } from '../formats/formats.js'
import type { FieldUse } from '../formats/json/projection.js'
import type { Module } from '../model/module.js'

export interface Expression {
  code: string
  /** Undefined if the fields that it uses cannot be told from its text. */
  fields: (readonly string[])[] | undefined
}

/** Constants and params are JSON text, so that exact numbers survive the trip to a worker. */
export type StepPlan = { name: string; where: string; outputSchema?: string } & (
  | { kind: 'transformer' | 'code'; module: Module; params: string | undefined; outageWhen?: Expression }
  | { kind: 'sql'; query: string }
  | { kind: 'route'; branches: { when?: Expression; steps: StepPlan[] }[] }
  | { kind: 'filter'; test: Expression }
  | { kind: 'set'; fields: [path: readonly string[], json: string][] }
  | { kind: 'compute'; fields: [path: readonly string[], value: Expression][] }
  | { kind: 'remove'; paths: (readonly string[])[] }
  | { kind: 'to'; sink: string }
)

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
  steps: StepPlan[]
  /** The default sink comes first. */
  sinks: Writing[]
  datasets: DatasetPlan[]
  tables: { name: string; topic?: string }[]
  /** Set only if some format needs it. */
  registry?: RegistrySettings
  spread: boolean
  /** Records outside it are skipped. */
  range?: { fromMs: number; toMs: number }
  workflow?: Context['workflow']
  topicUses: TopicUse[]
  /** Where `source.directory` is in the file. */
  directoryWhere: string
}

/** How JSON records are read: only the fields in use, or whole. */
export type JsonPath = { kind: 'fields'; uses: FieldUse[] } | { kind: 'general'; why: string }

/** Every step, each route before its branches' steps. */
export const allSteps = (steps: StepPlan[]): StepPlan[] =>
  steps.flatMap(step => [
    step,
    ...(step.kind === 'route' ? step.branches.flatMap(branch => allSteps(branch.steps)) : []),
  ])

export const isBounded = ({ settings: { source } }: Plan): boolean =>
  source.topics ? source.end !== undefined : !source.watch

/** For a replay or a trial, where records are expected to fail: no `stopAfter`, and one worker for each lane. */
export const unbraked = (plan: Plan, workers: number): Plan => ({
  ...plan,
  workers,
  spread: false,
  settings: { ...plan.settings, deadLetter: { ...plan.settings.deadLetter, stopAfter: Number.POSITIVE_INFINITY } },
})
