import { formatPath } from '../../api/fields.js'
import { plural } from '../../common/text/numbers.js'
import { type Plan, stepsOf } from '../../config/plan/plan.js'
import { pathId, type StepCounts } from '../../model/piece.js'

/** A path that has matched nothing gets a warning after this many records, or this long after its step's first record. */
const ENOUGH = { records: 1000, ms: 10_000 }

/** Finds the paths of `mask` and `remove` steps that match no record, over all workers. */
export class UnmatchedPaths {
  private readonly waiting = new Map<string, { step: string; path: string; since?: number }>()

  constructor(plan: Plan) {
    for (const step of stepsOf(plan))
      for (const path of (step.hides ?? []).map(parts => formatPath(parts)))
        this.waiting.set(pathId(step.name, path), { step: step.name, path })
  }

  matched(ids: Set<string>): void {
    for (const id of ids) this.waiting.delete(id)
  }

  /** Gives each warning once. At the end of a run, `now` is infinite. */
  *warnings(steps: Map<string, StepCounts>, now: number): Generator<string> {
    for (const [id, each] of this.waiting) {
      const records = steps.get(each.step)?.in ?? 0
      if (records === 0) continue
      each.since ??= now
      if (records < ENOUGH.records && now < each.since + ENOUGH.ms) continue
      this.waiting.delete(id)
      yield `the path ${each.path} of the step "${each.step}" matched none of its first ${plural(records, 'record')}. If it is misspelt, the field you meant is reaching the output unchanged.`
    }
  }
}
