import type { Row, Step } from '../contract/row.js'
import { blame, evaluator, usesOf } from '../runtime/each-row.js'
import type { Expression } from '../runtime/expression.js'
import { runSteps } from '../runtime/run-steps.js'

interface Branch {
  when?: Expression
  steps: Step[]
}

/** The order of an aggregate, which comes after all rows that have an input. */
export const LAST = -1

export function combinedUses(all: Step['uses'][]): Step['uses'] {
  return all.find(uses => typeof uses === 'string') ?? all.flatMap(uses => (typeof uses === 'string' ? [] : uses))
}

/** A stable counting sort by `order`, which is below `count`. */
function inOrder(lists: Row[][], count: number): Row[] {
  const starts = new Int32Array(count + 2)
  const slotOf = (row: Row): number => (row.order === LAST ? count : row.order)
  for (const list of lists) for (const row of list) starts[slotOf(row) + 1]++
  for (let slot = 1; slot < starts.length; slot++) starts[slot] += starts[slot - 1]
  const sorted = new Array<Row>(starts[count + 1])
  for (const list of lists) for (const row of list) sorted[starts[slotOf(row)]++] = row
  return sorted
}

/** With `inTurn`, as tables need, a branch never runs ahead of an earlier record that takes another branch. */
export function routeStep(name: string, branches: Branch[], inTurn: boolean): Step {
  const tests = branches.map(({ when }) => (when ? evaluator(when) : () => true))
  const conditions = branches.flatMap(({ when }) => when ?? [])
  return {
    name,
    uses: combinedUses([usesOf(name, conditions), ...branches.flatMap(branch => branch.steps.map(step => step.uses))]),
    isPerRecord: branches.every(branch => branch.steps.every(step => step.isPerRecord)),
    async run(rows, pass, counts) {
      const outer = rows.map(row => row.order)
      const groups: { branch: number; rows: Row[] }[] = inTurn
        ? []
        : [...tests, undefined].map((_, branch) => ({ branch, rows: [] }))
      for (let order = 0; order < rows.length; order++) {
        const row = rows[order]
        row.order = order
        try {
          let branch = 0
          while (branch < tests.length && !tests[branch](row.record)) branch++
          if (inTurn && groups.at(-1)?.branch !== branch) groups.push({ branch, rows: [] })
          groups[inTurn ? groups.length - 1 : branch].rows.push(row)
        } catch (error) {
          blame(error, row, name, pass, counts)
        }
      }
      const results: Row[][] = []
      for (const group of groups) results.push(await runSteps(branches[group.branch]?.steps ?? [], group.rows, pass))
      const merged = inOrder(results, rows.length)
      for (const row of merged) if (row.order !== LAST) row.order = outer[row.order]
      return merged
    },
  }
}
