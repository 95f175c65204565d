import type { Line } from '../../config/plan/lines.js'
import { lineFrom, namedEdgesOf } from '../../config/plan/lines.js'
import { sourceOf, sourceStagesOf } from '../../config/plan/plan.js'
import type { SourceSettings } from '../../config/schema.js'
import type { StepPlan } from '../../steps/contract/kind.js'
import type { Monitor } from './monitor.js'
import { FATES } from './totals.js'

const HISTORY_SECONDS = 300

const placeOf = ({ topicPattern, topics }: Pick<SourceSettings, 'topicPattern' | 'topics'>): string =>
  topicPattern ?? topics?.join(', ') ?? 'directory'

/** What the status page shows: names, counts and what holds the pipeline up; never a record, an expression or a param. */
export class Status {
  /** Totals in and out, once a second. */
  private readonly history: [time: number, read: number, written: number][] = []
  private readonly timer = setInterval(() => this.sample(), 1000).unref()

  constructor(private readonly monitor: Monitor) {
    this.sample()
  }

  close(): void {
    clearInterval(this.timer)
  }

  snapshot(): object {
    const { plan, runTotals, taskTimes, lags, unreadiness } = this.monitor
    const { name, description, source } = plan.settings
    const nodeOf = (step: StepPlan, branch?: Line): object => ({
      name: step.name,
      kind: step.kind,
      startsStage: step.groups !== undefined,
      with: step.reads?.stream,
      counts: runTotals.steps.get(step.name),
      account: runTotals.accountOf(step.name),
      branches: step.arms?.map(arm => ({
        conditional: arm.when !== undefined,
        steps: arm.steps.map(each => nodeOf(each)),
      })),
      branch: branch && lineOf(branch),
    })
    const lineOf = (line: Line): { steps: object[] } => ({
      ...line,
      steps: line.steps.map(({ step, branch }) => nodeOf(step, branch)),
    })
    const lines = sourceStagesOf(plan).map(stage => lineOf(lineFrom(plan.graph, plan.graph.nodes[stage.head.node])))
    return {
      name,
      description,
      workers: plan.workers,
      unreadiness,
      source: placeOf(source),
      sources: sourceStagesOf(plan).map((stage, index) => ({
        ...lines[index],
        name: stage.name,
        place: placeOf(sourceOf(plan, stage)),
        count: runTotals.sources.get(stage.name) ?? 0,
      })),
      steps: lines[0].steps,
      edges: namedEdgesOf(plan.graph),
      fates: FATES,
      sinks: plan.sinks.map(sink => ({
        name: sink.name,
        place: sink.topic ?? sink.topicPattern ?? 'directory',
        count: runTotals.sinks.get(sink.name),
      })),
      deadLetterPlace: plan.settings.deadLetter.topic ?? 'directory',
      totals: runTotals.totals,
      deadLetters: [...runTotals.deadLetters.values()],
      stages: plan.hasTicks ? taskTimes.summaries() : [],
      lags: [...lags],
      history: this.history,
    }
  }

  private sample(): void {
    const { totals } = this.monitor.runTotals
    if (this.history.push([Date.now(), totals.in, totals.out]) > HISTORY_SECONDS) this.history.shift()
  }
}
