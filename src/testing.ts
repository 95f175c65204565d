/** The driver behind `millrace test`, for any test runner. It needs no broker. */

import { type CaseResult, eachCase } from './tools/cases/cases.js'
import { drive, type Observed, type Subject } from './tools/cases/driver.js'
import type { Supplies } from './tools/cases/schema.js'

export type { CaseResult, Observed, Subject, Supplies }

/** Runs a pipeline or one transformer over some records, in a real worker, and gives what came of them. */
export const tryRecords = (subject: Subject, supplies: Supplies): Promise<Observed> => drive(subject, supplies)

/** Runs the cases files at a path. Throws if there is none. */
export async function runCases(path: string): Promise<CaseResult[]> {
  const results: CaseResult[] = []
  for await (const result of eachCase(path)) results.push(result)
  return results
}
