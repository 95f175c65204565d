import type { StepCounts } from '../../model/piece.js'
import type { Pass, Row, Step } from '../contract/row.js'
import { blame, evaluator, usesOf } from '../runtime/each-row.js'
import type { Expression } from '../runtime/expression.js'
import { runSteps } from '../runtime/run-steps.js'

interface Arm {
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

/** The rows that take one arm together. An index past the last arm stands for the rows that take none. */
interface Group {
  arm: number
  rows: Row[]
}

/** With `inTurn`, as tables need, an arm never runs ahead of an earlier record that takes another arm. */
export function routeStep(name: string, arms: Arm[], inTurn: boolean): Step {
  const tests = arms.map(({ when }) => (when ? evaluator(when) : () => true))
  const conditions = arms.flatMap(({ when }) => when ?? [])

  function armOf({ record }: Row): number {
    let arm = 0
    while (arm < tests.length && !tests[arm](record)) arm++
    return arm
  }

  function groupsOf(rows: Row[], pass: Pass, counts: StepCounts): Group[] {
    const groups: Group[] = inTurn ? [] : [...tests, undefined].map((_, arm) => ({ arm, rows: [] }))
    for (let order = 0; order < rows.length; order++) {
      const row = rows[order]
      row.order = order
      try {
        const arm = armOf(row)
        if (inTurn && groups.at(-1)?.arm !== arm) groups.push({ arm, rows: [] })
        groups[inTurn ? groups.length - 1 : arm].rows.push(row)
      } catch (error) {
        blame(error, row, name, pass, counts)
      }
    }
    return groups
  }

  return {
    name,
    uses: combinedUses([usesOf(name, conditions), ...arms.flatMap(arm => arm.steps.map(step => step.uses))]),
    isPerRecord: arms.every(arm => arm.steps.every(step => step.isPerRecord)),
    async run(rows, pass, counts) {
      const outer = rows.map(row => row.order)
      const results: Row[][] = []
      for (const group of groupsOf(rows, pass, counts))
        results.push(await runSteps(arms[group.arm]?.steps ?? [], group.rows, pass))
      const merged = inOrder(results, rows.length)
      for (const row of merged) if (row.order !== LAST) row.order = outer[row.order]
      return merged
    },
  }
}
