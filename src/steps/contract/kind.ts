/** What a kind of step must say of itself. To add one, give it a folder, and a line in `kinds.ts`. */

import type { z } from 'zod'
import type { Context, Transformer } from '../../api/types.js'
import type { Module } from '../../common/host/module.js'
import type { KeyPath, SettingsSource } from '../../common/settings/source.js'
import type { Edit } from '../../formats/types/edits.js'
import type { TaskTime } from '../../model/time.js'
import type { LatePolicy } from '../grouping/lateness.js'
import type { Expression } from '../runtime/expression.js'
import type { Rules } from '../runtime/outcome.js'
import type { SqlDataset } from '../sql/database.js'
import type { Step } from './row.js'
import type { StepState } from './state.js'

type Path = readonly string[]

/** What the rest of Millrace may know of a step, whatever its kind. */
export interface StepFacts {
  /** What it is named if the user does not say. Default: its kind. */
  defaultName?: string
  /** The user's code that it runs, with a context. */
  module?: Module
  /** Tells which of its errors are outages. */
  outageWhen?: Expression
  branches?: { when?: Expression; steps: StepPlan[] }[]
  /** The sink that it sends records to. */
  sink?: string
  /** The paths that it must keep from the output. */
  hides?: Path[]
  /** The only fields that it can make. Unset if it can make any. */
  makes?: Path[]
  /** What it does to the fields, if a schema can follow that. */
  edits?: Edit[]
  /** It can give a schema to records that came with none. */
  findsSchemas?: boolean
  /** It runs queries, which need scratch space, and must be interrupted before their thread can end. */
  runsQueries?: boolean
  /** Set if it groups by a key, and so starts a stage. */
  groups?: Grouping
  /** Set if it has state: the settings that cannot change while that state is stored. */
  stateShape?: unknown[]
  needsTime?: boolean
  timers?: 'event' | 'clock'
  retry?: { afterMs: number[]; maxParked: number }
}

export interface Grouping {
  /** What decides a record's task, as it is written. */
  by: unknown
  /** It makes the group each record's key. */
  setsKey?: boolean
  /** The second source that it reads. */
  with?: string
  /** Its results are new records, which come only when they are due. */
  makesResults?: boolean
  /** Its sending half adds records up. */
  combines?: boolean
  /** How far the watermark that it passes on is behind its own. */
  lagMs?: number
  emitsUpdates?: boolean
  /** The end of a run does not clear its state, so it must go on waiting for a partition that has ended. */
  outlastsRuns?: boolean
  /** Of its windows, if they are fixed. */
  span?: [sizeMs: number, everyMs: number, zone: string | undefined]
}

/** A compiled step, as plain data. Its kind's own part is known only to that kind. */
export interface StepPlan extends StepFacts {
  kind: string
  name: string
  where: string
  outputSchema?: string
}

export interface Compiler {
  file: SettingsSource
  /** Where the step is in the settings. */
  at: KeyPath
  sinks: string[]
  modules: { named(at: KeyPath, name: string): Promise<Module>; code(at: KeyPath, code: string): Promise<Module> }
  /** A value as JSON text, so that its exact numbers survive the trip to a worker. */
  json(at: KeyPath, value: unknown): string
  steps(settings: unknown[], at: KeyPath): Promise<StepPlan[]>
}

/** What a worker offers the steps that it starts. */
export interface StepHost {
  rules: Rules
  context: Context
  datasets: SqlDataset[]
  scratchDirectory: string
  memoryMb: number
  /** One thing for all the steps of this worker that ask with the same `make`. */
  shared<T>(make: (host: StepHost) => T): T
  /** Has the transformer's last hooks called when the worker stops. */
  manage(transformer: Transformer): void
  /** For a step that has a `stateShape`. */
  state(): StepState
  /** The running task's time. */
  time: () => TaskTime
  /** For a step that groups: that of the source on its left, 0, or on its right, 1. */
  latePolicy(side: number): LatePolicy
  build(steps: StepPlan[]): Promise<Step[]>
}

export interface StepKind<Keys extends z.ZodRawShape = z.ZodRawShape, Own extends object = object> {
  /** The key that makes a step one of this kind. */
  name: string
  /** Its keys in the pipeline file. `step` is the schema of a whole step, for one that holds others. */
  keys(step: z.ZodType<object>): Keys
  /** The keys, below the step, that hold code, expressions or SQL. `*` stands for any one key or index. */
  programText?: string[]
  compile(settings: z.infer<z.ZodObject<Keys>>, compiler: Compiler): Promise<Own & StepFacts>
  /** Throws Invalid if the step cannot start. */
  build(plan: StepPlan & Own, host: StepHost): Promise<Step>
  /** For a step that groups: its half that ends the stage before. `build` then gives the half that starts its own. */
  sender?(plan: StepPlan & Own, host: StepHost, side: number): Step
}

export const defineStep = <Keys extends z.ZodRawShape, Own extends object>(
  kind: StepKind<Keys, Own>,
): StepKind<Keys, Own> => kind

/** Every step, each before the steps that it holds. */
export const allSteps = (steps: StepPlan[]): StepPlan[] =>
  steps.flatMap(step => [step, ...(step.branches ?? []).flatMap(branch => allSteps(branch.steps))])
