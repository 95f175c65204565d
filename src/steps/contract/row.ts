import type { Origin, StreamRecord } from '../../api/types.js'
import type { Parts } from '../../formats/json/key-paths.js'
import type { FieldRanges } from '../../formats/json/projection.js'
import type { Schema } from '../../formats/schema.js'
import { deepCopy } from '../../formats/types/deep-copy.js'
import type { Edits } from '../../formats/types/edit-history.js'
import type { Element } from '../../formats/xml/names.js'
import type { Repartitioned } from '../../model/content.js'
import type { Failure, FailureCode, PreviewEvent, StepCounts, Tally } from '../../model/piece.js'
import type { RawRecord } from '../../model/raw-record.js'
import { type Stamp, sortable, type TaskTime } from '../../model/time.js'
import type { Schedule } from './schedule.js'

export type AnyRecord = StreamRecord<unknown, unknown>

/** One input record, for the length of one attempt. */
export interface InputRecord {
  raw: RawRecord
  /** The record's place in the batch. */
  index: number
  /** Once this is set, the record is a dead letter and has no other effect. */
  failure: Failure | undefined
  /** Set if only the fields in use were read. */
  fieldRanges: FieldRanges | undefined
  /** Set if a result can be written by copying what it has in common with the input. */
  original: Parts | undefined
  /** The value was the JSON text `null`, which is not a tombstone. */
  wasNull: boolean
  keySchema: Schema | undefined
  /** Set if the value was an XML element with only text. */
  element?: Element
  /** After a repartition: the task's watermark when the record arrived. */
  taskWatermark?: number
}

/** What the sender of a grouping step has made of a row. */
export interface Outgoing {
  /** The row is sent `whole`; or only its `partial` is sent, `combined` with those of other rows; or it is a `tombstone`. */
  form: 'whole' | 'combined' | 'tombstone'
  group: string | null
  /** JSON data for the step's receiver. */
  partial: unknown
}

export interface Combiner {
  /** Never throws. */
  add(row: Row): void
  /** All that has been added since the last call, as lists that each start with their group. */
  drain(): [group: string | null, ...unknown[]][]
}

/** An origin knows its row, out of sight, so that any copy of a record leads back to it. */
class RowReference {
  readonly #row: Row

  constructor(row: Row) {
    this.#row = row
  }

  static rowOf(origin: unknown): Row | undefined {
    return typeof origin === 'object' && origin !== null && #row in origin ? origin.#row : undefined
  }
}

class TopicOrigin extends RowReference {
  constructor(
    row: Row,
    readonly topic: string,
    readonly partition: number,
    readonly offset: number,
  ) {
    super(row)
  }
}

class FileOrigin extends RowReference {
  constructor(
    row: Row,
    readonly file: string,
    readonly line: number,
  ) {
    super(row)
  }
}

export const { rowOf } = RowReference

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
  /** What built-in steps have done to the value since the value had its schema. */
  edits: Edits | undefined = undefined
  /** The row's place among the rows that entered the innermost route. */
  order = 0
  /** The value holds only the fields in use, and the rest is in the input's bytes. */
  partial = false
  /** A module has had the value, and may have put parts of that value in other records too. */
  shared = false
  /** The value as JSON before the current step, when previewing. */
  previewed: string | undefined = undefined
  /** For the step that is running: the call that was given the row, and the key and value that the call was given. */
  call = 0
  answered = false
  givenKey: unknown = null
  givenValue: unknown = null
  /** `givenValue` without its guard. */
  bareValue: unknown = null
  /** The value that the row will have once the call's other results have been looked at. */
  nextValue: unknown = undefined
  /** Set if the pipeline has event time. */
  stamp: Stamp | undefined = undefined
  outgoing: Outgoing | undefined = undefined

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
      origin: input ? originOf(this, input.raw) : (new RowReference(this) as unknown as Origin),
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

  /** A copy for another branch, which shares nothing that a step could change. */
  copy(): Row {
    const { key, value, headers, timestamp } = this.record
    const copy = new Row(this.input, deepCopy(key), deepCopy(value), deepCopy(headers), timestamp)
    copy.takeSchema(this.schema, this.schemaIsDeclared, this.edits)
    copy.stampWith(this.stamp)
    copy.sink = this.sink
    copy.partial = this.partial
    copy.previewed = this.previewed
    return copy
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

/** For the rows that reach the receiver of a grouping step. */
export const repartitionedOf = ({ input }: Row): Repartitioned => input?.raw.content as Repartitioned

/** The settings of a source that follow its records through every stage. */
export interface SourceRules {
  name: string
  /** The path of the source in the pipeline file, such as `sources.payments`. */
  key: string
  tombstones: 'pass' | 'drop' | 'transform' | undefined
  graceMs: number
  dropsLate: boolean
}

/** A row that is a dead letter for one step, or for one side of a join, while its input goes on in other branches. */
export interface SetAside {
  row: Row
  side: number
  failure: Failure
}

/** One run of the steps over one batch. */
export interface Pass {
  counts: Map<string, StepCounts>
  preview: PreviewEvent[] | undefined
  madeAggregate: boolean
  /** The name of the stage that is running. */
  stage: string
  /** The task's time, with what this batch has added. Only a plan with ticks has one. */
  time: TaskTime
  lateness: Pick<Tally, 'late' | 'graces'>
  sourceOf(row: Row): SourceRules
  /** Makes the row's input a dead letter; or, for an aggregate, the row itself. */
  reject(row: Row, step: string, reason: string): void
  /** For a row that is late for a step, or has no key for it. If the stage has other branches, they keep the row's input. */
  setAside(setAside: SetAside): void
  /** Notes which step is running, in case the step never returns. */
  enter(step: string): void
  /** Notes which records the code that runs next has, for the order in which that code uses tables. */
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
  /** Set for the two parts of a step that groups. */
  role?: 'sender' | 'receiver'
  combiner?: Combiner
  schedule?: Schedule
  /** The fields that the step uses, or why they cannot be told. */
  uses: { path: readonly string[]; read: boolean }[] | string
  /** The step treats each record alone, and so gains nothing from a large batch. */
  isPerRecord?: boolean
  /** Called before each job, outside the batch’s time limit. */
  prepare?(): Promise<void>
  /** Adds to all the counts but `in` and `out`. */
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
