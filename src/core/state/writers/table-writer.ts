import { closeSync, fsyncSync, openSync, writeFileSync } from 'node:fs'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { firstOf } from '../../../common/collections.js'
import { Fatal } from '../../../common/errors.js'
import { type Plan, tablesOf, timesTableOf } from '../../../config/plan/plan.js'
import { findFault } from '../../../formats/json/scanner.js'
import { eachRecord, type Packed } from '../../../formats/reading/unpack.js'
import { readHeaders } from '../../../formats/record-batch/headers.js'
import type { TableWrite } from '../../../model/piece.js'
import type { ChangelogCheckpoint } from '../../../model/ports.js'
import type { RawRecord } from '../../../model/raw-record.js'
import { WriteTimes } from '../expiry.js'
import { CHECKPOINT_PREFIX, DATASET_PREFIXES, partitionPrefix, TABLES_PREFIX, tablePrefix } from '../key-prefixes.js'
import type { Store } from '../store.js'
import { decodeCheckpoint, encodeCheckpoint } from '../stored-layouts.js'

/** A changelog record with no `millrace.version` header is of this version. */
const CHANGELOG_VERSION = 1
const DUMP_LINE_WRITES = 1000

/** A checkpoint, with the number of the copy of a task's state that it describes. */
type CopyCheckpoint = [copy: number, ChangelogCheckpoint]

/** Why a changelog record cannot be restored, if it cannot. */
function faultIn(raw: RawRecord): string | undefined {
  const version = readHeaders(raw).find(header => header.key === 'millrace.version')?.value ?? CHANGELOG_VERSION
  if (raw.broken !== undefined) return raw.broken
  if (Number(version) > CHANGELOG_VERSION) return 'a later release wrote it'
  if (raw.keyStart < 0) return 'it has no key'
  return raw.valueStart < 0 ? undefined : findFault(raw.bytes, raw.valueStart, raw.valueEnd)
}

/** Writes, restores and dumps the tasks' tables in the store. */
export class TableWriter {
  private readonly names: string[]
  private isClosed = false

  constructor(
    private readonly plan: Plan,
    private readonly store: Store,
  ) {
    this.names = tablesOf(plan).map(table => table.name)
  }

  /** Writes and checkpoints share one transaction, so that after a kill they still agree. */
  writeTables(partitions: [copy: number, writes: TableWrite[]][], checkpoints: CopyCheckpoint[] = []): void {
    const { store } = this
    store.transact(() => {
      for (const [copy, writes] of partitions) {
        const prefixes = new Map(this.names.map(table => [table, this.prefixOf(copy, table)]))
        for (const [table, key, value] of writes) store.set(prefixes.get(table) as string, key, value)
      }
      for (const [copy, checkpoint] of checkpoints) this.writeCheckpoint(copy, checkpoint)
    })
  }

  /** Finds what an earlier process has left, and deletes what cannot be used. */
  async inherit(): Promise<{ checkpoints: CopyCheckpoint[]; lastCopy: number }> {
    const { store } = this
    const found: CopyCheckpoint[] = []
    for (const [key, json] of store.scan(CHECKPOINT_PREFIX))
      found.push([Number.parseInt(key, 10), decodeCheckpoint(json)])
    // A full disk may have kept a task's earlier copy from being deleted.
    const taskOf = ({ task }: ChangelogCheckpoint): string => `${task.stage} ${task.partition}`
    const newest = new Map(found.toSorted(([a], [b]) => a - b).map(([copy, checkpoint]) => [taskOf(checkpoint), copy]))
    const checkpoints = found.filter(([copy, checkpoint]) => newest.get(taskOf(checkpoint)) === copy)
    const copies = new Set([...this.storedCopies(), ...found.map(([copy]) => copy)])
    for (const prefix of DATASET_PREFIXES) while (store.clearSome(prefix));
    for (const copy of copies) if (!checkpoints.some(([own]) => own === copy)) await this.clearPartition(copy)
    return { checkpoints, lastCopy: Math.max(0, ...copies) }
  }

