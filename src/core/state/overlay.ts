import sorted from 'sorted-btree'
import type { TableWrite } from '../../model/piece.js'

export type SortedKeys = sorted.default<string, undefined>

/** Moves surrogates above every other UTF-16 unit, where the characters that they encode belong. */
function rank(unit: number): number {
  if (unit < 0xd800) return unit
  return unit < 0xe000 ? unit + 0x2000 : unit - 0x800
}

/** The order of UTF-8 bytes, which is the store's. JavaScript's own differs beyond U+FFFF. */
export function compareKeys(a: string, b: string): number {
  const length = Math.min(a.length, b.length)
  for (let at = 0; at < length; at++)
    if (a.charCodeAt(at) !== b.charCodeAt(at)) return rank(a.charCodeAt(at)) - rank(b.charCodeAt(at))
  return a.length - b.length
}

export const noKeys = (): SortedKeys => new sorted.default(undefined, compareKeys)

/** The writes of finished pieces that are not yet in the store. */
export class Overlay {
  readonly latest: Map<string, { value: string | null; piece: number }>[]
  /** For each table that has been scanned: the keys that have an uncommitted value, here or in work under way. */
  readonly sorted: (SortedKeys | undefined)[] = []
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

  /** Drops the writes of the pieces that the store now holds. Call it only between jobs. */
  forgetUpTo(stored: number): void {
    for (const writes of this.pieces.splice(0, stored - this.stored))
      for (const [name, key] of writes) {
        const table = this.names.indexOf(name)
        if ((this.latest[table].get(key)?.piece ?? 0) > stored) continue
        this.latest[table].delete(key)
        this.sorted[table]?.delete(key)
      }
    this.stored = stored
  }
}
