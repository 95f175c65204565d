import { crc32 } from '@node-rs/crc32'
import { payloadOf, type RawRecord, type RecordSource } from '../../model/chunk.js'

/** The latest, of both stored forms. Only a dead letter that has `carried` or `sourceName` needs it, and all others are of version 1. */
export const DEAD_LETTER_VERSION = 2

export interface DeadLetter {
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
  /** The omitted payload's CRC-32, since its source may hold another record in that place by the time of a replay. */
  checksum?: number
  replayable: boolean
  /** Set if it is a record of one of `sources`, and not of `source`. */
  sourceName?: string
  /** Set if it failed after a repartition, or is a result or a timer: where a replay sends it, as JSON. Its value is then JSON too. */
  carried?: string
}

export const withoutPayload = (letter: DeadLetter): DeadLetter => ({
  ...letter,
  value: null,
  omitted: true,
  checksum: letter.value ? crc32(letter.value) : undefined,
  // What entered a later stage is nowhere else to be had.
  ...(letter.carried && { carried: undefined, replayable: false }),
})

/** Whether a record from the dead letter's place in its source is the one that it omits, as far as the dead letter tells. */
export const isOriginal = (raw: RawRecord, { checksum, source, timestamp }: DeadLetter): boolean =>
  checksum === undefined ? 'file' in source || raw.timestamp === timestamp : checksum === crc32(payloadOf(raw) ?? '')
