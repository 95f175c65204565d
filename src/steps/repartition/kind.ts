import { expression } from '../../common/settings/keys.js'
import { defineStep } from '../contract/kind.js'
import { repartitionedOf } from '../contract/row.js'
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
    stateSettings: [step.repartition],
    makes: [],
  }),
  sender: ({ name, by }) => sendingStep({ name, by, movesDeletes: true }),
  build: async ({ name }, { rules }) => ({
    name,
    role: 'receiver',
    uses: [],
    run(rows) {
      for (const row of rows) {
        row.record.key = keyOfGroup(repartitionedOf(row).group, rules.resultKeysAreBytes)
        if (row.input) row.input.keySchema = undefined
      }
      return rows
    },
  }),
})
