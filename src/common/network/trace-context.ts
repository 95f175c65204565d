/** W3C trace context, as records carry it. */

import { AsyncLocalStorage } from 'node:async_hooks'

export const TRACEPARENT = 'traceparent'

/** The share of traces that get spans. There is one share for traces whose parent was sampled, and one for the others. */
export interface Sampling {
  ofSampled: number
  ofUnsampled: number
}

/** The work on one record in one stage. It holds nothing of the record's key or value. */
export interface RecordSpan {
  traceId: string
  parentId: string
  spanId: string
  state: string | undefined
  startedAt: number
  endedAt?: number
  stage?: string
  place?: { topic: string; partition: number; offset: number }
  failure?: { code: string; step: string }
}

export const traceparentOf = ({ traceId, spanId }: RecordSpan): string => `00-${traceId}-${spanId}-01`

/** The span of the record that a step's code is working on. */
export const currentSpan = new AsyncLocalStorage<RecordSpan | undefined>()
