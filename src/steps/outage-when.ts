import { Rejection } from '../api/reject.js'
import type { Expression } from '../compile/plan.js'
import { Outage } from '../model/errors.js'
import type { Step } from './row.js'

const MAX_CAUSES = 8

/** Turns what a step throws into an outage, if the step's own expression holds for it or for one of its causes. */
export function withOutageWhen(step: Step, { code }: Expression): Step {
  const test = new Function('error', `'use strict'; return (${code}\n)`)
  const holds = (error: unknown, depth: number): boolean => {
    if (error === undefined || error === null || depth > MAX_CAUSES) return false
    try {
      if (test(error)) return true
    } catch {
      // An error of another shape than the expression expects is not the one that it looks for.
    }
    return holds((error as Error).cause, depth + 1)
  }
  return {
    ...step,
    async run(rows, pass, counts) {
      try {
        return await step.run(rows, pass, counts)
      } catch (error) {
        if (error instanceof Outage || error instanceof Rejection || !holds(error, 0)) throw error
        throw new Outage('an error that its outageWhen matches', (error as Outage).retryAfterMs)
      }
    },
  }
}
