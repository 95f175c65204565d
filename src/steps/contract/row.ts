import type { Origin, StreamRecord } from '../../api/types.js'
import type { Parts } from '../../formats/json/key-paths.js'
import type { Spans } from '../../formats/json/projection.js'
import type { Schema } from '../../formats/schema.js'
import type { Element } from '../../formats/xml/names.js'
import type { RawRecord } from '../../model/chunk.js'
import type { Failure, FailureCode, PreviewEvent, StepCounts, Tally } from '../../model/piece.js'
import { type Stamp, sortable, type TaskTime } from '../../model/time.js'
import type { Edits } from '../runtime/editing.js'
import type { Schedule } from './state.js'

export type AnyRecord = StreamRecord<unknown, unknown>

/** One input record, for the length of one attempt. */
export interface InputRecord {
  raw: RawRecord
  /** Its place in the batch. */
  index: number
  /** Once set, it is a dead letter and nothing else. */
  failure: Failure | undefined
  /** Set if only the fields in use were read. */
  spans: Spans | undefined
  /** Set if a result can be written by copying what it has in common with the input. */
  original: Parts | undefined
  /** Its value was the JSON text `null`, which is not a tombstone. */
  wasNull: boolean
  keySchema: Schema | undefined
  /** Set if it was an XML element with only text. */
  element?: Element
  /** After a repartition: its task's watermark when it arrived. */
  taskWatermark?: number
}

/** What the sending half of a grouping step has made of a row. */
export interface Shipment {
  group: string | null
  /** JSON data for the receiving half. */
  part: unknown
  /** Only its `part` is sent, merged with others by the step's combiner. */
  isCombined: boolean
  goesAround?: boolean
}

export interface Combiner {
  /** Never throws. */
  add(row: Row): void
  /** All that has been added since the last call, as lists that each start with their group. */
  drain(): [group: string | null, ...unknown[]][]
}

/** An origin knows its row, out of sight, so that any copy of a record leads back to it. */
class Tie {
  readonly #row: Row

  constructor(row: Row) {
    this.#row = row
  }

  static rowOf(origin: unknown): Row | undefined {
    return typeof origin === 'object' && origin !== null && #row in origin ? origin.#row : undefined
  }
}

class TopicOrigin extends Tie {
  constructor(
    row: Row,
    readonly topic: string,
    readonly partition: number,
    readonly offset: number,
  ) {
    super(row)
  }
}

class FileOrigin extends Tie {
  constructor(
    row: Row,
    readonly file: string,
    readonly line: number,
  ) {
    super(row)
  }
}

export const { rowOf } = Tie

export const originOf = (row: Row, { source, place }: RawRecord): Origin =>
  'file' in source
    ? new FileOrigin(row, source.file, place)
    : new TopicOrigin(row, source.topic, source.partition, place)

/** A record on its way through the steps, with what Millrace keeps beside it. */
export class Row {
  readonly record: AnyRecord
  sink: string | undefined = undefined
  /** Set by a sink that names each result's topic. */
  topic: string | undefined = undefined
  schema: Schema | undefined = undefined
  /** The schema is a step’s `outputSchema`, not the input’s. */
  schemaIsDeclared = false
  /** What built-in steps have done to the value since it had its schema. */
  edits: Edits | undefined = undefined
  /** Its place among the rows that entered the innermost route. */
  order = 0
  /** The value holds only the fields in use, and the rest is in the input's bytes. */
  partial = false
  /** A module has had the value, and may have put parts of it in other records too. */
  shared = false
  /** The value as JSON before the current step, when previewing. */
  previewed: string | undefined = undefined
  /** For the step that is running: which call it was given to, and what it was given as. */
  call = 0
  answered = false
  givenKey: unknown = null
  givenValue: unknown = null
  /** `givenValue` without its guard. */
  bareValue: unknown = null
  /** The value that it will have once the call's other results have been looked at. */
  nextValue: unknown = undefined
  /** Set if the pipeline has event time. */
  stamp: Stamp | undefined = undefined
  shipment: Shipment | undefined = undefined

  /** An aggregate has no input, and an origin that says nothing. */
  constructor(
    readonly input: InputRecord | undefined,
    key: unknown,
    value: unknown,
    headers: AnyRecord['headers'],
    timestamp: number,
  ) {
    this.record = {
      key,
      value,
      headers,
      timestamp,
      origin: input ? originOf(this, input.raw) : (new Tie(this) as unknown as Origin),
    }
  }

  get isTombstone(): boolean {
    return this.record.value === null && !this.input?.wasNull
  }

  takeSchema(schema: Schema | undefined, isDeclared: boolean, edits?: Edits): void {
    this.schema = schema
    this.schemaIsDeclared = isDeclared
    this.edits = edits
    if (schema?.typeName !== undefined) this.record.type = schema.typeName
  }

  stampWith(stamp: Stamp | undefined): void {
    this.stamp = stamp
    if (stamp) this.record.time = stamp.time
  }
}

/** Text that sorts rows of the same time: by partition and offset, or by file and line. */
export function orderOf({ stamp, input }: Row): string {
  if (stamp?.order !== undefined || !input) return stamp?.order ?? ''
  const { source, place } = input.raw
  return 'file' in source
    ? `${source.file}\t${sortable(place)}`
    : sortable(source.partition) + sortable(place) + source.topic
}

/** One run of the steps over one batch. */
export interface Pass {
  counts: Map<string, StepCounts>
  preview: PreviewEvent[] | undefined
  madeAggregate: boolean
  /** The task's, with what this batch has added. Only a plan with ticks has one. */
  time: TaskTime
  lateness: Pick<Tally, 'late' | 'graces'>
  /** The setting of the source that the batch has come from, and its path in the pipeline file. */
  tombstones: { policy: 'pass' | 'drop' | 'transform' | undefined; key: string }
  /** Makes the row's input a dead letter; or, for an aggregate, the row itself. */
  reject(row: Row, step: string, reason: string, more?: Pick<Failure, 'code' | 'hint'>): void
  /** Notes what is running, in case it never returns. */
  enter(step: string): void
  /** Notes whose records the code that runs next has, for the order in which it uses tables. */
  actFor(rows: Pick<Row, 'input'>[]): void
  /** Notes that a step has given a record another key. */
  rekeyed(step: string): void
  /** Notes that a path which a step must hide has matched a record. */
  matched(step: string, path: string): void
  warn(message: string): void
}

export interface Step {
  name: string
  schema?: Schema
  /** Of a step that groups. */
  half?: 'sending' | 'receiving'
  combiner?: Combiner
  schedule?: Schedule
  /** The fields that it uses, or why they cannot be told. */
  uses: { path: readonly string[]; read: boolean }[] | string
  /** It treats each record alone, and so gains nothing from a large batch. */
  isPerRecord?: boolean
  /** Called before each job, outside the batch’s time limit. */
  prepare?(): Promise<void>
  /** Adds to the counts all but `in` and `out`. */
  run(rows: Row[], pass: Pass, counts: StepCounts): Row[] | Promise<Row[]>
}

/** Fails a whole attempt. `culprit` is the input at fault, where that is known. */
export class StepFailure {
  constructor(
    readonly step: string,
    readonly code: FailureCode,
    readonly cause: unknown,
    readonly culprit?: InputRecord,
  ) {}
}
