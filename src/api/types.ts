/** Where a record came from: a topic, partition and offset; or a file and a line, counted from 1. */
export type Origin =
  | { readonly topic: string; readonly partition: number; readonly offset: number }
  | { readonly file: string; readonly line: number }

export interface Header {
  key: string
  value: Buffer | null
}

export interface StreamRecord<Value = unknown, Key = Buffer> {
  /** Bytes, unless `source.keyFormat` is set. */
  key: Key | null
  value: Value
  /** In order. Keys may repeat. */
  headers: Header[]
  /** Milliseconds since the epoch. */
  timestamp: number
  /** The record's event time, in milliseconds, if the pipeline has `source.time` or a step that needs it. Changing it has no effect. */
  time?: number
  /** The full name of its schema's type: an Avro record, a Protobuf message, or a JSON Schema's title. Changing it has no effect. */
  type?: string
  /** Ties a result to its input, so keep it when you copy a record. An earlier step's aggregate has an empty origin. */
  origin: Origin
}

/**
 * An input changed in place, a copy such as `{ ...record, value }`, or a new `{ key?, value }`. What it leaves out is
 * taken from the input that its `origin` names. With no origin it is an aggregate of the batch.
 */
export interface OutputRecord<Value = unknown> {
  /** Bytes or a string; or, with a `keyFormat`, whatever that encodes. */
  key?: unknown
  /** Null is a tombstone. */
  value: Value | null
  headers?: { key: string; value: Buffer | string | null }[]
  timestamp?: number
  origin?: Origin
  /** One of the pipeline's `sinks`. */
  sink?: string
}

/** An input that is in neither list is dropped, and counted. */
export interface Outcome<Out = unknown> {
  results: OutputRecord<Out>[]
  /** Each becomes a dead letter with the code `rejected`, and none of its results is written. */
  errors?: { record: StreamRecord<unknown, unknown>; reason: string }[]
}

export interface Totals {
  in: number
  out: number
  deadLetters: number
  skipped: number
}

export interface Summary {
  outcome: 'finished' | 'stopped' | 'braked' | 'failed'
  totals: Totals
}

/** Each worker has its own instance. */
export interface Transformer<In = unknown, Out = In, Params = unknown> {
  /**
   * JSON Pointers to every field that `transform` reads or writes, which lets Millrace leave the others unparsed.
   * It is read after `init`. Touching any other field, or listing or spreading the value, is then an error.
   */
  fields?: readonly string[]
  /** Throwing here ends the run with exit 2, before anything is read. */
  init?(params: Params, context: Context): void | Promise<void>
  /**
   * May see a record more than once. If it throws, the batch is halved until the record at fault is alone. An error with
   * `retryable: true`, or a network error, is an outage instead: the batch is tried again later.
   */
  transform(records: StreamRecord<In>[], context: Context): Outcome<Out> | Promise<Outcome<Out>>
  /** For a step with `timers`: called with the timers that are due, which all have the same `at`. It may use tables and set timers. */
  onTimer?(timers: Timer[], context: Context): Outcome<Out> | Promise<Outcome<Out>>
  destroy?(): void | Promise<void>
  /** Called once per replica, after its last commit and before `destroy`. */
  finish?(summary: Summary): void | Promise<void>
}

/** Adds up a window's records in a way of your own: the default export of the module that `window.reducer` names. */
export interface Reducer<Value = unknown, Total = unknown, Result = Total> {
  /** The total of no records. A total is stored as JSON, and may hold bigints, Decimals, dates and bytes, but no class with methods. */
  initial(): Total
  /** Records come in no fixed order, so the total should not depend on their order. */
  add(total: Total, value: Value): Total
  /** Joins the totals of two sessions. */
  merge(a: Total, b: Total): Total
  /** The result's `value`. Default: the total. */
  result?(total: Total): Result
}

/** A format of your own: the default export of the module that `format` names. */
export interface Format<Value = unknown> {
  decode(bytes: Buffer): Value
  encode?(value: Value): Uint8Array | string
}

/** Takes a message, or fields and then a message, as pino does. */
export type Logger = Record<'debug' | 'info' | 'warn' | 'error', (first: object | string, message?: string) => void>

export interface Dataset<Value = unknown> {
  /** A key may also be a Buffer, or an object if the dataset's `keyFormat` gives objects. */
  get(key: string | number | bigint | object): Value | undefined
}

/** This task's partition of a table. Writes commit with the batch, or leave no trace. Values are stored as JSON. */
export interface Table<Value = unknown> {
  get(key: string): Value | undefined
  put(key: string, value: Value): void
  delete(key: string): void
  /** Returns the new number. A missing key counts as 0. Numbers add as the decimals that they print as, so 0.1 and 0.2 give 0.3. */
  increment(key: string, by?: number): number
  /** The entries whose keys start with the prefix, in the order of their UTF-8 bytes. */
  scan(prefix?: string): Iterable<[key: string, value: Value]>
  /** The entries from one key up to, but not including, another, in the same order. Either end may be left open. */
  range(from?: string, to?: string): Iterable<[key: string, value: Value]>
}

export interface Timer {
  /** The key as text. Only a key that was set as bytes which are not UTF-8 comes back as a Buffer. */
  key: string
  /** Milliseconds since the epoch. */
  at: number
}

/** This task's timers for one step. They commit with the batch, or leave no trace. */
export interface Timers {
  /** A key has one timer, so setting the key again moves its timer. */
  set(key: string, atMs: number): void
  clear(key: string): void
}

export interface Service {
  /** Throws a retryable error on an outage. Any other reply is returned, and redirects are not followed. */
  fetch(path: string, init?: RequestInit): Promise<Response>
}

/** Metrics are served under the given names, combined over all workers, and count only work that commits. */
export interface Metrics {
  counter(name: string): { inc(by?: number): void }
  gauge(name: string): { set(value: number): void }
  histogram(name: string): { observe(value: number): void }
}

export interface Context {
  readonly pipeline: { name: string; description?: string }
  readonly logger: Logger
  /** Aborts when the current batch runs out of time, or its work is no longer wanted. */
  readonly signal: AbortSignal
  readonly metrics: Metrics
  /** The schema, as JSON or a `.proto` file's text, that this step's results must fit: its `outputSchema`, or else the default sink's. */
  readonly outputSchema: unknown
  readonly workflow: { name: string; node: string; runId: string } | undefined
  /** Only for a step with `timers: event` or `timers: clock`. */
  readonly timers: Timers
  /** The wall clock, in milliseconds. Unlike `Date.now()`, it moves on when a test case waits. */
  now(): number
  dataset<Value = unknown>(name: string): Dataset<Value>
  table<Value = unknown>(name: string): Table<Value>
  service(name: string): Service
}
