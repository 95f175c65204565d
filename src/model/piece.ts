/** Output, as it travels from a worker to the sinks. */

import type { RecordSpan } from '../common/network/trace-context.js'
import type { WakeUp } from './ticks.js'
import type { TaskTime } from './time.js'

export const FAILURE_CODES = [
  'rejected',
  'decode_failed',
  'transform_threw',
  'transform_timeout',
  'worker_crashed',
  'encode_failed',
  'too_large',
  'late',
  'bad_time',
] as const

export type FailureCode = (typeof FAILURE_CODES)[number]

/** Why a record is a dead letter. `step` is a step's name, `source` for decoding, or a sink's step name for encoding. */
export interface Failure {
  code: FailureCode
  step: string
  reason: string
  stack?: string
  /** Advice that quotes no record. */
  hint?: string
}

export const SOURCE_STEP = 'source'
export const DEFAULT_SINK = 'default'
export const sinkStep = (sink: string): string => (sink === DEFAULT_SINK ? 'sink' : `sink:${sink}`)

export const tableStep = (table: string): string => `table:${table}`

export type Compression = 'none' | 'gzip' | 'snappy' | 'lz4' | 'zstd'

/** A Kafka record batch that lacks only its producer's identity and its checksum. */
export interface TopicBatch {
  topic: string
  partition: number
  bytes: Uint8Array
  /** Set on a small batch, which is left uncompressed so that it can be joined with its neighbours first. */
  deferred?: { codec: Compression; maxBytes: number }
  /** The batch is never joined with another, so that a broker's refusal points at one input. */
  alone?: boolean
}

/** The fields of one CSV result, and how its cells are written. */
export interface RowShape {
  columns: string[]
  delimiter: string
  escapeFormulas: boolean
}

/** For a sink with `partitionBy`: a path below its directory, and the fields that the path holds in place of the files. */
export interface PartitionFolder {
  path: string
  fields: string[]
}

/** Bytes to append to a file. Blocks whose headers differ cannot share a file. */
export interface FileBlock {
  directory: string
  folder?: PartitionFolder
  extension: string
  header: Uint8Array
  bytes: Uint8Array
  /** Set for CSV rows that hold only their own fields, and have no header yet: each run of one shape, and its end. */
  runs?: { shape: RowShape; end: number }[]
}

/** The value is JSON, or null to delete. */
export type TableWrite = [table: string, key: string, value: string | null]

/** These are a metric's labels. `merged` has nothing to do with a `merge` step: a window, a join or an aggregate has absorbed the record. */
export const STEP_OUTCOMES = ['out', 'rejected', 'dropped', 'merged', 'consumed', 'withdrawn', 'failed'] as const
export type StepCounts = Record<'in' | 'seconds' | (typeof STEP_OUTCOMES)[number], number>

export interface UserMetric {
  kind: 'counter' | 'gauge' | 'histogram'
  /** A counter's sum or a gauge's last value, alone; or each of a histogram's observations. */
  values: number[]
}

/** What some work adds to the metrics, if it commits. */
export interface Tally {
  spans?: RecordSpan[]
  /** The name of the stage that did the work. */
  stage: string
  records: number
  /** The offsets of the first and last input, if there was any. */
  offsets?: [first: number, last: number]
  /** Outside the time range, or tombstones under `source.tombstones: drop`. */
  skipped: number
  /** Whether any input had an event time. */
  hasTime: boolean
  bytesIn: number
  bytesOut: number
  /** The timestamp of the oldest record. */
  timestamp: number
  steps: Map<string, StepCounts>
  sinks: Map<string, number>
  /** `first` is where the first of these records was read. */
  deadLetters: { step: string; code: FailureCode; count: number; first: string }[]
  /** The paths of `mask` and `remove` steps that have matched a record, by `pathId`. */
  matchedPaths: Set<string>
  /** How many records were late for each step; and the `grace` that would have been enough, by its key in the settings. */
  late: Map<string, number>
  graces: Map<string, number>
  batchSeconds: number[]
  metrics: Map<string, UserMetric>
}

