import type { Dataset } from '../../api/types.js'
import type { DatasetPlan } from '../../config/plan/plan.js'
import { parseJson } from '../../formats/json/parse.js'
import { isRecord } from '../../formats/types/mismatch.js'
import { groupOf, isBinary } from '../../steps/grouping/key.js'
import { binaryPrefix, datasetPrefix, JOURNAL_LENGTH, journalPrefix } from './key-prefixes.js'
import type { Store } from './store.js'

/** The text under which a key is stored. For an object, that is its JSON, with its fields in order. */
export const textOfKey = (key: unknown): string => (isRecord(key) ? (groupOf(key) as string) : String(key))

/** One dataset in the store. */
export class StoredDataset implements Dataset {
  readonly name: string
  private readonly holdsBytes: boolean
  private readonly prefix: string
  private readonly binaries: string
  private readonly journal: string

  constructor(
    private readonly store: Store,
    plan: DatasetPlan,
    index: number,
    /** Called for each entry of a scan, which may hold its thread for long. */
    private readonly onScan?: () => void,
  ) {
    this.name = plan.name
    this.holdsBytes = plan.reading.format === 'bytes'
    this.prefix = datasetPrefix(index)
    this.binaries = binaryPrefix(index)
    this.journal = journalPrefix(index)
  }

  /** How many changes the dataset has had. */
  get version(): number {
    return Number(this.store.get(this.journal, '') ?? 0)
  }

  get(key: unknown): unknown {
    if (key === undefined || key === null) return undefined
    const { store } = this
    const text = isBinary(key)
      ? store.get(this.binaries, key.toString('base64'))
      : store.get(this.prefix, textOfKey(key))
    if (text === undefined) return undefined
    return this.holdsBytes ? Buffer.from(JSON.parse(text), 'base64') : parseJson(text)
  }

  *entries(): Generator<[key: string, value: unknown]> {
    for (const [key, text] of this.store.scan(this.prefix)) {
      this.onScan?.()
      yield [key, parseJson(text)]
    }
  }

  /** The keys that have changed since a version, or undefined if that is too long ago to tell. */
  changedSince(version: number): Set<string> | undefined {
    const latest = this.version
    const keys = new Set<string>()
    for (let next = version + 1; next <= latest; next++) {
      const key = this.store.get(this.journal, String(next))
      if (key === undefined) return undefined
      keys.add(key)
    }
    return keys
  }

  /** For the store's one writer. The first load is not journaled, since no SQL step has a copy to update yet. */
  write(changes: [key: string, json: string | null][], journaled: boolean): void {
    const { store, prefix, journal } = this
    store.refresh()
    const { version } = this
    store.transact(() => {
      for (const [index, [key, value]] of changes.entries()) {
        store.set(prefix, key, value)
        if (!journaled) continue
        store.set(journal, String(version + index + 1), key)
        store.set(journal, String(version + index + 1 - JOURNAL_LENGTH), null)
      }
      store.set(journal, '', String(version + changes.length))
    })
  }
}
