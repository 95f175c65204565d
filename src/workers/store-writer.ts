import { closeSync, fsyncSync, openSync, writeFileSync } from 'node:fs'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { getField } from '../api/fields.js'
import type { Plan } from '../compile/plan.js'
import { shortPath } from '../config/yaml-file.js'
import { reactTo } from '../engine/failures.js'
import { eachRecord } from '../engine/unpack.js'
import { readWholeFile } from '../files/reading/file-reader.js'
import type { Decoder } from '../formats/codec.js'
import { createDecoder, openRegistry } from '../formats/formats.js'
import { findFault } from '../formats/json/scanner.js'
import { stringifyJson } from '../formats/json/stringify.js'
import { readHeaders } from '../kafka/records/headers.js'
import { type Chunk, keyOf, layoutOf, payloadOf, type RawRecord } from '../model/chunk.js'
import { BadData, Fatal, Invalid, messageOf, Outage } from '../model/errors.js'
import type { TableWrite } from '../model/piece.js'
import { StoredDataset } from '../state/datasets.js'
import { shareSpace, tableSpace } from '../state/spaces.js'
import { Store } from '../state/store.js'
import { StageFailure } from '../steps/row.js'

export type Input = Pick<Chunk, 'framing' | 'from' | 'to'> & { bytes: Uint8Array }
export type Change = [key: string, json: string | null]

/** A changelog record with no `millrace.version` header is of this version. */
const CHANGELOG_VERSION = 1
const DUMP_LINE_WRITES = 1000

/** Everything that writes to the store. It has a thread of its own, so that a restore holds up nothing else. */
export class StoreWriter {
  private readonly store: Store
  private readonly decoders = new Map<number, Promise<Decoder>>()

  constructor(
    private readonly plan: Plan,
    scratch: string,
  ) {
    this.store = new Store(scratch)
  }

  writeTables(shares: [copy: number, writes: TableWrite[]][]): void {
    this.store.write(
      shares.flatMap(([copy, writes]) =>
        writes.map(([table, key, value]): [string, string, string | null] => [this.spaceOf(copy, table), key, value]),
      ),
    )
  }

  loadChangelog(copy: number, table: string, input: Input): void {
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

  writeDataset(index: number, changes: Change[], journaled: boolean): void {
    new StoredDataset(this.store, this.plan.datasets[index], index).write(changes, journaled)
  }

  /** A record that does not decode is passed over. Returns how many were. */
  async loadDatasetChunk(index: number, input: Input, journaled: boolean): Promise<number> {
    const decoder = await this.decoderOf(index)
    const changes: Change[] = []
    let passedOver = 0
    for (const raw of eachRecord(input)) {
      const key = keyOf(raw)?.toString()
      if (raw.valueStart >= 0) await decoder.prepare?.(raw.bytes, raw.valueStart, raw.valueEnd)
      try {
        if (key === undefined) throw new BadData('it has no key')
        changes.push([
          key,
          payloadOf(raw) && stringifyJson(decoder.decode(raw.bytes, raw.valueStart, raw.valueEnd, undefined)),
        ])
      } catch (error) {
        const reaction = reactTo(new StageFailure('dataset', 'decode_failed', error))
        if (reaction instanceof Outage) throw reaction
        passedOver++
      }
    }
    this.writeDataset(index, changes, journaled)
    return passedOver
  }

  /** A file is the user's to mend, so any bad row is Invalid. Returns how many rows repeated a key. */
  async loadDatasetFile(index: number): Promise<number> {
    const dataset = this.plan.datasets[index]
    if (!('file' in dataset)) return 0
    const decoder = await this.decoderOf(index)
    const stored = new StoredDataset(this.store, dataset, index)
    let repeated = 0
    for await (const input of readWholeFile(dataset.file, dataset.reading)) {
      const changes = new Map<string, string>()
      this.store.refresh()
      for (const raw of eachRecord(input)) {
        try {
          if (raw.broken !== undefined) throw new BadData(raw.broken)
          const value = decoder.decode(raw.bytes, raw.valueStart, raw.valueEnd, layoutOf(raw))
          const key = getField(value, dataset.key)
          if (key === undefined || key === null) throw new BadData(`the row has no field ${dataset.key}`)
          if (changes.has(String(key)) || stored.get(String(key)) !== undefined) repeated++
          changes.set(String(key), stringifyJson(value))
        } catch (error) {
          throw new Invalid([
            {
              where: dataset.where,
              message: `${shortPath(dataset.file)}, line ${raw.place}: ${messageOf(error).replace('source.', '')}`,
            },
          ])
        }
      }
      stored.write([...changes], false)
    }
    return repeated
  }

  private decoderOf(index: number): Promise<Decoder> {
    const { reading } = this.plan.datasets[index]
    const decoder =
      this.decoders.get(index) ?? openRegistry(this.plan.registry).then(registry => createDecoder(reading, registry))
    this.decoders.set(index, decoder)
    return decoder
  }

  private spaceOf(copy: number, table: string): string {
    return tableSpace(
      copy,
      this.plan.tables.findIndex(each => each.name === table),
    )
  }
}
