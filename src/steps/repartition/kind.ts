import { expression } from '../../common/settings/keys.js'
import { defineStep } from '../contract/kind.js'
import { keyOfGroup } from '../grouping/key.js'
import { sendingStep } from '../grouping/sender.js'
import { compileExpression } from '../runtime/expression.js'

export const repartition = defineStep({
  name: 'repartition',
  keys: () => ({
    repartition: expression.describe(
      'Sets each record’s key to this expression and repartitions by it, so that later steps can keep tables and timers per key.',
    ),
  }),
  programText: ['repartition'],
  compile: async (step, { file, at }) => ({
    by: compileExpression(file, [...at, 'repartition'], step.repartition),
    groups: { by: step.repartition, setsKey: true },
    stateShape: [step.repartition],
    makes: [],
  }),
  sender: ({ name, by }) => sendingStep({ name, by, movesDeletes: true }),
  build: async ({ name }, { rules }) => ({
    name,
    half: 'receiving',
    uses: [],
    run(rows) {
      for (const { record, input } of rows) {
        record.key = keyOfGroup(input?.raw.carried?.group ?? null, rules.resultKeysAreBytes)
        if (input) input.keySchema = undefined
      }
      return rows
    },
  }),
})
