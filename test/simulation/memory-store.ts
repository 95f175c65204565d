import { noKeys } from '../../dist/core/state/overlay.js'

/** The store, in memory. */
export class MemoryStore {
  /** `disk` has the entries as `tree`, and may outlive a replica. Only the writer's store is `isWriter`. */
  constructor(disk, isWriter) {
    Object.assign(this, { disk, isWriter })
    this.manifest = isWriter && disk.isKept ? { close() {} } : undefined
    this.tree = disk.tree
  }

  get(prefix, key) {
    return this.tree.get(prefix + key)
  }

  *scan(prefix, from = '') {
    for (const [key, value] of this.tree.clone().entries(prefix + from)) {
      if (!key.startsWith(prefix)) return
      yield [key.slice(prefix.length), value]
    }
  }

  releaseScans() {}

  /** A reader sees nothing that is written later, as in LMDB. */
  refresh() {
    if (!this.isWriter) this.tree = this.disk.tree
  }

  transact(work) {
    this.disk.beforeWrite()
    this.tree = this.disk.tree.clone()
    try {
      work()
      this.disk.tree = this.tree
    } finally {
      this.tree = this.disk.tree
    }
  }

  set(prefix, key, value) {
    if (value === null) this.tree.delete(prefix + key)
    else this.tree.set(prefix + key, value)
  }

  clearSome(prefix) {
    const keys = Array.from(this.scan(prefix), ([key]) => key).slice(0, 20)
    this.transact(() => {
      for (const key of keys) this.set(prefix, key, null)
    })
    return keys.length > 0
  }
}

export const newDisk = (isKept, beforeWrite = () => {}) => ({ isKept, beforeWrite, tree: noKeys() })
