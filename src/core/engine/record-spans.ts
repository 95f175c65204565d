import { randomBytes } from 'node:crypto'
import type { RecordSpan, Sampling } from '../../common/network/trace-context.js'
import { TRACEPARENT, traceparentOf } from '../../common/network/trace-context.js'
import { readHeaders } from '../../formats/record-batch/headers.js'
import type { Failure } from '../../model/piece.js'
import type { RawRecord } from '../../model/raw-record.js'

const PARENT = /^(?!ff)[\da-f]{2}-(?!0{32})([\da-f]{32})-(?!0{16})([\da-f]{16})-([\da-f]{2})(-|$)/
/** The header's key and value alone take this much. */
const LEAST_HEADER_BYTES = 66

/** Undefined unless the record carries a `traceparent` that is to be sampled. A trace's id decides, so all its stages agree. */
export function beginSpan(raw: RawRecord, { ofSampled, ofUnsampled }: Sampling): RecordSpan | undefined {
  if (raw.headersEnd - raw.headersStart < LEAST_HEADER_BYTES) return undefined
  const headers = readHeaders(raw)
  const textOf = (name: string): string | undefined =>
    headers.findLast(header => header.key === name)?.value?.toString('latin1')
  const [, traceId, parentId, flags] = PARENT.exec(textOf(TRACEPARENT) ?? '') ?? []
  if (!traceId) return undefined
  // The last seven bytes of an id are its random part.
  const draw = Number.parseInt(traceId.slice(-14, -2), 16) / 16 ** 12
  if (draw >= (Number.parseInt(flags, 16) & 1 ? ofSampled : ofUnsampled)) return undefined
  return {
    traceId,
    parentId,
    spanId: randomBytes(8).toString('hex'),
    state: textOf('tracestate'),
    startedAt: performance.timeOrigin + performance.now(),
  }
}

/** Makes the headers continue the trace from this span. */
export function continueTrace(
  headers: { key: string | Buffer; value: Uint8Array | null }[],
  span: RecordSpan | undefined,
): void {
  if (!span) return
  for (const header of headers) if (String(header.key) === TRACEPARENT) header.value = Buffer.from(traceparentOf(span))
}

export function endSpan({ span, source, place }: RawRecord, stage: string, failure: Failure | undefined): RecordSpan {
  return {
    ...(span as RecordSpan),
    endedAt: performance.timeOrigin + performance.now(),
    stage,
    place: 'topic' in source ? { topic: source.topic, partition: source.partition, offset: place } : undefined,
    failure: failure && { code: failure.code, step: failure.step },
  }
}
