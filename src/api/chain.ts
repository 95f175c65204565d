import { isUtf8 } from 'node:buffer'
import { Rejection } from './reject.js'
import type { Context, Outcome, StreamRecord } from './types.js'

type AnyRecord = StreamRecord<unknown, unknown>
type Errors = NonNullable<Outcome['errors']>
type Operator = ((records: AnyRecord[], context: Context, errors: Errors) => Promise<AnyRecord[]>) & {
  usesBatch?: boolean
}

/** What a chain calls for each record. */
export type Each<Value, Result> = (value: Value, record: StreamRecord<Value>, context: Context) => Result

/** A reusable part of a chain, for `transform`. */
export type Part<From, To> = <In>(chain: Chain<In, From>) => Chain<In, To>

/** The context's key for a function that tells which records the next call is for, so that table use can be ordered. */
export const ACT_FOR = Symbol('act for')
export type ActFor = (records: AnyRecord[]) => void

/** The context's key for a function that runs a call within its record's tracing span. Set only while tracing. */
export const WITHIN = Symbol('within')
export type Within = <T>(record: AnyRecord, work: () => T) => T

function traced<Value, Answer>(each: Each<Value, Answer>, context: Context): Each<Value, Answer> {
  const within = (context as { [WITHIN]?: Within } | undefined)?.[WITHIN]
  return within ? (value, record, own) => within(record, () => each(value, record, own)) : each
}

/** The key of a flag on a chain or a transformer, which says that each record is treated on its own. */
export const PER_RECORD = Symbol('per record')

const isThenable = <T>(value: T | PromiseLike<T>): value is PromiseLike<T> =>
  typeof (value as PromiseLike<T> | undefined)?.then === 'function'

const bigintAsText = (_name: string, field: unknown): unknown => (typeof field === 'bigint' ? String(field) : field)

function identityOf(key: unknown): unknown {
  if (Buffer.isBuffer(key)) return key.toString('latin1')
  return typeof key === 'object' ? JSON.stringify(key, bigintAsText) : key
}

/** The records' indexes, in groups that must each run in order. */
function groupsByKey(records: AnyRecord[]): number[][] {
  const groups = new Map<unknown, number[]>()
  for (const [index, { key }] of records.entries()) {
    const identity = key === null ? Symbol() : identityOf(key)
    const group = groups.get(identity)
    if (group) group.push(index)
    else groups.set(identity, [index])
  }
  return [...groups.values()]
}

/** Concurrent calls take turns at the tables, so each call announces its record again before every use of a table. */
function actingFor(context: Context, announce: () => void): Context {
  const table = (name: string): object =>
    new Proxy(context.table(name), {
      get(target, method) {
        announce()
        return Reflect.get(target, method)
      },
    })
  return Object.create(context, { table: { value: table } })
}

/** Turns one call's answer into records, and adds them to `results`. */
type Expand<Answer> = (answer: Answer, record: AnyRecord, results: AnyRecord[]) => unknown

const actForIn = (context: Context): ActFor | undefined => (context as { [ACT_FOR]?: ActFor } | undefined)?.[ACT_FOR]

function noteRejection(error: unknown, record: AnyRecord, errors: Errors): void {
  if (!(error instanceof Rejection)) throw error
  errors.push({ record, reason: error.reason })
}

function inTurn<Value, Answer>(each: Each<Value, Answer | Promise<Answer>>, expand: Expand<Answer>): Operator {
  return async (records, context, errors) => {
    const results: AnyRecord[] = []
    const call = traced(each, context)
    const actFor = actForIn(context)
    for (let index = 0; index < records.length; index++) {
      const record = records[index]
      actFor?.([record])
      try {
        const answer = call(record.value as Value, record as StreamRecord<Value>, context)
        expand((isThenable(answer) ? await answer : answer) as Answer, record, results)
      } catch (error) {
        noteRejection(error, record, errors)
      }
    }
    return results
  }
}

/** Calls `each` on every record, and makes records of what it answers with `expand`, in input order. */
function operator<Value, Answer>(
  each: Each<Value, Answer | Promise<Answer>>,
  expand: Expand<Answer>,
  concurrency = 1,
): Operator {
  if (!(concurrency >= 1)) throw new RangeError('concurrency must be at least 1')
  if (concurrency === 1) return inTurn(each, expand)
  const overlapping: Operator = async (records, context, errors) => {
    const expanded: AnyRecord[][] = records.map(() => [])
    const groups = groupsByKey(records)
    const waiting = groups.values()
    const call = traced(each, context)
    const thrown: unknown[] = []
    const actFor = actForIn(context)
    const work = async (): Promise<void> => {
      for (const group of waiting) {
        for (const index of group) {
          if (thrown.length > 0) return
          const record = records[index]
          actFor?.([record])
          const own = actFor ? actingFor(context, () => actFor([record])) : context
          try {
            const answer = call(record.value as Value, record as StreamRecord<Value>, own)
            expand((isThenable(answer) ? await answer : answer) as Answer, record, expanded[index])
          } catch (error) {
            if (error instanceof Rejection) errors.push({ record, reason: error.reason })
            else thrown.push(error)
          }
        }
      }
    }
    // Calls in flight finish before an error is passed on, so that none of them overlaps the next attempt.
    await Promise.all(Array.from({ length: Math.min(concurrency, groups.length) }, work))
    if (thrown.length > 0) throw thrown[0]
    return expanded.flat()
  }
  return Object.assign(overlapping, { usesBatch: true })
}

