import { isUtf8 } from 'node:buffer'
import { getField, hasFields } from '../../api/fields.js'
import { keyOf, layoutOf, payloadOf } from '../../common/chunk.js'
import { BadData, Invalid, messageOf, Outage } from '../../common/errors.js'
import { shortPath } from '../../common/paths.js'
import type { Plan } from '../../config/compile/plan.js'
import type { Decoder } from '../../formats/codec.js'
import { stringifyJson } from '../../formats/json/stringify.js'
import { createDecoder, openRegistry } from '../../formats/kinds.js'
import { readWholeFile } from '../../formats/reading/file-reader.js'
import { eachRecord, type Packed } from '../../formats/unpack.js'
import { StepFailure } from '../../steps/row.js'
import { reactTo } from '../engine/failures.js'
import { StoredDataset } from '../state/datasets.js'
import type { Store } from '../state/store.js'

export type Change = [key: string, json: string | null]

/** Decodes datasets, from files and topics, and writes them to the store. */
export class DatasetWriter {
  private readonly decoders = new Map<number, Promise<Decoder>>()

  constructor(
    private readonly plan: Plan,
    private readonly store: Store,
  ) {}

  writeDataset(index: number, changes: Change[], journaled: boolean): void {
    new StoredDataset(this.store, this.plan.datasets[index], index).write(changes, journaled)
  }

  /** A record that does not decode is skipped. Returns what to warn of. */
  async loadDatasetChunk(index: number, input: Packed, journaled: boolean): Promise<Set<string>> {
    const decoder = await this.decoderOf(index)
    const changes: Change[] = []
    const faults = new Set<string>()
    for (const raw of eachRecord(input)) {
      const keyBytes = keyOf(raw)
      const key = keyBytes?.toString()
      if (keyBytes && !isUtf8(keyBytes))
        faults.add('has keys that are not UTF-8, so different keys can collide and overwrite each other')
      if (raw.valueStart >= 0) await decoder.prepare?.(raw.bytes, raw.valueStart, raw.valueEnd)
      try {
        if (key === undefined) throw new BadData('it has no key')
        changes.push([
          key,
          payloadOf(raw) && stringifyJson(decoder.decode(raw.bytes, raw.valueStart, raw.valueEnd, undefined)),
        ])
      } catch (error) {
        const reaction = reactTo(new StepFailure('dataset', 'decode_failed', error))
        if (reaction instanceof Outage) throw reaction
        faults.add('has records with no key, or that do not decode; they are skipped')
      }
    }
    this.writeDataset(index, changes, journaled)
    return faults
  }

  /** A file is the user's to fix, so any bad row is Invalid. Returns how many rows repeated a key. */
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
          if (hasFields(key)) throw new BadData(`the field ${dataset.key} is an object, which cannot be a key`)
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
}
