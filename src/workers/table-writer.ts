import { closeSync, fsyncSync, openSync, writeFileSync } from 'node:fs'
import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Plan } from '../compile/plan.js'
import { eachRecord, type Packed } from '../engine/unpack.js'
import { findFault } from '../formats/json/scanner.js'
import { readHeaders } from '../kafka/records/headers.js'
import type { RawRecord } from '../model/chunk.js'
import { Fatal } from '../model/errors.js'
import type { TableWrite } from '../model/piece.js'
import { shareSpace, tableSpace } from '../state/spaces.js'
import type { Store } from '../state/store.js'

/** A changelog record with no `millrace.version` header is of this version. */
const CHANGELOG_VERSION = 1
const DUMP_LINE_WRITES = 1000

/** Writes, restores and dumps the shares of tables in the store. */
export class TableWriter {
  constructor(
    private readonly plan: Plan,
    private readonly store: Store,
  ) {}

  writeTables(shares: [copy: number, writes: TableWrite[]][]): void {
    this.store.write(
      shares.flatMap(([copy, writes]) =>
        writes.map(([table, key, value]): [string, string, string | null] => [this.spaceOf(copy, table), key, value]),
      ),
    )
  }

  loadChangelog(copy: number, table: string, input: Packed): void {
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
    this.store.write(Array.from(eachRecord(input), changeOf))
  }

  async clearShare(copy: number): Promise<void> {
    while (this.store.clearSome(shareSpace(copy))) await nextTurn()
  }

  *entriesOf(copy: number): Generator<TableWrite> {
    this.store.refresh()
    for (const { name } of this.plan.tables)
      for (const [key, value] of this.store.scan(this.spaceOf(copy, name))) yield [name, key, value]
  }

  listShare(copy: number): TableWrite[] {
    return [...this.entriesOf(copy)]
  }

  dumpShare(copy: number, path: string): void {
    const file = openSync(path, 'w')
    try {
      const writes: TableWrite[] = []
      const flush = (): void => writeFileSync(file, `${JSON.stringify(writes.splice(0))}\n`)
      for (const write of this.entriesOf(copy)) if (writes.push(write) === DUMP_LINE_WRITES) flush()
      flush()
      fsyncSync(file)
    } finally {
      closeSync(file)
    }
  }

  private spaceOf(copy: number, table: string): string {
    return tableSpace(
      copy,
      this.plan.tables.findIndex(each => each.name === table),
    )
  }
}
