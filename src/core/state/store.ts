/**
 * Holds tables and datasets off the heap. The store is only a copy of the changelogs, so no write waits for the disk.
 * One thread writes to it, and every worker reads it. Keys are grouped by prefix, and values are JSON.
 */
export interface Store {
  /** Set only in the writing thread, if the store outlives the process. Closing the manifest leaves the store reusable. */
  readonly manifest: { close(): void } | undefined
  get(prefix: string, key: string): string | undefined
  /** The entries under a prefix, starting at the key `from`, in the order of the keys' UTF-8 bytes. */
  scan(prefix: string, from?: string): Iterable<[key: string, value: string]>
  /** Frees what unfinished scans hold. A scan that is resumed continues after its last key. */
  releaseScans(): void
  /** Makes later reads see all that has been written by now. */
  refresh(): void
  /** All that `work` sets takes effect at once. It reads its own writes. */
  transact(work: () => void): void
  /** Only within `transact`. A null value deletes. */
  set(prefix: string, key: string, value: string | null): void
  /** Deletes some of a prefix's keys, and says whether any may be left. */
  clearSome(prefix: string): boolean
}
