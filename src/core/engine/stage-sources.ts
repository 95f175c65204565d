import { tombstoneRefusal } from '../../config/plan/analysis.js'
import type { Plan } from '../../config/plan/plan.js'
import { firstStageOf, sourceOf, sourceStagesOf } from '../../config/plan/plan.js'
import type { Stage } from '../../config/plan/stage.js'
import { sourceKeyOf } from '../../config/plan/stage.js'
import type { Row, SourceRules } from '../../steps/contract/row.js'

/** Tells which source each of a stage's records has come from. After a merge, a record still follows its own source's rules. */
export class StageSources {
  /** Set if the stage reads a source whose tombstones are dead letters: the reason. */
  readonly tombstoneRefusal: string | undefined
  private readonly byName: Map<string, SourceRules>
  /** By side: the source of a record whose envelope names none. */
  private readonly usual: SourceRules[]

  constructor(plan: Plan, stage: Stage) {
    this.tombstoneRefusal = tombstoneRefusal(plan, stage)
    this.byName = new Map(
      sourceStagesOf(plan).map(each => {
        const { name, head } = each
        const rules = { name, key: sourceKeyOf(each), tombstones: sourceOf(plan, each).tombstones }
        return [name, { ...rules, graceMs: head.time?.graceMs ?? 0, dropsLate: head.time?.late === 'drop' }]
      }),
    )
    this.usual = [0, 1].map(side => this.byName.get(firstStageOf(plan, stage, side).name) as SourceRules)
  }

  /** The stage's own source, if it reads one. */
  get first(): SourceRules {
    return this.usual[0]
  }

  of({ input }: Row): SourceRules {
    const content = input?.raw.content
    if (!content || !('envelope' in content)) return this.usual[0]
    return (
      this.byName.get(content.envelope.sourceName ?? '') ??
      this.usual[content.kind === 'repartitioned' ? content.side : 0]
    )
  }
}
