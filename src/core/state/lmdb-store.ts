import { createHash } from 'node:crypto'
import { open, type RootDatabase } from 'lmdb'
import { MAX_TABLE_KEY_BYTES, MIB } from '../../common/limits.js'
import type { Manifest } from './manifest.js'
import type { Store } from './store.js'
import { checkStore, explainWrite, type StorePlace } from './store-files.js'

/**
 * The address space that is set aside at first. A store that outgrows it is mapped again, and the old map stays resident.
 * Windows would take this much of the disk.
 */
const MAP_BYTES = process.platform === 'win32' ? undefined : 8192 * MIB

/** The store as LMDB files, whose pages every thread shares. */
export class LmdbStore implements Store {
  manifest: Manifest | undefined
  private readonly database: RootDatabase<string, Buffer>
  /** While a cursor is open, LMDB can reuse no page that was freed after the cursor was opened, and the file grows. */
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
      // The address space may be limited, as by `ulimit -v`. If the cause was anything else, this throws too.
      this.database = open(options)
    }
    checkStore(place)
  }

  get(prefix: string, key: string): string | undefined {
    return this.database.get(keyIn(prefix, key))
  }

  *scan(prefix: string, from = ''): Generator<[key: string, value: string]> {
    const end = endOf(prefix)
    for (let last: string | undefined; ; ) {
      const start = Buffer.from(last === undefined ? prefix + from : `${prefix}${last}\0`)
      const cursor = this.database.getRange({ start, end })[Symbol.iterator]()
      this.cursors.add(cursor)
      try {
        while (this.cursors.has(cursor)) {
          const { done, value: entry } = cursor.next()
          if (done) return
          last = entry.key.toString('utf8', prefix.length)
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
      if (this.manifest) this.manifest.around(() => this.database.transactionSync(work))
      else this.database.transactionSync(work)
    } catch (error) {
      throw explainWrite(this.place, error)
    }
  }

  set(prefix: string, key: string, value: string | null): void {
    if (value === null) this.database.removeSync(keyIn(prefix, key))
    else this.database.putSync(keyIn(prefix, key), value)
  }

  clearSome(prefix: string): boolean {
    const keys = [...this.database.getKeys({ start: Buffer.from(prefix), end: endOf(prefix), limit: 20_000 })]
    this.transact(() => {
      for (const key of keys) this.database.removeSync(key)
    })
    return keys.length > 0
  }
}

/** Sorts after every key under the prefix, since no UTF-8 text holds the byte 0xff. */
const endOf = (prefix: string): Buffer => Buffer.from(`${prefix}\xff`, 'latin1')

/** A dataset's key may be longer than the store allows, and is then known by its hash. */
function keyIn(prefix: string, key: string): Buffer {
  const bytes = Buffer.from(prefix + key)
  if (bytes.length <= MAX_TABLE_KEY_BYTES + prefix.length) return bytes
  return Buffer.from(`${prefix}\0${createHash('sha256').update(key).digest('hex')}`)
}
