import type { Context, Summary, Transformer } from '../api/types.js'
import { hiddenPaths } from '../compile/consequences.js'
import type { Plan, StepPlan } from '../compile/plan.js'
import { loadSchema } from '../formats/formats.js'
import { checkAll } from '../model/errors.js'
import { describeThrown } from '../model/module.js'
import { declaredStep } from './declared.js'
import { hidingStep } from './hiding.js'
import { withOutageWhen } from './outage-when.js'
import type { Rules } from './outcome.js'
import { combinedUses, routeStep } from './route.js'
import type { Step } from './row.js'
import type { Database, SqlDataset } from './sql/database.js'
import { startTransformer, transformerStep } from './transformer.js'

interface Surroundings {
  contextFor(step: StepPlan): Context
  datasets: SqlDataset[]
  spillDirectory: string
}

/** One worker's running instance of a pipeline's steps. */
export class Program {
  steps: Step[] = []
  private readonly all: Step[] = []
  private readonly modules: { transformer: Transformer; context: Context }[] = []
  private database: Promise<Database> | undefined

  private constructor(
    private readonly plan: Plan,
    private readonly surroundings: Surroundings,
  ) {}

  /** Throws Invalid, with the problems of every step. */
  static async start(plan: Plan, surroundings: Surroundings): Promise<Program> {
    const program = new Program(plan, surroundings)
    try {
      program.steps = await program.inTurn(plan.steps, step => program.build(step))
    } catch (error) {
      await program.stop(undefined)
      throw error
    }
    return program
  }

  get uses(): Step['uses'] {
    return combinedUses(this.steps.map(step => step.uses))
  }

  async prepare(): Promise<void> {
    for (const step of this.all) if (step.prepare) await step.prepare()
  }

  /** Calls `finish` if there is a summary, and then `destroy`. Their errors are only logged: all has been committed. */
  async stop(summary: Summary | undefined): Promise<void> {
    for (const hook of summary ? (['finish', 'destroy'] as const) : (['destroy'] as const)) {
      for (const { transformer, context } of this.modules) {
        try {
          await (hook === 'finish' ? transformer.finish?.(summary as Summary) : transformer.destroy?.())
        } catch (error) {
          context.logger.error(`${hook} failed: ${describeThrown(error)}`)
        }
      }
    }
  }

  /** Builds each item after the one before it, and goes on past failures so as to report them all. */
  private async inTurn<From, To>(items: From[], build: (item: From) => Promise<To>): Promise<To[]> {
    const building: Promise<To>[] = []
    for (const item of items) await Promise.allSettled(building.slice(building.push(build(item)) - 1))
    await checkAll(building)
    return Promise.all(building)
  }

  private async build(plan: StepPlan): Promise<Step> {
    const bare = await this.ofKind(plan)
    const hidden = hiddenPaths(plan)
    const step = {
      ...(hidden.length > 0 ? hidingStep(bare, hidden) : bare),
      schema: await loadSchema(plan.outputSchema),
    }
    if (step.schema) step.uses = `the step "${plan.name}" has an output schema`
    this.all.push(step)
    return step
  }

  private async ofKind(step: StepPlan): Promise<Step> {
    switch (step.kind) {
      case 'transformer':
      case 'code': {
        const context = this.surroundings.contextFor(step)
        const transformer = await startTransformer(step, context)
        this.modules.push({ transformer, context })
        const built = transformerStep(transformer, context, this.rulesFor(step))
        return step.outageWhen ? withOutageWhen(built, step.outageWhen) : built
      }
      case 'sql': {
        const { contextFor, datasets, spillDirectory } = this.surroundings
        this.database ??= import('./sql/database.js').then(({ Database }) =>
          Database.open(this.plan.workerMemoryMb, spillDirectory),
        )
        return (await import('./sql/step.js')).sqlStep(
          step,
          await this.database,
          datasets,
          contextFor(step),
          this.rulesFor(step),
        )
      }
      case 'route': {
        const branches = await this.inTurn(step.branches, async ({ when, steps }) => ({
          when,
          steps: await this.inTurn(steps, each => this.build(each)),
        }))
        return routeStep(step.name, branches, this.plan.tables.length > 0)
      }
      default:
        return declaredStep(step)
    }
  }

  private rulesFor(step: StepPlan): Rules {
    const { sinks, settings } = this.plan
    const { source } = settings
    return {
      step: step.name,
      sinks: sinks.map(sink => sink.name),
      byteKeys: [source, ...sinks].every(each => each.keyFormat === 'bytes'),
      hasState: this.plan.tables.length > 0,
      watchKeys:
        source.topics !== undefined && source.tombstones === undefined && !('module' in step && step.module.builtIn),
    }
  }
}
