import type { Summary } from '../../api/types.js'
import { Outage } from '../../common/errors.js'
import { chooseJsonPath } from '../../config/plan/analysis.js'
import { type JsonPath, type Plan, stateTableOf, tablesOf, timesTableOf } from '../../config/plan/plan.js'
import type { Stage } from '../../config/plan/stage.js'
import { groupingOf, sourceTimeOf, stepsIn } from '../../config/plan/stage.js'
import { openRegistry } from '../../formats/kinds.js'
import type { Registry } from '../../formats/registry/client.js'
import type { Piece } from '../../model/piece.js'
import type { TaskTime } from '../../model/time.js'
import type { StepState } from '../../steps/contract/state.js'
import { RetryQueues } from '../../steps/module/retry-queues.js'
import { combinedUses } from '../../steps/route/route.js'
import { RecordDecoder } from '../decoding/record-decoder.js'
import { Output } from '../output/output.js'
import { SchemaNames } from '../repartition/schema-names.js'
import { StoredDataset } from '../state/datasets.js'
import { Expiry } from '../state/expiry.js'
import type { Store } from '../state/store.js'
import type { StorePlace } from '../state/store-files.js'
import { Tables } from '../state/tables.js'
import { EventTime } from '../time/event-time.js'
import { Timekeeper } from '../time/timekeeper.js'
import { type CannedServices, Contexts, type Log } from './context.js'
import { type Job, type Progress, stepNamesOf } from './job.js'
import { JobRun } from './job-run.js'
import { Program } from './program.js'
import type { StageParts } from './stage-parts.js'
import { StageProgram } from './stage-program.js'
import { StageSources } from './stage-sources.js'

export interface EngineOptions {
  /** A directory of this run's own, which holds the store if there is one. */
  scratch: StorePlace
  /** For `preview`, `test` and `check`: note what happens to each record, and register no schema. */
  dryRun?: { offline: boolean; services?: CannedServices }
}

/** How a job ended. After an outage, `piece.next` is the offset that met the outage. */
export interface JobEnd {
  piece: Piece
  /** Nothing of the job's chunk is left. */
  isComplete: boolean
  outage?: { reason: string; retryAfterMs: number | undefined }
}

type StageEngine = StageParts & { output: Output; jsonPath: JsonPath }

/** Turns input bytes into output bytes. Running, retrying, previewing, testing and replaying all come down to `process`. */
export class Engine {
  private readonly stages: StageEngine[] = []
  private readonly tables: Tables
  private readonly expiries = new Map<string, Expiry>()
  private readonly datasets: StoredDataset[]
  private readonly contexts: Contexts
  private program!: Program
  private running: StageEngine | undefined
  private clockAheadMs = 0
  private readonly now = (): number => Date.now() + this.clockAheadMs

  private constructor(
    private readonly plan: Plan,
    private readonly options: EngineOptions,
    private readonly store: Store | undefined,
    private readonly progress: Progress,
    log: Log,
  ) {
    const { expiries, now } = this
    const tables = new Tables(
      store as Store,
      tablesOf(plan).map(table => table.name),
    )
    for (const { name, ttlMs } of tablesOf(plan))
      if (ttlMs)
        expiries.set(name, new Expiry(tables.stepState(name), tables.stepState(timesTableOf(name)), ttlMs, now))
    this.tables = tables
    this.datasets = plan.datasets.map(
      (each, index) => new StoredDataset(store as Store, each, index, () => progress.pulse()),
    )
    this.contexts = new Contexts(plan, {
      progress,
      log,
      tables,
      expiries,
      now,
      datasets: this.datasets,
      canned: options.dryRun?.services,
    })
  }

