/** The one place that decides what an error in a step or an encoder leads to. */

import { Rejection } from '../api/reject.js'
import { BadData, codeOf, messageOf, Outage, TooLarge } from '../model/errors.js'
import { userStack } from '../model/module.js'
import type { Failure } from '../model/piece.js'
import type { StageFailure } from '../steps/row.js'

const NETWORK_CODE =
  /^(ECONN(REFUSED|RESET|ABORTED)|ETIMEDOUT|EPIPE|ENOTFOUND|EAI_AGAIN|EHOST(UNREACH|DOWN)|ENET(UNREACH|DOWN|RESET)|EADDRNOTAVAIL|UND_ERR_(SOCKET|CLOSED|(CONNECT|HEADERS|BODY)_TIMEOUT))$/
const MAX_CAUSES = 8

/** The outage that an error or one of its causes reports. A transformer's own message may quote a record, so it is left out. */
export function outageIn(error: unknown, depth = 0): Outage | undefined {
  if (error instanceof Outage) return error
  if (typeof error !== 'object' || error === null || depth > MAX_CAUSES) return undefined
  const { retryable, retryAfterMs, name, cause, errors } = error as Record<string, unknown>
  const network = NETWORK_CODE.test(codeOf(error) ?? '')
    ? codeOf(error)
    : error instanceof DOMException && name === 'TimeoutError'
      ? 'a timeout'
      : undefined
  if (retryable === true || network) {
    const waitMs = Number.isFinite(retryAfterMs) ? (retryAfterMs as number) : undefined
    return new Outage(network ? `a network error (${network})` : 'a retryable error', waitMs)
  }
  for (const inner of [cause, ...(Array.isArray(errors) ? errors : [])]) {
    const found = outageIn(inner, depth + 1)
    if (found) return found
  }
  return undefined
}

function stackOf(error: unknown): string | undefined {
  const stack = error instanceof Error && !(error instanceof BadData) ? error.stack : undefined
  return typeof stack === 'string' ? userStack(stack) : undefined
}

export function reactTo({ stage: step, code, cause }: StageFailure): Outage | Failure {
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
  return code === 'rejected' || (code === 'decode_failed' && !countDecodeFailures) ? 0 : 1
}
