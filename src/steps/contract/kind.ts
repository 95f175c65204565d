/** What a kind of step must say of itself. To add one, give it a folder, and a line in `kinds.ts`. */

import type { z } from 'zod'
import type { Context, Transformer } from '../../api/types.js'
import type { Module } from '../../common/host/module.js'
import type { KeyPath, SettingsSource } from '../../common/settings/source.js'
import type { Edit } from '../../formats/types/edits.js'
import type { TaskTime } from '../../model/time.js'
import type { Expression } from '../runtime/expression.js'
import type { Rules } from '../runtime/outcome.js'
import type { SqlDataset } from '../sql/database.js'
import type { Step } from './row.js'
import type { Layout, StateOf } from './state.js'

type Path = readonly string[]

/** What the rest of Millrace may know of a step, whatever its kind. */
export interface StepFacts {
  /** The step's name if the user gives none. Default: its kind. */
  defaultName?: string
  /** The user's code that the step runs, with a context. */
  module?: Module
  /** Tells which of the module's errors are outages. */
  outageWhen?: Expression
  /** For a route: the ways that a record can take, of which each record takes one. */
  arms?: { when?: Expression; steps: StepPlan[] }[]
  /** For a branch: the steps that get a copy of each record, and the name by which a merge or a join can read their results. */
  branch?: { steps: StepPlan[]; stream: string | undefined }
  /** For a merge or a join: the name of the other stream that the step reads, and where the file names that stream. */
  reads?: { stream: string; side: number; where: string }
  /** The sink that the step sends records to. */
  sink?: string
  /** The paths that the step must keep from the output. */
  hides?: Path[]
  /** The only fields that the step can make. Unset if it can make any. */
  makes?: Path[]
  /** What the step does to the fields, if a schema can follow that. */
  edits?: Edit[]
  /** The step can give a schema to records that came with none. */
  findsSchemas?: boolean
  /** The step runs queries, which need scratch space, and must be interrupted before their thread can end. */
  runsQueries?: boolean
  /** Set if the step groups by a key, and so is the head of a stage. */
  groups?: Grouping
  /** Set if the step has state: the settings that cannot change while that state is stored. */
  stateSettings?: unknown[]
  needsTime?: boolean
  timers?: 'event' | 'clock'
  retry?: { afterMs: number[]; maxParked: number }
}

export interface Grouping {
  /** What decides a record's task, as the file has it. */
  by: unknown
  /** The step makes each record's group its key. */
  setsKey?: boolean
  /** A record with a null key matches nothing, so any task may take it. */
  spreadsNullKeys?: boolean
  /** The step's results are new records, which come only when they are due. */
  makesResults?: boolean
  /** The step's sender adds records up before the repartition. */
  combines?: boolean
  /** How far the watermark that the step passes on is behind its own. */
  lagMs?: number
  emitsUpdates?: boolean
  /** The end of a run does not clear the step's state, so the step must go on waiting for a partition that has ended. */
  outlastsRuns?: boolean
  /** Where the step's windows lie, if they are tumbling or hopping. */
  grid?: [sizeMs: number, everyMs: number, zone: string | undefined]
}

/** A compiled step, as plain data. The fields that its kind adds are known only to that kind. */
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
  /** Gives one object to all the steps of this worker that ask with the same `make`. */
  shared<T>(make: (host: StepHost) => T): T
  /** Has the transformer's last hooks called when the worker stops. */
  manage(transformer: Transformer): void
  /** For a step that has `stateSettings`: the running task's part of the step's state. */
  state<Declared extends Layout>(layout: Declared): StateOf<Declared>
  /** The running task's time. */
  time: () => TaskTime
  build(steps: StepPlan[]): Promise<Step[]>
}

export interface StepKind<Keys extends z.ZodRawShape = z.ZodRawShape, Own extends object = object> {
  /** The key that makes a step one of this kind. */
  name: string
  /** The kind's keys in the pipeline file. `step` is the schema of a whole step, for a kind that holds other steps. */
  keys(step: z.ZodType<object>): Keys
  /** The keys, below the step, that hold code, expressions or SQL. `*` stands for any one key or index. */
  programText?: string[]
  compile(settings: z.infer<z.ZodObject<Keys>>, compiler: Compiler): Promise<Own & StepFacts>
  /** Throws Invalid if the step cannot start. */
  build(plan: StepPlan & Own, host: StepHost): Promise<Step>
  /** A step that groups runs in two parts. This gives the sender, which ends an earlier stage, and `build` gives the receiver. */
  sender?(plan: StepPlan & Own, side: number): Step
}

export const defineStep = <Keys extends z.ZodRawShape, Own extends object>(
  kind: StepKind<Keys, Own>,
): StepKind<Keys, Own> => kind

/** Some steps, each followed by the steps in its arms if it is a route. */
export const allSteps = (steps: StepPlan[]): StepPlan[] =>
  steps.flatMap(step => [step, ...(step.arms ?? []).flatMap(arm => allSteps(arm.steps))])
