import { PER_RECORD } from '../../api/chain.js'
import type { Context, Summary, Transformer } from '../../api/types.js'
import { checkInTurn } from '../../common/errors.js'
import { describeThrown } from '../../common/host/module.js'
import type { StepNode } from '../../config/plan/graph.js'
import { followsMerge, lastCodeOf, stepNodesOf, stepsAfter, stepsBefore, upstreamOf } from '../../config/plan/graph.js'
import { hasByteKeys, type Plan } from '../../config/plan/plan.js'
import type { TablePlan } from '../../config/plan/stage.js'
import { stepsIn } from '../../config/plan/stage.js'
import { loadSchema } from '../../formats/kinds.js'
import type { StepHost, StepPlan } from '../../steps/contract/kind.js'
import type { Step } from '../../steps/contract/row.js'
import type { StepState } from '../../steps/contract/state.js'
import { openState } from '../../steps/contract/state.js'
import { kindNamed } from '../../steps/kinds.js'
import { editingStep } from '../../steps/runtime/editing.js'
import { hidingStep } from '../../steps/runtime/hiding.js'
import type { Rules } from '../../steps/runtime/outcome.js'

type Dependencies = Pick<StepHost, 'datasets' | 'scratchDirectory' | 'time'> & {
  contextFor(step: StepPlan, tables: TablePlan[]): Context
  stateOf(step: string): StepState
}

/** One worker's running instance of a pipeline's steps. A step that runs in several stages, after a merge, is still started once. */
export class Program {
  /** By node. */
  readonly built = new Map<number, Step>()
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
      await checkInTurn(stepNodesOf(plan.graph), async node =>
        program.built.set(node.id, await program.build(node.step, node)),
      )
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

  /** Calls `finish` if there is a summary, and then `destroy`. The hooks' errors are only logged, since all has been committed. */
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

  /** `node` is the step's own, or that of the route which holds the step. */
  private async build(plan: StepPlan, node: StepNode): Promise<Step> {
    const built = await kindNamed(plan.kind).build(plan, this.hostFor(plan, node))
    const bare = plan.edits ? editingStep(built, plan.edits) : built
    const step = { ...(plan.hides ? hidingStep(bare, plan.hides) : bare), schema: await loadSchema(plan.outputSchema) }
    if (step.schema) step.uses = `the step "${plan.name}" has an output schema`
    this.all.push(step)
    return step
  }

  private hostFor(step: StepPlan, node: StepNode): StepHost {
    const { plan, dependencies } = this
    const stage = followsMerge(plan.graph, node)
      ? undefined
      : plan.stages.find(each => stepsIn(each).includes(node.step))
    const tables = stage?.tables.filter(table => !table.step) ?? []
    const context = dependencies.contextFor(step, tables)
    const host: StepHost = {
      ...dependencies,
      context,
      rules: this.rulesFor(step, node, tables.length > 0),
      memoryMb: plan.workerMemoryMb,
      manage: transformer => void this.modules.push({ transformer, context }),
      state: layout => openState(dependencies.stateOf(step.name), layout),
      build: steps => checkInTurn(steps, each => this.build(each, node)),
      shared: <T>(make: (host: StepHost) => T): T => {
        if (!this.shared.has(make)) this.shared.set(make, make(host))
        return this.shared.get(make) as T
      },
    }
    return host
  }

  private rulesFor(step: StepPlan, node: StepNode, hasState: boolean): Rules {
    const { plan } = this
    const { sinks, settings, graph } = plan
    const sources = upstreamOf(graph, node.id).flatMap(each =>
      each.kind === 'source' ? (settings.sources[each.name] ?? settings.source) : [],
    )
    const after = stepsAfter(graph, node.id)
    const isSink = sinks.length === 0 && lastCodeOf(graph).flat().includes(step)
    const passesTombstones = sources.some(source => source.topics && source.tombstones === undefined)
    return {
      step: step.name,
      sinks: sinks.map(sink => sink.name),
      traces: plan.traces !== undefined && Object.keys(settings.services).length > 0,
      byteKeys: [
        ...(stepsBefore(graph, node).some(each => each.groups?.makesResults) ? [settings.source] : sources),
        ...sinks,
      ].every(each => each.keyFormat === 'bytes'),
      resultKeysAreBytes: hasByteKeys(plan),
      needsOrigins: after.some(each => each.needsTime),
      unanswered: step.timers || isSink ? 'consumed' : 'dropped',
      hasState,
      watchKeys:
        passesTombstones && !step.module?.builtIn && ![...stepsBefore(graph, node), ...after].some(each => each.groups),
    }
  }
}
