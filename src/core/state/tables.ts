import { isUtf8 } from 'node:buffer'
import { Decimal } from '../../api/decimal.js'
import type { Table } from '../../api/types.js'
import { MAX_TABLE_KEY_BYTES } from '../../common/limits.js'
import type { TableWrite } from '../../common/piece.js'
import { parseJson } from '../../formats/json/parse.js'
import { stringifyJson } from '../../formats/json/stringify.js'
import { Conflicts } from './conflicts.js'
import { compareKeys, noKeys, Overlay } from './overlay.js'
import { tableSpace } from './spaces.js'
import type { Store } from './store.js'

/** What a worker must know of a task's state to run a job on it. Pieces that write are numbered from 1. */
export interface StateView {
  /** Changes whenever uncommitted work has been discarded. */
  session: number
  copy: number
  /** The store holds the writes of every piece up to this one. */
  stored: number
  /** For a worker that is new to the task: the writes of each piece after that. */
  unstored?: TableWrite[][]
}

/** Changes by key, for each table. Null deletes. */
type Changes = Map<string, string | null>[]

function checkedKey(key: unknown): string {
  if (typeof key !== 'string' && typeof key !== 'number' && typeof key !== 'bigint' && !Buffer.isBuffer(key)) {
    throw new TypeError(`a table’s key must be a string, not ${key === null ? 'null' : typeof key}`)
  }
  const text = String(key).toWellFormed()
  if (text.length * 3 > MAX_TABLE_KEY_BYTES && Buffer.byteLength(text) > MAX_TABLE_KEY_BYTES) {
    throw new RangeError(`a table’s key may have up to ${MAX_TABLE_KEY_BYTES} bytes`)
  }
  return text
}

/**
 * A worker's view of the tables. A read looks at the attempt's writes, then the unfinished piece's, then those of pieces
 * on their way to a commit, then the store. Only the store outlives a failure, and it holds only what has committed.
 */
export class Tables {
  /** Of the running attempt. */
  conflicts = new Conflicts()
  /** Whether the running attempt has read something that it wrote itself. */
  readOwnWrites = false
  /** Whether the running attempt has used a table since this was last cleared. */
  used = false
  private readonly overlays = new Map<number, Overlay>()
  private session = 0
  private partition: { copy: number; overlay: Overlay } | undefined
  private attempt: Changes | undefined
  private piece: Changes

  constructor(
    private readonly store: Store,
    readonly names: string[],
  ) {
    this.piece = this.noChanges()
  }

  beginJob({ session, copy, stored, unstored }: StateView): void {
    if (session !== this.session) this.overlays.clear()
    this.session = session
    const overlay = (!unstored && this.overlays.get(copy)) || new Overlay(this.names, stored)
    for (const writes of unstored ?? []) overlay.add(writes)
    overlay.forgetUpTo(stored)
    this.overlays.set(copy, overlay)
    this.partition = { copy, overlay }
    this.piece = this.noChanges()
  }

  beginAttempt(): void {
    this.endAttempt(false)
    this.attempt = this.noChanges()
    this.conflicts = new Conflicts()
    this.readOwnWrites = false
  }

  get hasWritten(): boolean {
    return this.attempt?.some(changes => changes.size > 0) ?? false
  }

  attemptWrites(): TableWrite[] {
    return this.list(this.attempt ?? [])
  }

  endAttempt(keep: boolean): void {
    const { attempt = [] } = this
    this.attempt = undefined
    for (const [table, changes] of attempt.entries()) {
      if (keep) for (const [key, value] of changes) this.piece[table].set(key, value)
      else if (this.partition?.overlay.sorted[table]) for (const key of changes.keys()) this.index(table, key)
    }
  }

  /** The last write to each key since the piece before. */
  finishPiece(): TableWrite[] {
    const writes = this.list(this.piece)
    if (writes.length > 0) this.partition?.overlay.add(writes)
    this.piece = this.noChanges()
    return writes
  }

