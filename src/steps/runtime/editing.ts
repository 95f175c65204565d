import { Edits } from '../../formats/types/edit-history.js'
import type { Edit } from '../../formats/types/edits.js'
import type { Step } from '../contract/row.js'

/** Notes on each result of a step what the step has done to the fields. */
export function editingStep(step: Step, edits: Edit[]): Step {
  const first = new Edits([step.name], edits)
  return {
    ...step,
    async run(given, pass, counts) {
      const rows = await step.run(given, pass, counts)
      for (const row of rows)
        if (row.schema && !row.schemaIsDeclared) row.edits = row.edits?.after(step.name, edits) ?? first
      return rows
    },
  }
}
