import type { RecordSpan } from '../common/network/trace-context.js'
import type { Content } from './content.js'
import { envelopeOf } from './content.js'
import type { Due, DueResult } from './due.js'
import type { FileLayout, RecordSource } from './origin.js'

/** How a record has reached its task: from the task's input, from the dead letters, or out of a step's state. */
export type Arrival = { kind: 'read' } | { kind: 'replayed'; attempts: number } | Due

export const READ: Arrival = { kind: 'read' }

/** One record, as ranges of a buffer that nothing may change. A start of -1 means null. */
export interface RawRecord {
  bytes: Buffer
  keyStart: number
  keyEnd: number
  valueStart: number
  valueEnd: number
  /** The headers, as Kafka lays them out. An empty range means none. */
  headersStart: number
  headersEnd: number
  timestamp: number
  /** The record's position in the partition that the task reads. */
  offset: number
  /** Where the record was first read, before any repartition. */
  source: RecordSource
  place: number
  /** Why the record cannot be decoded, if that is known already. With no value, its payload could not be kept. */
  broken: string | undefined
  content: Content
  arrival: Arrival
  /** Set if the record is being traced. */
  span?: RecordSpan
}

export const keyOf = (raw: RawRecord): Buffer | null =>
  raw.keyStart < 0 ? null : raw.bytes.subarray(raw.keyStart, raw.keyEnd)

export const payloadOf = (raw: RawRecord): Buffer | null =>
  raw.valueStart < 0 ? null : raw.bytes.subarray(raw.valueStart, raw.valueEnd)

export const layoutOf = (raw: RawRecord): FileLayout | undefined => ('file' in raw.source ? raw.source : undefined)

export const dueOf = ({ arrival }: RawRecord): Due | undefined => ('take' in arrival ? arrival : undefined)

/** Set for a result or a timer that has just come due. Such a record has no bytes until it needs them. */
export const dueResultOf = ({ arrival }: RawRecord): DueResult | undefined =>
  'result' in arrival ? arrival.result : undefined

/** How many times the record has been a dead letter before. */
export const attemptsOf = ({ arrival, content }: RawRecord): number | undefined =>
  arrival.kind === 'replayed' ? arrival.attempts : envelopeOf(content)?.attempts