/** A transformer made of small typed functions. Each method gives a new chain. Any function may be async. */
export class Chain<In, Out> {
  /** Never set. This field makes TypeScript compare the input types of chains. */
  declare protected readonly input: (value: In) => void

  constructor(private readonly operators: Operator[]) {}

  get [PER_RECORD](): boolean {
    return !this.operators.some(each => each.usesBatch)
  }

  /** Replaces each value. Up to `concurrency` calls run at once, but never two for the same key. */
  map<Next>(each: Each<Out, Next | Promise<Next>>, options: { concurrency?: number } = {}): Chain<In, Next> {
    return this.with(
      operator(each, (value, record, results) => results.push({ ...record, value }), options.concurrency),
    )
  }

  /** Drops the records for which the test fails. */
  filter<Kept extends Out>(
    test: (value: Out, record: StreamRecord<Out>, context: Context) => value is Kept,
  ): Chain<In, Kept>
  filter(test: Each<Out, unknown>): Chain<In, Out>
  filter(test: Each<Out, unknown>): Chain<In, Out> {
    let isSuspect = true
    const keeping = operator(test, (keep, record, results) => {
      isSuspect &&= keep === undefined
      if (keep) results.push(record)
    })
    return this.with(async (records, context, errors) => {
      const errorsBefore = errors.length
      const kept = await keeping(records, context, errors)
      if (isSuspect && records.length > errors.length - errorsBefore) {
        isSuspect = false
        context?.logger?.warn('a filter returned nothing for a whole batch, which is dropped. Does it lack a "return"?')
      }
      return kept
    })
  }

  /** Replaces each value with any number of values, which keep its key and headers. */
  flatMap<Next>(each: Each<Out, readonly Next[] | Promise<readonly Next[]>>): Chain<In, Next> {
    return this.with(
      operator(each, (values, record, results) => values.map(value => results.push({ ...record, value }))),
    )
  }

  /** Ends a chain that writes its values itself, and gives no results. `concurrency` is as for `map`. */
  forEach(each: Each<Out, unknown>, options: { concurrency?: number } = {}): Chain<In, never> {
    return this.with(operator(each, () => {}, options.concurrency))
  }

  /** Gives each record a new key. */
  keyBy(each: Each<Out, string | Buffer | null>): Chain<In, Out> {
    return this.with(operator(each, (key, record, results) => results.push({ ...record, key })))
  }

  /**
   * Folds the values that share a key into one, within each batch. The results are partial, since batch boundaries are
   * arbitrary: running totals belong in a table.
   */
  reduceByKey(
    keyOf: (value: Out, record: StreamRecord<Out>) => string | number,
    reduce: (total: Out, value: Out) => Out,
  ): Chain<In, Out> {
    const folding: Operator = async (records, context, errors) => {
      const totals = new Map<unknown, AnyRecord>()
      const fold: Each<Out, void> = (value, record) => {
        const given: unknown = keyOf(value, record)
        // A binary key stays bytes, since two different keys could become the same text.
        const key = Buffer.isBuffer(given) && !isUtf8(given) ? given : String(given)
        const identity = typeof key === 'string' ? key : BigInt(`0x1${key.toString('hex')}`)
        const total = totals.get(identity)
        const folded = total ? reduce(total.value as Out, value) : value
        totals.set(identity, { key, value: folded, headers: [], timestamp: record.timestamp } as unknown as AnyRecord)
      }
      await operator(fold, () => {})(records, context, errors)
      return [...totals.values()]
    }
    return this.with(Object.assign(folding, { usesBatch: true }))
  }

  /** Adds a reusable part. */
  transform<Next>(part: (chain: Chain<In, Out>) => Chain<In, Next>): Chain<In, Next> {
    return part(this)
  }

  /** Runs the chain over a batch, as a transformer's `transform` does. */
  async run(records: StreamRecord<In>[], context: Context): Promise<Outcome<Out>> {
    const errors: Errors = []
    let results: AnyRecord[] = records
    for (const next of this.operators) results = await next(results, context, errors)
    return { results: results as StreamRecord<Out>[], errors }
  }

  private with<Next>(next: Operator): Chain<In, Next> {
    return new Chain([...this.operators, next])
  }
}

/** Starts a chain over values of a type. A module's default export may be a chain. */
export const chain = <In = unknown>(): Chain<In, In> => new Chain([])
