/** The one place that decides what an error in a step or an encoder leads to. */

import { Rejection } from '../../api/reject.js'
import { BadData, messageOf, type Outage, TooLarge } from '../../common/errors.js'
import { userStack } from '../../common/host/module.js'
import { outageIn } from '../../common/network/outages.js'
import type { Failure } from '../../model/piece.js'
import type { StepFailure } from '../../steps/contract/row.js'

function stackOf(error: unknown): string | undefined {
  const stack = error instanceof Error && !(error instanceof BadData) ? error.stack : undefined
  return typeof stack === 'string' ? userStack(stack) : undefined
}

export function reactTo({ step, code, cause }: StepFailure): Outage | Failure {
  try {
    if (cause instanceof Rejection) return { step, code: 'rejected', reason: cause.reason }
    const hint = cause instanceof BadData ? cause.hint : undefined
    return (
      outageIn(cause) ?? {
        step,
        code: cause instanceof TooLarge ? 'too_large' : code,
        reason: messageOf(cause),
        stack: stackOf(cause),
        hint,
      }
    )
  } catch {
    // What was thrown has a getter that throws.
    return { step, code, reason: messageOf(cause) }
  }
}

/** How much a failure counts towards `deadLetter.stopAfter`. */
export function weightOf({ code }: Failure, countDecodeFailures: boolean): number {
  if (code === 'transform_timeout' || code === 'worker_crashed') return 100
  if (code === 'decode_failed' || code === 'bad_time') return Number(countDecodeFailures)
  return code === 'rejected' || code === 'late' ? 0 : 1
}
