/** Errors are named for what Millrace does about them. Any other error is a bug, and ends the run with exit 1. */

import { printable } from './text/printable.js'

/** Something that the user must change. `where` is `file:line:column  key.path`, when a file is to blame. */
export interface Problem {
  where?: string
  message: string
  /** Further lines of explanation. The message itself is always one line, even if a file's name holds a line break. */
  details?: string[]
}

export const formatProblem = ({ where, message, details = [] }: Problem): string =>
  [where ? `${where}: ${message}` : message, ...details].map(printable).join('\n')

/** Trying again cannot help until the user changes something. Exit 2. */
export class Invalid extends Error {
  readonly problems: Problem[]

  constructor(problems: Problem[] | string) {
    const list = typeof problems === 'string' ? [{ message: problems }] : problems
    super(list.map(formatProblem).join('\n'))
    this.problems = list
  }
}

/** The run cannot go on, and the message says why. Exit 1. */
export class Fatal extends Error {}

/** The local store's files are gone, so no new worker can open the store. */
export class StoreLost extends Fatal {}

const LONGEST_RETRY_AFTER_MS = 3_600_000

/** The wait that an HTTP `Retry-After` header asks for, or 0. */
export function retryAfterMs(header: string | null | undefined): number {
  const ms = /^\d+$/.test(header ?? '') ? Number(header) * 1000 : Date.parse(header ?? '') - Date.now()
  return ms > 0 ? Math.min(ms, LONGEST_RETRY_AFTER_MS) : 0
}

/** Something we depend on is unavailable: keep the offsets, back off and retry. The message is safe to log. */
export class Outage extends Error {
  readonly retryable = true
  /** The least time to wait before a retry. */
  readonly retryAfterMs: number | undefined

  constructor(message: string, retryAfterMs?: number) {
    super(message)
    this.retryAfterMs =
      typeof retryAfterMs === 'number' && retryAfterMs > 0 ? Math.min(retryAfterMs, LONGEST_RETRY_AFTER_MS) : undefined
  }
}

/** A long-running service waits for a full disk as for any outage. A bounded run ends, since nobody would notice it hang. */
export class DiskFull extends Outage {}

/** One record is at fault. The message may quote it; `hint` never does, and so may be logged. */
export class BadData extends Error {
  constructor(
    message: string,
    readonly hint?: string,
  ) {
    super(message)
  }
}

/** A result or table value is over its topic's size limit. */
export class TooLarge extends BadData {}

/** Never throws, whatever user code threw. */
export function messageOf(error: unknown): string {
  try {
    const message = (error as { message?: unknown } | null)?.message
    if (typeof message === 'string' && message !== '') return message
    return typeof error === 'object' && !(error instanceof Error) ? JSON.stringify(error) : String(error)
  } catch {
    return 'an error that cannot be shown as text'
  }
}

export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null)?.code
  return typeof code === 'string' ? code : undefined
}

const PATH_FAULTS: Record<string, string> = {
  ENOENT: 'there is no such file',
  EISDIR: 'it is a directory',
  ENOTDIR: 'a file stands where a directory should',
  EACCES: 'this user has no permission',
}

/** A file system error, in plain words if it is one of the usual mistakes. */
export const pathFault = (error: unknown): string =>
  PATH_FAULTS[codeOf(error) ?? ''] ?? codeOf(error) ?? messageOf(error)

/** The error classes that survive crossing threads. A subclass comes before the class that it extends. */
const KINDS = { DiskFull, Outage, StoreLost, Fatal }

/** An error as it crosses threads. */
export type ErrorData = { problems: Problem[] } | { message: string; kind: keyof typeof KINDS; code?: string }

export function toErrorData(error: unknown): ErrorData {
  if (error instanceof Invalid) return { problems: error.problems }
  const kind = (Object.keys(KINDS) as (keyof typeof KINDS)[]).find(name => error instanceof KINDS[name]) ?? 'Fatal'
  return { message: messageOf(error), kind, code: codeOf(error) }
}

export const fromErrorData = (data: ErrorData): Error =>
  'problems' in data
    ? new Invalid(data.problems)
    : Object.assign(new KINDS[data.kind](data.message), { code: data.code })

/** Runs every check, and fails with all their problems at once. */
export async function checkAll(checks: Promise<unknown>[]): Promise<void> {
  const failures = (await Promise.allSettled(checks)).flatMap(result =>
    result.status === 'rejected' ? [result.reason as unknown] : [],
  )
  const problems = failures.flatMap(failure => (failure instanceof Invalid ? failure.problems : []))
  if (problems.length > 0) throw new Invalid([...new Map(problems.map(each => [formatProblem(each), each])).values()])
  if (failures.length > 0) throw failures[0]
}

/** Calls `make` on the items one at a time, and goes on past failures so as to report them all. */
export async function checkInTurn<From, To>(items: From[], make: (item: From) => Promise<To>): Promise<To[]> {
  const making: Promise<To>[] = []
  for (const item of items) await Promise.allSettled(making.slice(making.push(make(item)) - 1))
  await checkAll(making)
  return Promise.all(making)
}

const MAX_CAUSES = 8
/** Where libraries keep the error that they wrap, other than in `cause`: MongoDB, Sequelize, TypeORM, Objection, ioredis and older ones. */
const CAUSE_KEYS = ['errorResponse', 'parent', 'driverError', 'nativeError', 'lastNodeError', 'originalError']

/** Yields the error, and then its causes and any aggregated errors, depth first. */
export function* causesOf(error: unknown, depth = 0): Generator<unknown> {
  if (error === undefined || error === null || depth > MAX_CAUSES) return
  yield error
  const fields = error as Record<string, unknown>
  const inner = new Set([...CAUSE_KEYS.map(key => fields[key]).filter(each => each instanceof Error), fields.cause])
  if (Array.isArray(fields.errors)) for (const each of fields.errors) inner.add(each)
  for (const each of inner) yield* causesOf(each, depth + 1)
}
