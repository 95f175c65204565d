/** The driver behind `millrace test`, for any test runner. It needs no broker. */

import { type CaseResult, eachCase } from './tools/cases/cases.js'
import { drive, type Observed, type Subject } from './tools/cases/driver.js'
import type { Supplies } from './tools/cases/schema.js'

export type { CaseResult, Observed, Subject, Supplies }

/**
 * Runs a pipeline or one transformer over some records, and returns what came of them. A pipeline or transformer that you name
 * runs in a real worker. A transformer that you have imported runs in this thread, so that mocks and coverage reach it, and
 * nothing stops it if it hangs.
 */
export function tryRecords(subject: Subject | object, supplies: Supplies): Promise<Observed> {
  const isNamed = typeof subject === 'object' && ('pipeline' in subject || 'transformer' in subject)
  return drive(isNamed ? (subject as Subject) : { transformer: subject }, supplies)
}

/** Runs the cases files at a path. Throws if there is no such file. */
export async function runCases(path: string): Promise<CaseResult[]> {
  const results: CaseResult[] = []
  for await (const result of eachCase(path)) results.push(result)
  return results
}
