import type { Content } from './content.js'
import type { RecordSource } from './origin.js'

export interface RawHeader {
  key: string | Uint8Array
  value: Uint8Array | null
}

/** A record as plain data of its own: a dead letter to replay, a parked record, or a test case's input. */
export interface ListedRecord {
  offset: number
  source: RecordSource
  /** The record's offset or line in `source`. */
  place: number
  key: Uint8Array | null
  value: Uint8Array | null
  headers: RawHeader[]
  timestamp: number
  /** Default: a source's own record. */
  content?: Content
  /** Set for a replayed dead letter: how many times it has failed. */
  attempts?: number
  broken?: string
}

type Payload = Pick<ListedRecord, 'key' | 'value' | 'headers'>

const ownBytes = (bytes: Uint8Array | null): Uint8Array | null => bytes && new Uint8Array(bytes)

/** A copy that no longer needs its chunk. All of the memory behind a view would be sent to a worker with the view. */
export const detached = ({ key, value, headers }: Payload): Payload => ({
  key: ownBytes(key),
  value: ownBytes(value),
  headers: headers.map(header => ({ key: new Uint8Array(header.key as Uint8Array), value: ownBytes(header.value) })),
})
