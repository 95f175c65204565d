import type { RecordSource } from '../model/chunk.js'

/** Of both stored forms: a record with headers, and a line of JSON. */
export const LETTER_VERSION = 1

export interface Letter {
  version: number
  pipeline: string
  code: string
  reason: string
  step: string
  stack?: string
  /** When it became a dead letter. */
  time: number
  source: RecordSource
  /** Its offset or line. An aggregate has the first and last of its batch. */
  place: number
  lastPlace?: number
  timestamp: number
  key: Buffer | null
  value: Buffer | null
  /** The input's own. */
  headers: { key: Buffer; value: Buffer | null }[]
  /** How many times it has failed. */
  attempts: number
  /** The payload was too large to keep, and is only at the source. */
  omitted: boolean
  replayable: boolean
}
