import { closeSync, fsyncSync, openSync, writeFileSync } from 'node:fs'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { firstOf } from '../../../common/collections.js'
import { Fatal } from '../../../common/errors.js'
import type { Plan } from '../../../config/plan/plan.js'
import { tablesOf, timesTableOf } from '../../../config/plan/plan.js'
import { findFault } from '../../../formats/json/scanner.js'
import { eachRecord, type Packed } from '../../../formats/reading/unpack.js'
import { readHeaders } from '../../../formats/record-batch/headers.js'
import type { RawRecord } from '../../../model/chunk.js'
import type { TableWrite } from '../../../model/piece.js'
import type { ChangelogMark } from '../../../model/ports.js'
import { indexWrite, writtenAt } from '../expiry.js'
import { DATASET_SPACES, MARK_SPACE, partitionSpace, TABLE_SPACES, tableSpace } from '../key-prefixes.js'
import type { Store } from '../store.js'

/** A changelog record with no `millrace.version` header is of this version. */
const CHANGELOG_VERSION = 1
const DUMP_LINE_WRITES = 1000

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

  /** The marks go in with the writes, so that after a kill the store is never ahead of them, or behind. */
  writeTables(partitions: [copy: number, writes: TableWrite[]][], marks: [copy: number, ChangelogMark][] = []): void {
    const { store } = this
    store.transact(() => {
      for (const [copy, writes] of partitions) {
        const spaces = new Map(this.names.map(table => [table, this.spaceOf(copy, table)]))
        for (const [table, key, value] of writes) store.set(spaces.get(table) as string, key, value)
      }
      for (const [copy, mark] of marks) this.mark(copy, mark)
    })
  }

  /** Finds what an earlier process has left, and deletes what cannot be used. */
  async inherit(): Promise<{ marks: [copy: number, ChangelogMark][]; lastCopy: number }> {
    const { store } = this
    const found = Array.from(store.scan(MARK_SPACE), ([key, json]): [number, ChangelogMark] => [
      Number.parseInt(key, 10),
      JSON.parse(json),
    ])
    // A full disk may have kept a task's earlier copy from being deleted.
    const taskOf = ({ task }: ChangelogMark): string => `${task.stage} ${task.partition}`
    const newest = new Map(found.toSorted(([a], [b]) => a - b).map(([copy, mark]) => [taskOf(mark), copy]))
    const marks = found.filter(([copy, mark]) => newest.get(taskOf(mark)) === copy)
    const copies: number[] = []
    // A slash sorts just after the dot that ends a copy's number.
    for (
      let key: string | undefined;
      (key = firstOf(store.scan(TABLE_SPACES, copies.length > 0 ? `${copies.at(-1)}/` : ''))?.[0]);
    )
      copies.push(Number.parseInt(key, 10))
    for (const space of DATASET_SPACES) while (store.clearSome(space));
    for (const copy of new Set([...copies, ...found.map(([each]) => each)]))
      if (!marks.some(([own]) => own === copy)) await this.clearPartition(copy)
    return { marks, lastCopy: Math.max(0, ...copies, ...found.map(([copy]) => copy)) }
  }

  loadChangelog(copy: number, table: string, input: Packed, mark: ChangelogMark): void {
    const space = this.spaceOf(copy, table)
    const changeOf = (raw: RawRecord): [string, string, string | null] => {
      const version = Number(
        readHeaders(raw).find(header => header.key === 'millrace.version')?.value ?? CHANGELOG_VERSION,
      )
      const fault =
        raw.broken ??
        (version > CHANGELOG_VERSION
          ? 'a later release wrote it'
          : raw.keyStart < 0
            ? 'it has no key'
            : raw.valueStart < 0
              ? undefined
              : findFault(raw.bytes, raw.valueStart, raw.valueEnd))
      if (fault)
        throw new Fatal(`the table "${table}" cannot be restored from offset ${raw.offset} of its changelog: ${fault}`)
      return [
        space,
        raw.bytes.toString('utf8', raw.keyStart, raw.keyEnd),
        raw.valueStart < 0 ? null : raw.bytes.toString('utf8', raw.valueStart, raw.valueEnd),
      ]
    }
    const times = this.timesOf(copy, table)
    this.store.transact(() => {
      for (const raw of eachRecord(input)) {
        const [, key, value] = changeOf(raw)
        this.store.set(space, key, value)
        if (times) indexWrite(times, key, value === null ? undefined : raw.timestamp)
      }
      this.mark(copy, mark)
    })
  }

  /** A table log may be older than its tables' `ttl`. Entries that have no time count as written now. */
  adoptEntries(copy: number, now: number): void {
    for (const { name } of tablesOf(this.plan)) {
      const times = this.timesOf(copy, name)
      if (!times) continue
      this.store.transact(() => {
        for (const [key] of this.store.scan(this.spaceOf(copy, name)))
          if (Number.isNaN(writtenAt(times, key))) indexWrite(times, key, now)
      })
    }
  }

  async clearPartition(copy: number): Promise<void> {
    this.store.clearSome(`${MARK_SPACE}${copy} `)
    while (!this.isClosed && this.store.clearSome(partitionSpace(copy))) await nextTurn()
  }

  *entriesOf(copy: number): Generator<TableWrite> {
    this.store.refresh()
    for (const { name } of tablesOf(this.plan))
      for (const [key, value] of this.store.scan(this.spaceOf(copy, name))) yield [name, key, value]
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

  /** Leaves the store fit for the next process. */
  closeStore(): void {
    this.isClosed = true
    this.store.seal?.close()
  }

  private mark(copy: number, mark: ChangelogMark): void {
    if (this.store.seal) this.store.set(MARK_SPACE, `${copy} ${mark.topic}`, JSON.stringify(mark))
  }

  private timesOf(copy: number, table: string): Parameters<typeof indexWrite>[0] | undefined {
    const { store } = this
    if (!tablesOf(this.plan).some(each => each.timesOf === table)) return undefined
    const space = this.spaceOf(copy, timesTableOf(table))
    return {
      get: key => store.get(space, key),
      put: (key, json) => store.set(space, key, json),
      delete: key => store.set(space, key, null),
    }
  }

  private spaceOf(copy: number, table: string): string {
    return tableSpace(copy, this.names.indexOf(table))
  }
}
