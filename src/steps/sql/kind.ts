import { z } from 'zod'
import { defineStep, type StepHost } from '../contract/kind.js'
import type { Database } from './database.js'

const openDatabase = async ({ memoryMb, scratchDirectory }: StepHost): Promise<Database> =>
  (await import('./database.js')).Database.open(memoryMb, `${scratchDirectory}/sql-${crypto.randomUUID()}`)

export const sql = defineStep({
  name: 'sql',
  keys: () => ({ sql: z.string().describe('A DuckDB query over the table `input` and the datasets.') }),
  programText: ['sql'],
  compile: async (step, { file, at }) => ({ query: step.sql, where: file.where([...at, 'sql']), runsQueries: true }),
  build: async (plan, host) =>
    (await import('./step.js')).sqlStep(plan, await host.shared(openDatabase), host.datasets, host.context, host.rules),
})
