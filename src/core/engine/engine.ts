import type { Summary } from '../../api/types.js'
import { Outage } from '../../common/errors.js'
import type { Piece } from '../../common/piece.js'
import { chooseJsonPath, tombstoneRefusal } from '../../config/compile/consequences.js'
import type { JsonPath, Plan } from '../../config/compile/plan.js'
import { hasState, tablesOf } from '../../config/compile/plan.js'
import { openRegistry } from '../../formats/kinds.js'
import { combinedUses } from '../../steps/route/route.js'
import { StoredDataset } from '../state/datasets.js'
import type { Store } from '../state/store.js'
import { Tables } from '../state/tables.js'
import type { AttemptDependencies } from './attempt.js'
import { type CannedServices, Contexts, type Log } from './context.js'
import { type Job, type Progress, stepNamesOf } from './job.js'
import { JobRun } from './job-run.js'
import { Output } from './output.js'
import { Program } from './program.js'
import { RecordDecoder } from './record-decoder.js'

export interface EngineOptions {
  /** A directory of this run's own, which holds the store if there is one. */
  scratch: string
  /** For `preview`, `test` and `check`: note what happens to each record, and register no schema. */
  dryRun?: { offline: boolean; services?: CannedServices }
}

/** How a job ended. After an outage, `piece.next` is the offset that met it. */
export interface JobEnd {
  piece: Piece
  /** Nothing of its chunk is left. */
  isComplete: boolean
  outage?: { reason: string; retryAfterMs: number | undefined }
}

/** Turns input bytes into output bytes. Running, retrying, previewing, testing and replaying all come down to `process`. */
export class Engine {
  private constructor(
    private readonly stages: AttemptDependencies[],
    private readonly output: Output,
    private readonly program: Program,
    private readonly contexts: Contexts,
    private readonly refreshStore: () => void,
    readonly jsonPath: JsonPath,
  ) {}

  /** Throws Invalid if a step or format cannot start. */
  static async start(plan: Plan, { scratch, dryRun }: EngineOptions, progress: Progress, log: Log): Promise<Engine> {
    const needsStore = hasState(plan) || plan.datasets.length > 0
    const store = needsStore ? new (await import('../state/store.js')).Store(scratch) : undefined
    const tables = new Tables(
      store as Store,
      tablesOf(plan).map(table => table.name),
    )
    const datasets = plan.datasets.map(
      (each, index) => new StoredDataset(store as Store, each, index, () => progress.pulse()),
    )
    const contexts = new Contexts(plan, { progress, log, tables, datasets, canned: dryRun?.services })
    const program = await Program.start(plan, {
      contextFor: step => contexts.contextFor(step),
      datasets,
      scratchDirectory: scratch,
    })
    const jsonPath = chooseJsonPath(plan, combinedUses(program.stages[0].map(step => step.uses)))
    const registry = dryRun?.offline ? undefined : await openRegistry(plan.registry)
    const decoder = await RecordDecoder.create(
      plan,
      dryRun ? { kind: 'general', why: 'a dry run shows whole values' } : jsonPath,
      registry,
    )
    const output = await Output.create(plan, decoder, dryRun ? undefined : registry)
    const indexes = new Map(stepNamesOf(plan).map((step, index) => [step, index]))
    const stages = plan.stages.map(stage => ({
      plan,
      stage,
      steps: program.stages[stage.index],
      decoder,
      contexts,
      tables,
      progress,
      enter: (step: string) => progress.set('step', indexes.get(step) ?? 0),
      tombstoneRefusal: tombstoneRefusal(plan),
      isPreview: dryRun !== undefined,
    }))
    return new Engine(stages, output, program, contexts, () => store?.refresh(), jsonPath)
  }

  /** Works through as much of a job as it should at once. All pieces but the last go to `emit`, in order. */
  async process(job: Job, emit: (piece: Piece) => void): Promise<JobEnd> {
    const { output } = this
    const dependencies = this.stages[job.task.stage]
    const run = new JobRun(dependencies, output, job, emit)
    const finish = (): Piece =>
      output.finish(run.next, dependencies.tables.finishPiece(), job.bytes.buffer as ArrayBuffer)
    // What was measured outside any batch, as in `init`, goes with the next piece.
    output.begin(job, this.contexts.takeMetrics())
    dependencies.tables.beginJob(job.state)
    this.refreshStore()
    try {
      await this.program.prepare()
      const isComplete = await run.run()
      return { piece: finish(), isComplete }
    } catch (error) {
      if (!(error instanceof Outage)) throw error
      return { piece: finish(), isComplete: false, outage: { reason: error.message, retryAfterMs: error.retryAfterMs } }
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
}
