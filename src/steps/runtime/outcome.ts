import { copyAlong } from '../../api/fields.js'
import type { Header, Outcome, OutputRecord } from '../../api/types.js'
import { asBuffer } from '../../common/bytes/buffer-pool.js'
import { BadData } from '../../common/errors.js'
import { suggest } from '../../common/text/suggest.js'
import type { StepCounts } from '../../model/piece.js'
import { type AnyRecord, originOf, type Pass, Row, rowOf } from '../contract/row.js'
import type { Guard } from '../module/guard.js'
import { LAST } from '../route/route.js'

export interface Rules {
  step: string
  sinks: string[]
  /** Keys are bytes, as opposed to whatever a `keyFormat` encodes. */
  byteKeys: boolean
  /** Every sink takes keys as bytes. */
  resultKeysAreBytes: boolean
  /** Whether a change of key deserves a warning. */
  watchKeys: boolean
  /** The step can use a table of the user's. */
  hasState: boolean
  /** The step's calls to services continue their records' traces. */
  traces: boolean
  /** A later step goes by each record's time, which a result must therefore have from one input. */
  needsOrigins: boolean
  /** How to count an input that has no result. A step has `consumed` an input that it keeps for a timer, or writes out by itself. */
  unanswered: 'dropped' | 'consumed'
}

const malformed = (what: string): BadData => new BadData(`the step ${what}`, `the step ${what}`)

function bytesOf(field: unknown, what: string): Buffer | null {
  if (field === null || Buffer.isBuffer(field)) return field
  if (typeof field === 'string') return Buffer.from(field)
  if (field instanceof Uint8Array) return asBuffer(field)
  throw malformed(`gave a ${what} of type ${typeof field}. It must be a Buffer, a string or null.`)
}

function checkedHeaders(headers: unknown): Header[] {
  if (!Array.isArray(headers)) throw malformed('gave headers that are not a list of { key, value }')
  if (
    headers.length === 0 ||
    headers.every(header => typeof header?.key === 'string' && (header.value === null || Buffer.isBuffer(header.value)))
  )
    return headers
  return headers.map(header => {
    if (typeof header?.key !== 'string') throw malformed('gave a header whose key is not a string')
    return { key: header.key, value: bytesOf(header.value, 'header value') }
  })
}

function checkedOutcome(outcome: unknown): Required<Outcome> {
  const { results, errors = [] } = (outcome ?? {}) as Partial<Outcome>
  if (Array.isArray(results) && Array.isArray(errors)) return { results, errors }
  const other = Array.isArray(outcome) ? 'a list' : 'something else'
  throw malformed(
    `must return { results: [...] }, with errors: [...] if any, but returned ${outcome === undefined ? 'nothing' : other}`,
  )
}

function checkSink(sink: string | undefined, sinks: string[]): void {
  if (sink !== undefined && !sinks.includes(sink))
    throw new BadData(`no sink named "${sink}". ${suggest(String(sink), sinks)}`, 'a result names an unknown sink')
}

const sameKey = (a: unknown, b: unknown): boolean =>
  a === b || (Buffer.isBuffer(a) && Buffer.isBuffer(b) && a.equals(b))

let calls = 0

/** One call of a module or query: hands over the records, checks the outcome, and finds each result's input. */
export class Call {
  readonly records: AnyRecord[]
  private readonly id = ++calls
  private byPlace: Map<unknown, Row | undefined> | undefined
  private aggregated = false

  constructor(
    private readonly rows: Row[],
    private readonly rules: Rules,
    private readonly pass: Pass,
    guard?: Guard,
  ) {
    this.records = rows.map(row => {
      const { record } = row
      row.call = this.id
      row.answered = false
      row.givenKey = record.key
      // A module that declares its fields changes only those, so a value that may be shared is copied just there.
      if (guard && row.shared) for (const path of guard.paths) record.value = copyAlong(record.value, path)
      row.bareValue = record.value
      row.givenValue = record.value = guard ? guard.wrap(record.value) : record.value
      return record
    })
  }

  settle(outcome: unknown, counts: StepCounts): Row[] {
    const { results, errors } = checkedOutcome(outcome)
    const rows: Row[] = []
    for (const result of results) rows.push(this.accept(result))
    for (const error of errors) this.reject(error, counts)
    for (const row of this.rows) {
      if (!row.answered) counts[this.aggregated ? 'merged' : this.rules.unanswered]++
      if (row.nextValue !== undefined) row.record.value = row.nextValue
      row.nextValue = undefined
    }
    return rows
  }

  private reject(error: Required<Outcome>['errors'][number], counts: StepCounts): void {
    if (typeof error?.record !== 'object' || error.record === null || typeof error.reason !== 'string')
      throw malformed('gave an error that is not { record, reason }')
    const row = this.find(error.record) ?? this.derive(error.record, undefined)
    if (row.input?.failure) return
    row.answered = true
    this.pass.reject(row, this.rules.step, error.reason)
    counts.rejected++
  }