export const pathId = (step: string, path: string): string => `${step}\n${path}`

export const emptyTally = (stage = SOURCE_STEP): Tally => ({
  stage,
  records: 0,
  skipped: 0,
  hasTime: false,
  bytesIn: 0,
  bytesOut: 0,
  timestamp: Number.POSITIVE_INFINITY,
  steps: new Map(),
  sinks: new Map(),
  deadLetters: [],
  matchedPaths: new Set(),
  late: new Map(),
  graces: new Map(),
  batchSeconds: [],
  metrics: new Map(),
})

export function addLateness(
  total: Pick<Tally, 'late' | 'graces'>,
  { late, graces }: Pick<Tally, 'late' | 'graces'>,
): void {
  for (const [step, count] of late) total.late.set(step, count + (total.late.get(step) ?? 0))
  for (const [key, ms] of graces) total.graces.set(key, Math.max(ms, total.graces.get(key) ?? 0))
}

export function countsOf(steps: Map<string, StepCounts>, step: string): StepCounts {
  let counts = steps.get(step)
  if (!counts) {
    counts = { in: 0, out: 0, rejected: 0, dropped: 0, merged: 0, consumed: 0, withdrawn: 0, failed: 0, seconds: 0 }
    steps.set(step, counts)
  }
  return counts
}

export function addCounts(total: Map<string, StepCounts>, more: Map<string, StepCounts>): void {
  for (const [step, counts] of more) {
    const sum = countsOf(total, step)
    sum.in += counts.in
    sum.seconds += counts.seconds
    for (const outcome of STEP_OUTCOMES) sum[outcome] += counts[outcome]
  }
}

/** One thing that happened to a record, noted for `preview` and `test`. Values are JSON. */
export type PreviewEvent = { offset: number | undefined } & (
  | { kind: 'input'; value: string }
  | { kind: 'step'; step: string; value: string; before: string | undefined }
  | {
      kind: 'output'
      sink: string
      topic?: string
      key: string | null
      headers: [string, string | null][]
      value: string
    }
  | { kind: 'failure'; failure: Failure }
)

/** Everything that some consecutive input led to. It commits whole or not at all. */
export interface Piece {
  /** The offset after that input. */
  next: number
  /** The memory behind `batches` and `blocks`, for the buffer pool once they are written. */
  memory: ArrayBuffer
  batches: TopicBatch[]
  blocks: FileBlock[]
  writes: TableWrite[]
  tally: Tally
  /** The steps and encoders that completed a record. */
  completed: string[]
  /** A failure that counts towards `deadLetter.stopAfter`. Such a failure has a piece to itself, so that a partition can stop just before or after it. */
  counted?: { step: string; weight: number }
  warnings: string[]
  preview: PreviewEvent[]
  /** How the piece leaves its task, if the plan has ticks. */
  time?: TaskTime
  wakeUp?: WakeUp
}

export const emptyPiece = (next: number): Piece => ({
  next,
  memory: new ArrayBuffer(0),
  batches: [],
  blocks: [],
  writes: [],
  tally: emptyTally(),
  completed: [],
  warnings: [],
  preview: [],
})

/** What a topic accepts. */
export interface TopicLimits {
  partitions: number
  maxBatchBytes: number
  /** The setting that `maxBatchBytes` comes from. */
  sizeSetting: 'max.message.bytes' | 'segment.bytes'
  /** Its `compression.type`. Unless that is `producer`, the broker stores batches in this codec, and sizes them so. */
  codec: string
  compacted: boolean
  /** How far from the present a timestamp may lie. */
  maxPastMs: number
  maxFutureMs: number
  /** The age at which a record's own timestamp gets it deleted. Unset if the topic deletes nothing by age. */
  retentionMs?: number
  /** How long compaction keeps a deletion. */
  tombstoneMs?: number
}

export type Destinations = ReadonlyMap<string, TopicLimits>
