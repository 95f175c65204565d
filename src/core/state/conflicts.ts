/** The latest inputs, by their place in the batch, that have read and written one key. */
interface LastInputs {
  read: number
  written: number
}

/** `earlier` covers finished calls only. The running call keeps its own order, so it cannot conflict with itself. */
interface Accesses {
  call: number
  earlier: LastInputs
  latest: LastInputs
}

/** Stands for a whole table, which a scan reads and any write changes. */
const WHOLE = Symbol('whole table')

/**
 * Finds where a batch uses a table in another order than single records would. Each step has the whole batch before the
 * next step has any, so a later step can see what an earlier step wrote for a later record.
 */
export class Conflicts {
  found = false
  private readonly tables: Map<string | symbol, Accesses>[] = []
  private call = 0
  private first = 0
  private last = 0

  /** The code that runs from now on acts for the batch's inputs from `first` to `last`. */
  actFor(first: number, last: number): void {
    this.call++
    this.first = first
    this.last = last
  }

  read(table: number, key: string): void {
    this.note(table, key, 'read', 'written')
  }

  scan(table: number): void {
    this.note(table, WHOLE, 'read', 'written')
  }

  write(table: number, key: string): void {
    if (this.note(table, key, 'written', 'read').written > this.first) this.found = true
    this.note(table, WHOLE, 'written', 'read')
  }

  private note(table: number, key: string | symbol, kind: keyof LastInputs, rival: keyof LastInputs): LastInputs {
    const keys = (this.tables[table] ??= new Map())
    let accesses: Accesses | undefined = keys.get(key)
    if (!accesses) {
      accesses = { call: this.call, earlier: { read: -1, written: -1 }, latest: { read: -1, written: -1 } }
      keys.set(key, accesses)
    }
    const { earlier, latest } = accesses
    if (accesses.call !== this.call) {
      accesses.call = this.call
      earlier.read = latest.read
      earlier.written = latest.written
    }
    if (earlier[rival] > this.first) this.found = true
    latest[kind] = Math.max(latest[kind], this.last)
    return earlier
  }
}
