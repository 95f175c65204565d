import { crc32 } from '@node-rs/crc32'
import type { RecordSource } from '../../model/origin.js'
import type { RawRecord } from '../../model/raw-record.js'
import { payloadOf } from '../../model/raw-record.js'

/**
 * A dead letter has the least version that will do, so that a release which would misread it refuses it, and no other release does.
 * `staged` is for a dead letter with `content` or `sourceName`, and `setAside` for a record that one step has set aside.
 */
export const LETTER_VERSIONS = { plain: 1, staged: 2, setAside: 3 }

export interface DeadLetter {
  version: number
  pipeline: string
  code: string
  reason: string
  step: string
  stack?: string
  /** When the record became a dead letter. */
  time: number
  source: RecordSource
  /** The record's offset or line. An aggregate has the first and last of its batch. */
  place: number
  lastPlace?: number
  timestamp: number
  key: Buffer | null
  value: Buffer | null
  /** The input's own headers. */
  headers: { key: Buffer; value: Buffer | null }[]
  /** How many times the record has failed. */
  attempts: number
  /** The payload was too large to keep, and is only at the source. */
  omitted: boolean
  /** The omitted payload's CRC-32, since its source may hold another record in that place by the time of a replay. */
  checksum?: number
  replayable: boolean
  /** Set if the record is from one of `sources`, and not from `source`. */
  sourceName?: string
  /** Set unless the record is as its source gave it: what `failedContentOf` gives, which tells a replay where to send the record. The value is then JSON. */
  content?: string
}

export const withoutPayload = (letter: DeadLetter): DeadLetter => ({
  ...letter,
  value: null,
  omitted: true,
  checksum: letter.value ? crc32(letter.value) : undefined,
  // What entered a later stage is nowhere else to be had.
  ...(letter.content && { content: undefined, replayable: false }),
})

/** Whether a record from the dead letter's place in its source is the one that it omits, as far as the dead letter tells. */
export const isOriginal = (raw: RawRecord, { checksum, source, timestamp }: DeadLetter): boolean =>
  checksum === undefined ? 'file' in source || raw.timestamp === timestamp : checksum === crc32(payloadOf(raw) ?? '')
