import { PER_RECORD } from '../../api/chain.js'
import type { Context, Summary, Transformer } from '../../api/types.js'
import { checkInTurn } from '../../common/errors.js'
import { describeThrown } from '../../common/host/module.js'
import { firstStageOf, hasByteKeys, type Plan, type Stage, stepsOf, type TimePlan } from '../../config/plan/plan.js'
import { loadSchema } from '../../formats/kinds.js'
import { allSteps, type StepHost, type StepPlan } from '../../steps/contract/kind.js'
import type { Step } from '../../steps/contract/row.js'
import type { StepState } from '../../steps/contract/state.js'
import type { LatePolicy } from '../../steps/grouping/lateness.js'
import { kindNamed } from '../../steps/kinds.js'
import { editingStep } from '../../steps/runtime/editing.js'
import { hidingStep } from '../../steps/runtime/hiding.js'
import type { Rules } from '../../steps/runtime/outcome.js'

type Dependencies = Pick<StepHost, 'datasets' | 'scratchDirectory' | 'time'> & {
  contextFor(step: StepPlan, stage: Stage): Context
  stateOf(step: string): StepState
}

/** One worker's running instance of a pipeline's steps. */
export class Program {
  /** The steps of each stage. */
  stages: Step[][] = []
  private readonly all: Step[] = []
  private readonly modules: { transformer: Transformer; context: Context }[] = []
  private readonly shared = new Map<unknown, unknown>()

  private constructor(
    private readonly plan: Plan,
    private readonly dependencies: Dependencies,
  ) {}

  /** Throws Invalid, with the problems of every step. */
  static async start(plan: Plan, dependencies: Dependencies): Promise<Program> {
    const program = new Program(plan, dependencies)
    try {
      program.stages = await checkInTurn(plan.stages, async stage => [
        ...(await program.build(stage.steps, stage)),
        ...program.senderOf(stage),
      ])
    } catch (error) {
      await program.stop(undefined)
      throw error
    }
    return program
  }

  get hasBatchModule(): boolean {
    return this.modules.some(({ transformer }) => !(PER_RECORD in transformer))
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

  private build(plans: StepPlan[], stage: Stage): Promise<Step[]> {
    return checkInTurn(plans, async plan => {
      const built = await kindNamed(plan.kind).build(plan, this.hostFor(plan, stage))
      const bare = plan.edits ? editingStep(built, plan.edits) : built
      const step = {
        ...(plan.hides ? hidingStep(bare, plan.hides) : bare),
        schema: await loadSchema(plan.outputSchema),
      }
      if (step.schema) step.uses = `the step "${plan.name}" has an output schema`
      this.all.push(step)
      return step
    })
  }

  /** The first half of the step that starts the next stage. */
  private senderOf({ next }: Stage): Step[] {
    if (!next) return []
    const stage = this.plan.stages[next.stage]
    const [step] = stage.steps
    return [kindNamed(step.kind).sender?.(step, this.hostFor(step, stage), next.side) as Step]
  }

  private latePolicy(stage: Stage, side: number): LatePolicy {
    const { key, graceMs, late } = firstStageOf(this.plan, stage, side).time as TimePlan
    return { key, graceMs, drops: late === 'drop' }
  }

  private hostFor(step: StepPlan, stage: Stage): StepHost {
    const context = this.dependencies.contextFor(step, stage)
    const host: StepHost = {
      ...this.dependencies,
      context,
      rules: this.rulesFor(step, stage),
      memoryMb: this.plan.workerMemoryMb,
      manage: transformer => void this.modules.push({ transformer, context }),
      state: () => this.dependencies.stateOf(step.name),
      latePolicy: side => this.latePolicy(stage, side),
      build: steps => this.build(steps, stage),
      shared: <T>(make: (host: StepHost) => T): T => {
        if (!this.shared.has(make)) this.shared.set(make, make(host))
        return this.shared.get(make) as T
      },
    }
    return host
  }

  private rulesFor(step: StepPlan, stage: Stage): Rules {
    const { sinks, settings } = this.plan
    const { source } = settings
    const all = stepsOf(this.plan)
    const isSink =
      sinks.length === 0 && !step.module?.builtIn && allSteps(stage.next ? [] : stage.steps.slice(-1)).includes(step)
    return {
      step: step.name,
      sinks: sinks.map(sink => sink.name),
      traces: this.plan.traces !== undefined && Object.keys(settings.services).length > 0,
      byteKeys: [source, ...sinks].every(each => each.keyFormat === 'bytes'),
      resultKeysAreBytes: hasByteKeys(this.plan),
      needsOrigins: all.slice(all.indexOf(step) + 1).some(each => each.needsTime),
      unanswered: step.timers || isSink ? 'consumed' : 'dropped',
      hasState: stage.tables.some(table => !table.step),
      watchKeys:
        this.plan.stages.length === 1 &&
        source.topics !== undefined &&
        source.tombstones === undefined &&
        !step.module?.builtIn,
    }
  }
}
