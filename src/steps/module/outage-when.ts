import { Rejection } from '../../api/reject.js'
import { causesOf, Outage } from '../../common/errors.js'
import type { Step } from '../contract/row.js'
import type { Expression } from '../runtime/expression.js'

/** Gives the outage that an error is, if a step's own expression holds for it or for one of its causes. */
export function outageTest({ code }: Expression): (error: unknown) => Outage | undefined {
  const test = new Function('error', `'use strict'; return (${code}\n)`)
  const holds = (error: unknown): boolean => {
    try {
      return Boolean(test(error))
    } catch {
      // An error of another shape than the expression expects is not the one that it looks for.
      return false
    }
  }
  return error => {
    if (error instanceof Outage || error instanceof Rejection || ![...causesOf(error)].some(holds)) return undefined
    return new Outage('an error that its outageWhen matches', (error as Outage).retryAfterMs)
  }
}

export function withOutageWhen(step: Step, expression: Expression): Step {
  const outageOf = outageTest(expression)
  return {
    ...step,
    async run(rows, pass, counts) {
      try {
        return await step.run(rows, pass, counts)
      } catch (error) {
        throw outageOf(error) ?? error
      }
    },
  }
}
