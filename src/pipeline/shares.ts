import type { Chunk } from '../model/chunk.js'
import type { TableWrite } from '../model/piece.js'
import type { TableShares } from '../model/ports.js'
import type { ShareView } from '../state/tables.js'
import type { Keeper } from '../workers/keeper.js'

interface Share {
  copy: number
  /** How many of this session's pieces are in the store, and the writes of those that come after. */
  stored: number
  unstored: TableWrite[][]
  /** The thread that has seen all of those. */
  seenBy: object | undefined
}

/** The main thread's account of the tables: which writes are in the store, and which are still on their way to a commit. */
export class Shares implements TableShares {
  private readonly shares = new Map<number, Share>()
  private session = 0
  private copies = 0

  constructor(private readonly keeper: Keeper) {}

  /** Forgets every write that has not been stored. Any that did commit come back from the changelog. */
  beginSession(): void {
    this.session++
    for (const share of this.shares.values()) Object.assign(share, { stored: 0, unstored: [], seenBy: undefined })
  }

  viewFor(number: number, thread: object): ShareView {
    const share = this.get(number)
    const { copy, stored, unstored, seenBy } = share
    share.seenBy = thread
    return { session: this.session, copy, stored, unstored: seenBy === thread ? undefined : unstored }
  }

  /** One piece's writes, as its worker finishes it. */
  add(number: number, writes: TableWrite[]): void {
    if (writes.length > 0) this.get(number).unstored.push(writes)
  }

  /** Stores the oldest writes of each share, given the share of each committed piece that had any. */
  async commit(numbers: number[]): Promise<void> {
    const counts = new Map<Share, number>()
    for (const number of numbers) counts.set(this.get(number), (counts.get(this.get(number)) ?? 0) + 1)
    if (counts.size === 0) return
    await this.keeper.call(
      'writeTables',
      Array.from(counts, ([{ copy, unstored }, count]) => [copy, unstored.slice(0, count).flat()]),
    )
    for (const [share, count] of counts) {
      share.unstored.splice(0, count)
      share.stored += count
    }
  }

  drop(number: number): void {
    const share = this.shares.get(number)
    this.shares.delete(number)
    // If the store has failed, the next call that matters will say so.
    if (share) this.keeper.call('clearShare', share.copy).catch(() => {})
  }

  load(number: number, writes: TableWrite[]): Promise<void> {
    return this.keeper.call('writeTables', [[this.get(number).copy, writes]])
  }

  loadChangelog(table: string, { share, bytes, framing, from, to }: Chunk): Promise<void> {
    return this.keeper.call('loadChangelog', this.get(share).copy, table, { bytes, framing, from, to })
  }

  dump(number: number, path: string): Promise<void> {
    return this.keeper.call('dumpShare', this.get(number).copy, path)
  }

  list(number: number): Promise<TableWrite[]> {
    return this.keeper.call('listShare', this.get(number).copy)
  }

  private get(number: number): Share {
    const share = this.shares.get(number) ?? { copy: ++this.copies, stored: 0, unstored: [], seenBy: undefined }
    this.shares.set(number, share)
    return share
  }
}
