/** The steps that shape a pipeline's graph. They change no record: config/compile/graph.ts connects them, and a flow makes the copies. */

import { z } from 'zod'
import type { StepPlan } from '../contract/kind.js'
import { defineStep } from '../contract/kind.js'
import type { Pass, Row, Step } from '../contract/row.js'
import { orderOf } from '../contract/row.js'

const passing = ({ name }: StepPlan, run: Step['run']): Step => ({ name, uses: [], isPerRecord: true, run })

/** Records from two stages can have the same time and order, as two windows' results for one key do. The stage's name breaks that tie. */
function merging(rows: Row[], { stage }: Pass): Row[] {
  for (const row of rows) row.stamp &&= { ...row.stamp, order: `${orderOf(row)}\t${stage}` }
  return rows
}

export const branch = defineStep({
  name: 'branch',
  keys: step => ({
    branch: z
      .array(step)
      .describe(
        'Gives these steps a copy of each record, while the record goes on. With a `name`, a later `merge` or `join` can read their results. Otherwise the results go to the sinks.',
      ),
  }),
  compile: async (step, { at, steps }) => ({
    branch: { steps: await steps(step.branch, [...at, 'branch']), stream: (step as { name?: string }).name },
    makes: [],
  }),
  build: async step => passing(step, rows => rows),
})

export const merge = defineStep({
  name: 'merge',
  keys: () => ({
    merge: z
      .string()
      .describe('Adds the records of a source under `sources`, or of an earlier `branch` with this name.'),
  }),
  compile: async (step, { file, at }) => ({
    reads: { stream: step.merge, side: 0, where: file.where([...at, 'merge']) },
    makes: [],
  }),
  build: async step => passing(step, merging),
})