  table(name: string, warn: (message: string) => void): Table {
    const table = this.names.indexOf(name)
    let isWarned = false
    const textOf = (key: unknown): string => {
      if (!isWarned && Buffer.isBuffer(key) && !isUtf8(key)) {
        isWarned = true
        warn('a key is not UTF-8, so it may share its entry with another. For a new table, use key.toString("hex").')
      }
      return checkedKey(key)
    }
    const get = (key: string): unknown => {
      const text = this.read(table, textOf(key))
      return text === undefined || text === null ? undefined : parseJson(text)
    }
    const write = (key: string, value: string | null): void => this.write(table, textOf(key), value)
    return {
      get,
      put: (key, value) => write(key, stringifyJson(value)),
      delete: key => write(key, null),
      increment(key, by = 1) {
        const before = get(key) ?? 0
        if (typeof before !== 'number')
          throw new TypeError(
            `cannot increment a value of type ${before instanceof Decimal ? 'Decimal' : typeof before}`,
          )
        if (!Number.isFinite(by)) throw new TypeError('a table can be incremented only by a number')
        if (Math.abs(before + by) > Number.MAX_SAFE_INTEGER) throw new RangeError('the sum is too large to stay exact')
        write(key, String(before + by))
        return before + by
      },
      scan: (prefix = '') => this.scan(table, checkedKey(prefix)),
    }
  }

  private open(): { attempt: Changes; copy: number; overlay: Overlay } {
    if (!this.attempt || !this.partition) throw new Error('a table can be used only during transform')
    this.used = true
    return { attempt: this.attempt, copy: this.partition.copy, overlay: this.partition.overlay }
  }

  private read(table: number, key: string): string | null | undefined {
    const { attempt, copy } = this.open()
    this.conflicts.read(table, key)
    this.readOwnWrites ||= attempt[table].has(key)
    const value = this.uncommitted(table, key)
    return value === undefined ? this.store.get(tableSpace(copy, table), key) : value
  }

  private write(table: number, key: string, value: string | null): void {
    this.open().attempt[table].set(key, value)
    this.conflicts.write(table, key)
    this.index(table, key)
  }

  private uncommitted(table: number, key: string): string | null | undefined {
    let value = this.attempt?.[table].get(key)
    if (value === undefined) value = this.piece[table].get(key)
    return value === undefined ? this.partition?.overlay.latest[table].get(key)?.value : value
  }

  private index(table: number, key: string): void {
    const sorted = this.partition?.overlay.sorted[table]
    if (!sorted) return
    if (typeof this.uncommitted(table, key) === 'string') sorted.set(key, undefined)
    else sorted.delete(key)
  }

  private *scan(table: number, prefix: string): Generator<[string, unknown]> {
    this.readOwnWrites ||= this.open().attempt[table].size > 0
    this.conflicts.scan(table)
    for (const key of this.keys(table, prefix)) {
      const text = this.read(table, key)
      if (text !== undefined && text !== null) yield [key, parseJson(text)]
    }
  }

  /** Merges the store's keys with the newer ones, as they were when the scan began. Some may have been deleted. */
  private *keys(table: number, prefix: string): Generator<string> {
    const { attempt, copy, overlay } = this.open()
    if (!overlay.sorted[table]) {
      overlay.sorted[table] = noKeys()
      for (const layer of [attempt[table], this.piece[table], overlay.latest[table]])
        for (const key of layer.keys()) this.index(table, key)
    }
    const newer = overlay.sorted[table].clone().keys(prefix)
    const following = (): string | undefined => {
      const { value } = newer.next()
      return value?.startsWith(prefix) ? value : undefined
    }
    let next = following()
    for (const [key] of this.store.scan(tableSpace(copy, table), prefix)) {
      for (; next !== undefined && compareKeys(next, key) <= 0; next = following()) if (next !== key) yield next
      yield key
    }
    for (; next !== undefined; next = following()) yield next
  }

  private noChanges(): Changes {
    return this.names.map(() => new Map())
  }

  private list(changes: Changes): TableWrite[] {
    return changes.flatMap((each, table) =>
      Array.from(each, ([key, value]): TableWrite => [this.names[table], key, value]),
    )
  }
}
