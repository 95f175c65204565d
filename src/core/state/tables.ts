import type { TableWrite } from '../../model/piece.js'
import type { StepState } from '../../steps/contract/state.js'
import { Conflicts } from './conflicts.js'
import { tablePrefix } from './key-prefixes.js'
import { compareKeys, noKeys, Overlay, type SortedKeys } from './overlay.js'
import type { Store } from './store.js'

/** What a worker must know of a task's state to run a job on it. Pieces that write are numbered from 1. */
export interface StateView {
  /** Changes whenever uncommitted work has been discarded. */
  session: number
  copy: number
  /** The store holds the writes of every piece up to this number. */
  stored: number
  /** For a worker that is new to the task: the writes of each piece after `stored`. */
  unstored?: TableWrite[][]
}

/** Changes by key, for each table. Null deletes. */
type Changes = Map<string, string | null>[]

/** The keys that start at `from`, and go on for as long as `has` is true. */
export interface KeyRange {
  from: string
  has(key: string): boolean
}

export const between = (from: string, to: string): KeyRange => ({ from, has: key => compareKeys(key, to) < 0 })

/** Each call takes the next key of the range that sorts before `limit`, if one is given. `limit` itself is skipped. */
function keyCursor(keys: SortedKeys, { from, has }: KeyRange): (limit?: string) => string | undefined {
  const rest = keys.clone().keys(from)
  let next: string | undefined = rest.next().value
  return limit => {
    const key = next
    if (key === undefined || (limit === undefined ? !has(key) : compareKeys(key, limit) > 0)) return undefined
    next = rest.next().value
    return key === limit ? undefined : key
  }
}

/**
 * A worker's view of the tables. A read looks at the attempt's writes, then the unfinished piece's, then those of pieces
 * on their way to a commit, then the store. Only the store outlives a failure, and it holds only what has committed.
 */
export class Tables {
  /** The running attempt's conflicts. */
  conflicts = new Conflicts()
  /** Whether the running attempt has read something that it wrote itself. */
  readOwnWrites = false
  /** Whether the running attempt has used a user's table since this flag was last cleared. */
  used = false
  private readonly overlays = new Map<number, Overlay>()
  /** For each queue, during one job: the key at which to start scanning. The store's earlier keys are replaced or deleted. */
  private readonly fronts = new Map<string, string>()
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
    this.fronts.clear()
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

  /** The last write to each key since the previous piece. */
  finishPiece(): TableWrite[] {
    const writes = this.list(this.piece)
    if (writes.length > 0) this.partition?.overlay.add(writes)
    this.piece = this.noChanges()
    return writes
  }

  /** For looking at the state between attempts. */
  peek<T>(look: () => T): T {
    this.beginAttempt()
    try {
      return look()
    } finally {
      this.endAttempt(false)
    }
  }

  stepState(name: string): StepState {
    const table = this.names.indexOf(name)
    return {
      get: key => this.read(table, key),
      put: (key, json, exists) => this.write(table, key, json, exists),
      delete: key => this.write(table, key, null),
      range: (from, to) => this.entries(table, between(from, to)),
      queue: (from, to) => this.entries(table, between(from, to), `${table} ${from}`),
    }
  }

  read(table: number, key: string): string | undefined {
    const { attempt, copy } = this.open()
    this.readOwnWrites ||= attempt[table].has(key)
    const value = this.uncommitted(table, key)
    return value === undefined ? this.store.get(tablePrefix(copy, table), key) : (value ?? undefined)
  }

  write(table: number, key: string, value: string | null, exists = false): void {
    this.open().attempt[table].set(key, value)
    // A scan already finds a key that exists, in the store or in the index.
    if (!exists) this.index(table, key)
  }

  /** Merges the store's keys with the uncommitted keys as of the scan's start. Each value is read when it is reached. */
  *entries(table: number, range: KeyRange, queue?: string): Generator<[key: string, json: string]> {
    const { attempt, copy, overlay } = this.open()
    this.readOwnWrites ||= attempt[table].size > 0
    const takeNewer = keyCursor(overlay.sorted[table] ?? this.buildIndex(table), range)
    let advancing = queue
    for (const [key, stored] of this.store.scan(tablePrefix(copy, table), this.frontOf(queue, range))) {
      if (!range.has(key)) break
      advancing = this.advanceFront(advancing, table, key)
      for (let newer: string | undefined; (newer = takeNewer(key)) !== undefined; ) {
        const json = this.read(table, newer)
        if (json !== undefined) yield [newer, json]
      }
      const json = this.uncommitted(table, key)
      if (json !== null) yield [key, json ?? stored]
    }
    for (let newer: string | undefined; (newer = takeNewer()) !== undefined; ) {
      const json = this.read(table, newer)
      if (json !== undefined) yield [newer, json]
    }
  }

  private frontOf(queue: string | undefined, { from }: KeyRange): string {
    return (queue && this.fronts.get(queue)) || from
  }

  /** Moves a queue's front to a stored key that finished work has replaced or deleted. Returns the queue if it did. */
  private advanceFront(queue: string | undefined, table: number, key: string): string | undefined {
    if (!queue || !(this.piece[table].has(key) || this.partition?.overlay.latest[table].has(key))) return undefined
    this.fronts.set(queue, key)
    return queue
  }

  private buildIndex(table: number): SortedKeys {
    const { attempt, overlay } = this.open()
    overlay.sorted[table] = noKeys()
    for (const layer of [attempt[table], this.piece[table], overlay.latest[table]])
      for (const key of layer.keys()) this.index(table, key)
    return overlay.sorted[table]
  }

  private open(): { attempt: Changes; copy: number; overlay: Overlay } {
    if (!this.attempt || !this.partition) throw new Error('a table can be used only during transform')
    return { attempt: this.attempt, copy: this.partition.copy, overlay: this.partition.overlay }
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

  private noChanges(): Changes {
    return this.names.map(() => new Map())
  }

  private list(changes: Changes): TableWrite[] {
    return changes.flatMap((each, table) =>
      Array.from(each, ([key, value]): TableWrite => [this.names[table], key, value]),
    )
  }
}
