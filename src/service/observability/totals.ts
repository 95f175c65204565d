import type { Totals } from '../../api/types.js'
import { grouped, plural } from '../../common/text/numbers.js'
import { renderTable } from '../../common/text/table.js'
import { formatDuration, roundedUp } from '../../common/time/duration.js'
import { type Plan, stepsOf } from '../../config/plan/plan.js'
import { addCounts, addLateness, countsOf, type StepCounts, type Tally } from '../../model/piece.js'

/**
 * What became of a step's input, for people. Each input has at most one of these fates, and an input with no fate has given
 * results. A window or a join has `stored` its input, and gives its results later. A record is `withdrawn` if its input has
 * failed in another branch.
 */
export const FATES = ['rejected', 'dropped', 'late', 'merged', 'stored', 'consumed', 'withdrawn', 'failed'] as const
export type Account = Record<'in' | 'out' | (typeof FATES)[number], number>

/** Running totals of committed work. */
export class RunTotals {
  readonly totals: Totals = { in: 0, out: 0, deadLetters: 0, skipped: 0 }
  readonly steps = new Map<string, StepCounts>()
  readonly late = new Map<string, number>()
  readonly graces = new Map<string, number>()
  /** By the name of the source's stage. */
  readonly sources = new Map<string, number>()
  readonly sinks = new Map<string, number>()
  readonly deadLetters = new Map<string, Omit<Tally['deadLetters'][number], 'first'>>()

  constructor(private readonly plan: Plan) {
    for (const { name } of stepsOf(plan)) countsOf(this.steps, name)
    for (const { name } of plan.sinks) this.sinks.set(name, 0)
  }

  add({ stage, records, skipped, steps, sinks, deadLetters, late, graces }: Tally): void {
    addLateness(this, { late, graces })
    this.totals.in += records
    this.sources.set(stage, (this.sources.get(stage) ?? 0) + records)
    this.totals.skipped += skipped
    addCounts(this.steps, steps)
    for (const [sink, count] of sinks) {
      this.sinks.set(sink, (this.sinks.get(sink) ?? 0) + count)
      this.totals.out += count
    }
    for (const { step, code, count } of deadLetters) {
      const key = `${code} ${step}`
      this.deadLetters.set(key, { step, code, count: count + (this.deadLetters.get(key)?.count ?? 0) })
      this.totals.deadLetters += count
    }
  }

  accountOf(step: string): Account {
    const { seconds: _seconds, ...counts } = countsOf(this.steps, step)
    const late = this.late.get(step) ?? 0
    const lateLetters = this.deadLetters.get(`late ${step}`)?.count ?? 0
    const stores = stepsOf(this.plan).some(({ name, groups }) => name === step && groups?.makesResults)
    return {
      ...counts,
      late,
      rejected: counts.rejected - lateLetters,
      dropped: counts.dropped - (late - lateLetters),
      merged: stores ? 0 : counts.merged,
      stored: stores ? counts.merged : 0,
    }
  }

  line(): string {
    const { in: read, out, deadLetters, skipped } = this.totals
    return `${grouped(read)} in, ${grouped(out)} out, ${plural(deadLetters, 'dead letter')}${skipped > 0 ? `, ${grouped(skipped)} skipped` : ''}`
  }

  table(): string {
    const accounts = Array.from(this.steps.keys(), name => [name, this.accountOf(name)] as const)
    const fates = FATES.filter((fate, index) => index < 2 || accounts.some(([, account]) => account[fate] > 0))
    const columns = ['in', 'out', ...fates] as const
    const steps = renderTable(
      ['step', ...columns],
      accounts.map(([name, account]) => [name, ...columns.map(column => grouped(account[column]))]),
    )
    const letters = renderTable(
      ['dead letters', 'code', 'at'],
      Array.from(this.deadLetters.values(), ({ count, code, step }) => [grouped(count), code, step]),
    )
    const late = [
      ...Array.from(this.late, ([step, count]) => `${plural(count, 'record')} came too late for "${step}".`),
      ...Array.from(this.graces, ([key, ms]) => `A ${key} of ${formatDuration(roundedUp(ms))} would have been enough.`),
    ]
    return [this.steps.size > 0 && steps, this.deadLetters.size > 0 && letters, late.join(' '), this.line()]
      .filter(Boolean)
      .join('\n\n')
  }
}