  loadChangelog(copy: number, table: string, input: Packed, checkpoint: ChangelogCheckpoint): void {
    const prefix = this.prefixOf(copy, table)
    const times = this.timesOf(copy, table)
    this.store.transact(() => {
      for (const raw of eachRecord(input)) {
        const fault = faultIn(raw)
        if (fault)
          throw new Fatal(
            `the table "${table}" cannot be restored from offset ${raw.offset} of its changelog: ${fault}`,
          )
        const key = raw.bytes.toString('utf8', raw.keyStart, raw.keyEnd)
        const value = raw.valueStart < 0 ? null : raw.bytes.toString('utf8', raw.valueStart, raw.valueEnd)
        this.store.set(prefix, key, value)
        times?.note(key, value === null ? undefined : raw.timestamp)
      }
      this.writeCheckpoint(copy, checkpoint)
    })
  }

  /** A table log may be older than its tables' `ttl`. Entries that have no time count as written now. */
  adoptEntries(copy: number, now: number): void {
    for (const name of this.names) {
      const times = this.timesOf(copy, name)
      if (!times) continue
      this.store.transact(() => {
        for (const [key] of this.store.scan(this.prefixOf(copy, name)))
          if (Number.isNaN(times.writtenAt(key))) times.note(key, now)
      })
    }
  }

  async clearPartition(copy: number): Promise<void> {
    this.store.clearSome(`${CHECKPOINT_PREFIX}${copy} `)
    while (!this.isClosed && this.store.clearSome(partitionPrefix(copy))) await nextTurn()
  }

  *entriesOf(copy: number): Generator<TableWrite> {
    this.store.refresh()
    for (const name of this.names)
      for (const [key, value] of this.store.scan(this.prefixOf(copy, name))) yield [name, key, value]
  }

  listPartition(copy: number): TableWrite[] {
    return [...this.entriesOf(copy)]
  }

  dumpPartitions(copies: number[], path: string): void {
    const file = openSync(path, 'w')
    try {
      const writes: TableWrite[] = []
      const flush = (): void => writeFileSync(file, `${JSON.stringify(writes.splice(0))}\n`)
      for (const copy of copies)
        for (const write of this.entriesOf(copy)) if (writes.push(write) === DUMP_LINE_WRITES) flush()
      flush()
      fsyncSync(file)
    } finally {
      closeSync(file)
    }
  }

  /** Leaves the store ready for the next process to reuse. */
  closeStore(): void {
    this.isClosed = true
    this.store.manifest?.close()
  }

  /** The numbers of the copies that have entries. A slash sorts just after the dot that ends a copy's number. */
  private *storedCopies(): Generator<number> {
    for (let from = '', key: string | undefined; (key = firstOf(this.store.scan(TABLES_PREFIX, from))?.[0]); ) {
      const copy = Number.parseInt(key, 10)
      yield copy
      from = `${copy}/`
    }
  }

  private writeCheckpoint(copy: number, checkpoint: ChangelogCheckpoint): void {
    if (this.store.manifest)
      this.store.set(CHECKPOINT_PREFIX, `${copy} ${checkpoint.topic}`, encodeCheckpoint(checkpoint))
  }

  private timesOf(copy: number, table: string): WriteTimes | undefined {
    const { store } = this
    if (!tablesOf(this.plan).some(each => each.timesOf === table)) return undefined
    const prefix = this.prefixOf(copy, timesTableOf(table))
    return new WriteTimes({
      get: key => store.get(prefix, key),
      put: (key, json) => store.set(prefix, key, json),
      delete: key => store.set(prefix, key, null),
    })
  }

  private prefixOf(copy: number, table: string): string {
    return tablePrefix(copy, this.names.indexOf(table))
  }
}
