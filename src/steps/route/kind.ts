import { z } from 'zod'
import { checkInTurn } from '../../common/errors.js'
import { expression } from '../../common/settings/keys.js'
import { defineStep } from '../contract/kind.js'
import { compileExpression } from '../runtime/expression.js'
import { routeStep } from './route.js'

export const route = defineStep({
  name: 'route',
  keys: step => ({
    route: z
      .array(
        z.strictObject({
          when: expression.optional().describe('The branch’s condition. Without one it takes the rest.'),
          steps: z.array(step).default([]).describe('The branch’s steps.'),
        }),
      )
      .min(1)
      .describe('Sends each record down the first branch whose `when` holds.'),
  }),
  programText: ['route.*.when'],
  async compile(step, { file, at: stepAt, steps: compileSteps }) {
    const arms = []
    for (const [index, { when, steps }] of step.route.entries()) {
      const at = [...stepAt, 'route', index]
      if (when === undefined && index < step.route.length - 1 && !file.has([...at, 'when']))
        file.report(at, 'a branch with no "when" takes all that is left, so it must come last')
      const test = when === undefined ? undefined : compileExpression(file, [...at, 'when'], when)
      arms.push({ when: test, steps: await compileSteps(steps, [...at, 'steps']) })
    }
    return { arms }
  },
  async build({ name, arms }, { build, rules }) {
    const built = await checkInTurn(arms, async ({ when, steps }) => ({ when, steps: await build(steps) }))
    return routeStep(name, built, rules.hasState)
  },
})
