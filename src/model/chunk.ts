/** Input, as it travels from a source to a worker. */

import type { RecordSpan } from '../common/network/trace-context.js'
import type { Carried, Due } from './content.js'

/** An ordered stream of input: one partition, or one directory. */
export interface InputPartition {
  id: string
  topic?: string
  partition: number
}

/** One partition of one stage. It also names that task's state. */
export interface TaskId {
  stage: number
  partition: number
}

/** Consecutive input of one partition, not yet parsed. */
export interface Chunk {
  input: InputPartition
  /** From the buffer pool, and owned by whoever holds the chunk. */
  bytes: Buffer
  framing: Framing
  /** The chunk stands for offsets `from` to `to - 1`, of which any may hold no record. */
  from: number
  to: number
  /** For a replay: the task whose steps and state its records use, in place of their own. */
  state?: TaskId
  /** More input is already waiting at the source. */
  behind: boolean
  /** For a source whose offsets last only one session: what they count rows of, and what makes one a row's number. */
  anchor?: { name: string; shift: number }
}

export const emptyChunk = (input: InputPartition, from = 0, to = 0): Chunk => ({
  input,
  bytes: Buffer.alloc(0),
  framing: { kind: 'list', records: [] },
  from,
  to,
  behind: false,
})

/** A chunk with none only moves its partition's position. */
export const holdsRecords = ({ framing, bytes }: Chunk): boolean =>
  (framing.kind === 'list' ? framing.records : framing.kind === 'file' ? framing.rows : bytes).length > 0

export type Framing = TopicFraming | FileFraming | ListFraming

/** Whole Kafka record batches, with good checksums and no markers or aborted records. */
interface TopicFraming {
  kind: 'topic'
  topic: string
  partition: number
}

export interface FileFraming {
  kind: 'file'
  source: FileSource
  /** Start, end and line number of each row. */
  rows: Float64Array
  /** Why a row, by its index, is already known not to decode. */
  broken: Map<number, string>
}

/** Records given one by one: dead letters to replay, and test cases. */
interface ListFraming {
  kind: 'list'
  records: ListedRecord[]
}

export interface ListedRecord {
  offset: number
  source: RecordSource
  /** Its offset or line in `source`. */
  place: number
  key: Uint8Array | null
  value: Uint8Array | null
  headers: RawHeader[]
  timestamp: number
  replay?: Replay
  broken?: string
  carried?: Carried
}

/** A dead letter that is `kept` is written to the dead letters again as it is, and goes through no step. */
type Replay = { attempts: number } | 'kept'

export interface RawHeader {
  key: string | Uint8Array
  value: Uint8Array | null
}

/** What is needed to decode a file's rows, apart from the rows. */
export interface FileLayout {
  columns?: string[]
  delimiter?: string
  /** An Avro container's schema, as JSON. */
  schema?: string
  /** The XML namespaces that are declared around the rows, as JSON. */
  namespaces?: string
}

export interface FileSource extends FileLayout {
  file: string
}

/** With `json`, keys and values are JSON whatever the source's formats, as when they are written out in a cases file. */
export type RecordSource = (FileSource | { topic: string; partition: number }) & { json?: boolean }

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
  /** Its position in the partition. */
  offset: number
  source: RecordSource
  place: number
  /** Why it cannot be decoded, if that is known already. With no value, its payload could not be kept. */
  broken: string | undefined
  /** Set if it is being traced. */
  span?: RecordSpan
  replay: Replay | undefined
  /** Set if it has been through a repartition or a step's state. Its source and place are then its first origin. */
  carried?: Carried
  /** Set if a tick has made it. A result then has no bytes until it needs them. */
  due?: Due
}

export const keyOf = (raw: RawRecord): Buffer | null =>
  raw.keyStart < 0 ? null : raw.bytes.subarray(raw.keyStart, raw.keyEnd)

export const payloadOf = (raw: RawRecord): Buffer | null =>
  raw.valueStart < 0 ? null : raw.bytes.subarray(raw.valueStart, raw.valueEnd)

export const layoutOf = (raw: RawRecord): FileLayout | undefined => ('file' in raw.source ? raw.source : undefined)

export const placeOf = ({ source, place }: Pick<RawRecord, 'source' | 'place'>): string =>
  'file' in source ? `${source.file}:${place}` : `${source.topic}-${source.partition}@${place}`

type Contents = Pick<ListedRecord, 'key' | 'value' | 'headers'>

const ownBytes = (bytes: Uint8Array | null): Uint8Array | null => bytes && new Uint8Array(bytes)

/** A copy that no longer needs its chunk. All of the memory behind a view would be sent to a worker with it. */
export const detached = ({ key, value, headers }: Contents): Contents => ({
  key: ownBytes(key),
  value: ownBytes(value),
  headers: headers.map(header => ({ key: new Uint8Array(header.key as Uint8Array), value: ownBytes(header.value) })),
})