  /** Throws Invalid if a step or format cannot start. */
  static async start(
    plan: Plan,
    options: EngineOptions,
    store: Store | undefined,
    progress: Progress,
    log: Log,
  ): Promise<Engine> {
    const engine = new Engine(plan, options, store, progress, log)
    engine.program = await Program.start(plan, {
      contextFor: (step, tables) => engine.contexts.contextFor(step, tables),
      stateOf: engine.stateOf,
      time: () => engine.running?.timekeeper?.time as TaskTime,
      datasets: engine.datasets,
      scratchDirectory: options.scratch.directory,
    })
    const registry = options.dryRun?.offline ? undefined : await openRegistry(plan.registry)
    const schemas = await SchemaNames.create(plan, registry)
    for (const stage of plan.stages) engine.stages.push(await engine.assemble(stage, registry, schemas))
    store?.releaseScans()
    return engine
  }

  /** How the main source's JSON is read. */
  get jsonPath(): JsonPath {
    return this.stages[0].jsonPath
  }

  /** Works through as much of a job as it should at once. All pieces but the last go to `emit`, in order. */
  async process(job: Job, emit: (piece: Piece) => void): Promise<JobEnd> {
    const stage = this.stages[job.task.stage]
    const run = new JobRun(stage, stage.output, job, emit)
    const finish = (): Piece => run.finishPiece(job.bytes.buffer as ArrayBuffer)
    this.running = stage
    this.clockAheadMs = job.clockAheadMs
    for (const { output } of this.stages) if (job.destinations) output.aim(job.destinations)
    // What was measured outside any batch, as in `init`, goes with the next piece.
    stage.output.begin(job, this.contexts.takeMetrics())
    this.tables.beginJob(job.state)
    this.store?.refresh()
    stage.timekeeper?.begin(job)
    try {
      await this.program.prepare()
      const isComplete = await run.run()
      return { piece: finish(), isComplete }
    } catch (error) {
      if (!(error instanceof Outage)) throw error
      return { piece: finish(), isComplete: false, outage: { reason: error.message, retryAfterMs: error.retryAfterMs } }
    } finally {
      this.store?.releaseScans()
    }
  }

  /** Tells the running steps that their work is no longer wanted. */
  cancel(): void {
    this.contexts.cancel()
  }

  stop(summary: Summary | undefined): Promise<void> {
    this.contexts.renew()
    return this.program.stop(summary)
  }

  private readonly stateOf = (step: string): StepState => this.tables.stepState(stateTableOf(step))

  private async assemble(stage: Stage, registry: Registry | undefined, schemas: SchemaNames): Promise<StageEngine> {
    const { plan, tables, contexts, progress, now } = this
    const isPreview = this.options.dryRun !== undefined
    const program = new StageProgram(plan, stage, this.program.built)
    const jsonPath = chooseJsonPath(plan, stage, combinedUses(program.steps.map(step => step.uses)))
    const path = isPreview ? ({ kind: 'general', why: 'a dry run shows whole values' } as const) : jsonPath
    const steps = stepsIn(stage)
    const retries = steps.some(step => step.retry)
      ? new RetryQueues(steps, groupingOf(stage)?.setsKey === true, this.stateOf, now)
      : undefined
    const schedules = new Map(program.steps.flatMap(({ name, schedule }) => (schedule ? [[name, schedule]] : [])))
    const expiries = stage.tables.flatMap(table => this.expiries.get(table.name) ?? [])
    const indexes = new Map(stepNamesOf(plan).map((step, index) => [step, index]))
    const time = sourceTimeOf(stage)
    const parts: StageParts = {
      plan,
      stage,
      program,
      isPreview,
      contexts,
      tables,
      progress,
      retries,
      now,
      sources: new StageSources(plan, stage),
      decoder: await RecordDecoder.create(plan, stage, path, registry, schemas),
      tracesAlone: Object.keys(plan.settings.services).length > 0 && this.program.hasBatchModule,
      enter: step => progress.set('step', indexes.get(step) ?? 0),
      timekeeper: plan.hasTicks
        ? new Timekeeper(plan, stage, { tables, schedules, retries, expiries, now })
        : undefined,
      eventTime: time && new EventTime(time, plan.settings.source.topics !== undefined),
    }
    return { ...parts, jsonPath, output: await Output.create(parts, isPreview ? undefined : registry) }
  }
}
