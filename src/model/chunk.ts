/** Input, as it travels from a source to a worker. */

import type { ListedRecord } from './listed-record.js'
import type { FileSource, TaskId } from './origin.js'

/** An ordered stream of input: one partition, or one directory. */
export interface InputPartition {
  id: string
  topic?: string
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
  /** For a replay: the task whose steps and state the records use, in place of the task that reads the dead letters. */
  state?: TaskId
  /** More input is already waiting at the source. */
  behind: boolean
  /** For a source whose offsets last only one session: the file whose rows the offsets count, and what to add to get a row's number. */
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

/** A chunk with no records only moves its partition's position. */
export function holdsRecords({ framing, bytes }: Chunk): boolean {
  if (framing.kind === 'list') return framing.records.length > 0
  return (framing.kind === 'file' ? framing.rows : bytes).length > 0
}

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
