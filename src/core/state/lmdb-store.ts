import { createHash } from 'node:crypto'
import { open, type RootDatabase } from 'lmdb'
import { MAX_TABLE_KEY_BYTES, MIB } from '../../common/limits.js'
import type { Seal } from './manifest.js'
import type { Store } from './store.js'
import { checkStore, explainWrite, type StorePlace } from './store-files.js'

/**
 * The address space that is set aside at first. A store that outgrows it is mapped again, and the old map stays resident.
 * Windows would take this much of the disk.
 */
const MAP_BYTES = process.platform === 'win32' ? undefined : 8192 * MIB

/** The store as LMDB files, whose pages every thread shares. */
export class LmdbStore implements Store {
  seal: Seal | undefined
  private readonly database: RootDatabase<string, Buffer>
  /** While one is open, LMDB can reuse no page that was freed after it began, and the file grows. */
  private readonly cursors = new Set<Iterator<unknown>>()

  constructor(private readonly place: StorePlace) {
    checkStore(place)
    const options = {
      path: place.directory,
      noSubdir: false,
      noSync: true,
      noMemInit: true,
      overlappingSync: false,
      keyEncoding: 'binary',
      encoding: 'string',
      maxReaders: 1024,
    } as const
    try {
      this.database = open({ ...options, mapSize: MAP_BYTES })
    } catch {
      // The address space may be limited, as by `ulimit -v`. Any other fault comes again.
      this.database = open(options)
    }
    checkStore(place)
  }

  get(space: string, key: string): string | undefined {
    return this.database.get(keyIn(space, key))
  }

  *scan(space: string, from = ''): Generator<[key: string, value: string]> {
    // No UTF-8 text holds the byte 0xff.
    const end = Buffer.from(`${space}\xff`, 'latin1')
    for (let last: string | undefined; ; ) {
      const start = Buffer.from(last === undefined ? space + from : `${space}${last}\0`)
      const cursor = this.database.getRange({ start, end })[Symbol.iterator]()
      this.cursors.add(cursor)
      try {
        while (this.cursors.has(cursor)) {
          const { done, value: entry } = cursor.next()
          if (done) return
          last = entry.key.toString('utf8', space.length)
          yield [last, entry.value]
        }
      } finally {
        if (this.cursors.delete(cursor)) cursor.return?.()
      }
    }
  }

  releaseScans(): void {
    for (const cursor of this.cursors) cursor.return?.()
    this.cursors.clear()
  }

  refresh(): void {
    this.database.resetReadTxn()
  }

  transact(work: () => void): void {
    try {
      if (this.seal) this.seal.around(() => this.database.transactionSync(work))
      else this.database.transactionSync(work)
    } catch (error) {
      throw explainWrite(this.place, error)
    }
  }

  set(space: string, key: string, value: string | null): void {
    if (value === null) this.database.removeSync(keyIn(space, key))
    else this.database.putSync(keyIn(space, key), value)
  }

  clearSome(space: string): boolean {
    const keys = [
      ...this.database.getKeys({
        start: Buffer.from(space),
        end: Buffer.from(`${space}\xff`, 'latin1'),
        limit: 20_000,
      }),
    ]
    this.transact(() => {
      for (const key of keys) this.database.removeSync(key)
    })
    return keys.length > 0
  }
}

/** A dataset's key may be longer than the store allows, and is then known by its hash. */
function keyIn(space: string, key: string): Buffer {
  const bytes = Buffer.from(space + key)
  if (bytes.length <= MAX_TABLE_KEY_BYTES + space.length) return bytes
  return Buffer.from(`${space}\0${createHash('sha256').update(key).digest('hex')}`)
}
