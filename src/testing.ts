/** The driver behind `millrace test`, for any test runner. It needs no broker. */

import { type CaseResult, eachCase } from './trial/cases.js'
import type { Supplies } from './trial/cases-schema.js'
import { drive, type Observed, type Subject } from './trial/driver.js'

export type { CaseResult, Observed, Subject, Supplies }

/** Runs a pipeline or one transformer over some records, in a real worker, and gives what came of them. */
export const tryRecords = (subject: Subject, supplies: Supplies): Promise<Observed> => drive(subject, supplies)

/** Runs the cases files at a path. Throws if there is none. */
export async function runCases(path: string): Promise<CaseResult[]> {
  const results: CaseResult[] = []
  for await (const result of eachCase(path)) results.push(result)
  return results
}