  /** The row that a result or a rejected record came from, or undefined for a new aggregate. */
  private find(record: OutputRecord): Row | undefined {
    const { origin } = record
    let row = rowOf(origin)
    if (!row && Object.keys(origin ?? {}).length === 0) return undefined
    row ??= this.index().get(placeKey(origin as object))
    if (row?.call !== this.id)
      throw malformed('gave a record whose origin is not one of this batch’s. Pass on the origin that it was given.')
    return row
  }

  /** Finds a row whose origin was cloned by the place that the origin names, if no other input has that place. */
  private index(): Map<unknown, Row | undefined> {
    if (this.byPlace) return this.byPlace
    const index = new Map<unknown, Row | undefined>()
    for (const row of this.rows) {
      const key = placeKey(row.input ? originOf(row, row.input.raw) : {})
      index.set(key, index.has(key) && index.get(key)?.input !== row.input ? undefined : row)
    }
    this.byPlace = index
    return index
  }

  private accept(result: OutputRecord): Row {
    if (typeof result !== 'object' || result === null) throw malformed('gave a result that is not a record')
    if (result.value === undefined)
      throw malformed(
        'gave a result with no value. A result is { ...record, value }, and a chain’s map must return the value.',
      )
    const from = this.find(result)
    const { key, headers, timestamp } = result
    // A result that differs from its input only in its value takes over the input's row.
    const isSimple =
      from !== undefined &&
      !from.answered &&
      key === from.givenKey &&
      key === from.record.key &&
      headers === from.record.headers &&
      timestamp === from.record.timestamp &&
      result.sink === undefined &&
      (from.record as OutputRecord).sink === undefined &&
      (!from.partial || result.value === from.givenValue)
    if (!isSimple || !Number.isFinite(timestamp) || checkedHeaders(headers) !== headers)
      return this.derive(result, from)
    from.answered = from.shared = true
    from.nextValue = result.value === from.givenValue ? from.bareValue : result.value
    return from
  }

  /** For a result with no origin. Throwing halves the batch. */
  private soleInput(): Row['input'] {
    const [{ input }] = this.rows
    if (!this.rules.needsOrigins || !input) return undefined
    if (this.rows.some(row => row.input !== input)) throw malformed('gave a result with no origin')
    this.pass.warn(
      `the step "${this.rules.step}" gives results with no origin, so it must run one record at a time to give them an event time, which is slow. To keep the origin, return { ...record, value }, or select _record in SQL.`,
    )
    return input
  }

  private derive(result: OutputRecord, from: Row | undefined): Row {
    const { sinks, byteKeys } = this.rules
    const base = from?.record
    const {
      sink = from?.sink,
      timestamp = (base ?? this.records[this.records.length - 1]).timestamp,
      headers = base?.headers ?? [],
    } = result
    const given = result.key === undefined ? (from?.givenKey ?? null) : result.key
    const key = byteKeys ? bytesOf(given, 'key') : given
    checkSink(sink, sinks)
    if (!Number.isFinite(timestamp)) throw malformed('gave a timestamp that is not a number of milliseconds')
    const kept = from !== undefined && (result.value === from.givenValue || result.value === from.bareValue)
    const row = new Row(
      from ? from.input : this.soleInput(),
      key,
      kept ? from.bareValue : result.value,
      [...checkedHeaders(headers)],
      timestamp,
    )
    row.stampWith((from ?? this.rows[this.rows.length - 1]).stamp)
    row.sink = sink
    row.shared = true
    row.order = LAST
    if (from) {
      from.answered = true
      row.partial = kept && from.partial
      row.takeSchema(from.schema, from.schemaIsDeclared, from.edits)
      row.previewed = from.previewed
      row.order = from.order
    } else this.pass.madeAggregate = this.aggregated = true
    this.reviewKey(key, from)
    return row
  }

  private reviewKey(key: unknown, from: Row | undefined): void {
    const { step, watchKeys } = this.rules
    const before = (from ?? this.rows[0]).givenKey
    if (this.rules.hasState && !sameKey(key, before)) this.pass.rekeyed(step)
    if (before !== null && key === null)
      this.pass.warn(
        `the step "${step}" gives results with no key for inputs that have one, so they lose their partition. To keep it, copy the record: { ...record, value }.`,
      )
    else if (watchKeys && from && !sameKey(key, before))
      this.pass.warn(
        `the step "${step}" changes keys, but tombstones skip the steps and keep their old keys. Set source.tombstones to pass, drop or transform.`,
      )
  }
}

const placeKey = (origin: object): string => JSON.stringify(Object.entries(origin).sort())
