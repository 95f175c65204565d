import { isUtf8 } from 'node:buffer'
import { Decimal } from '../api/decimal.js'
import type { Table } from '../api/types.js'
import { parseJson } from '../formats/json/parse.js'
import { stringifyJson } from '../formats/json/stringify.js'
import { MAX_TABLE_KEY_BYTES } from '../model/limits.js'
import type { TableWrite } from '../model/piece.js'
import { tableSpace } from './spaces.js'
import type { Store } from './store.js'

/** What a worker must know of a share to run a job on it. Pieces that write are numbered from 1. */
export interface ShareView {
  /** Changes whenever uncommitted work has been discarded. */
  session: number
  copy: number
  /** The store holds the writes of every piece up to this one. */
  stored: number
  /** For a worker that is new to the share: the writes of each piece after that. */
  unstored?: TableWrite[][]
}

/** Changes by key, for each table. Null deletes. */
type Changes = Map<string, string | null>[]

/** The writes of finished pieces that are not yet in the store. */
class Overlay {
  readonly latest: Map<string, { value: string | null; piece: number }>[]
  private readonly pieces: TableWrite[][] = []

  constructor(
    private readonly names: string[],
    private stored: number,
  ) {
    this.latest = names.map(() => new Map())
  }

  add(writes: TableWrite[]): void {
    const piece = this.stored + this.pieces.push(writes)
    for (const [table, key, value] of writes) this.latest[this.names.indexOf(table)].set(key, { value, piece })
  }

  forgetUpTo(stored: number): void {
    for (const [table, key] of this.pieces.splice(0, stored - this.stored).flat()) {
      const latest = this.latest[this.names.indexOf(table)]
      if ((latest.get(key)?.piece ?? 0) <= stored) latest.delete(key)
    }
    this.stored = stored
  }
}

const byBytes = (a: string, b: string): number => Buffer.compare(Buffer.from(a), Buffer.from(b))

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
  private readonly overlays = new Map<number, Overlay>()
  private session = 0
  private share: { copy: number; overlay: Overlay } | undefined
  private attempt: Changes | undefined
  private piece: Changes

  constructor(
    private readonly store: Store,
    readonly names: string[],
  ) {
    this.piece = this.noChanges()
  }

  beginJob({ session, copy, stored, unstored }: ShareView): void {
    if (session !== this.session) this.overlays.clear()
    this.session = session
    const overlay = (!unstored && this.overlays.get(copy)) || new Overlay(this.names, stored)
    for (const writes of unstored ?? []) overlay.add(writes)
    overlay.forgetUpTo(stored)
    this.overlays.set(copy, overlay)
    this.share = { copy, overlay }
    this.piece = this.noChanges()
  }

  beginAttempt(): void {
    this.attempt = this.noChanges()
  }

  attemptWrites(): TableWrite[] {
    return this.list(this.attempt ?? [])
  }

  endAttempt(keep: boolean): void {
    for (const [table, changes] of keep ? (this.attempt ?? []).entries() : [])
      for (const [key, value] of changes) this.piece[table].set(key, value)
    this.attempt = undefined
  }

  /** The last write to each key since the piece before. */
  finishPiece(): TableWrite[] {
    const writes = this.list(this.piece)
    if (writes.length > 0) this.share?.overlay.add(writes)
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
    const write = (key: string, value: string | null): void => void this.open().attempt[table].set(textOf(key), value)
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
    if (!this.attempt || !this.share) throw new Error('a table can be used only during transform')
    return { attempt: this.attempt, ...this.share }
  }

  private read(table: number, key: string): string | null | undefined {
    const { attempt, copy, overlay } = this.open()
    let value = attempt[table].get(key)
    if (value === undefined) value = this.piece[table].get(key)
    if (value === undefined) value = overlay.latest[table].get(key)?.value
    return value === undefined ? this.store.get(tableSpace(copy, table), key) : value
  }

  private *scan(table: number, prefix: string): Generator<[string, unknown]> {
    for (const key of this.keys(table, prefix)) {
      const text = this.read(table, key)
      if (text !== undefined && text !== null) yield [key, parseJson(text)]
    }
  }

  /** Merges the store's keys with the newer ones. Some may have been deleted. */
  private *keys(table: number, prefix: string): Generator<string> {
    const { attempt, copy, overlay } = this.open()
    const newer = new Set<string>()
    for (const layer of [attempt[table], this.piece[table], overlay.latest[table]]) {
      for (const key of layer.keys()) if (key.startsWith(prefix)) newer.add(key)
    }
    const waiting = [...newer].sort(byBytes).reverse()
    for (const [key] of this.store.scan(tableSpace(copy, table), prefix)) {
      while (waiting.length > 0 && byBytes(waiting[waiting.length - 1], key) < 0) yield waiting.pop() as string
      if (!newer.has(key)) yield key
    }
    yield* waiting.reverse()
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
