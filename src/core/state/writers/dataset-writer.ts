import { getField, hasFields } from '../../../api/fields.js'
import { BadData, Invalid, messageOf, Outage } from '../../../common/errors.js'
import { shortPath } from '../../../common/host/paths.js'
import type { DatasetPlan, Plan } from '../../../config/plan/plan.js'
import { looksFramed } from '../../../formats/hints.js'
import { stringifyJson } from '../../../formats/json/stringify.js'
import { keyReadingOf, openRegistry } from '../../../formats/kinds.js'
import { readWholeFile } from '../../../formats/reading/file-reader.js'
import { eachRecord, type Packed } from '../../../formats/reading/unpack.js'
import type { RawRecord } from '../../../model/raw-record.js'
import { keyOf } from '../../../model/raw-record.js'
import { StepFailure } from '../../../steps/contract/row.js'
import { isBinary } from '../../../steps/grouping/key.js'
import { PartDecoder } from '../../decoding/part-decoder.js'
import { reactTo } from '../../engine/failures.js'
import { StoredDataset, textOfKey } from '../datasets.js'
import { binaryPrefix, originPrefix } from '../key-prefixes.js'
import type { Store } from '../store.js'

export type Change = [key: string, json: string | null]

/** One record of a dataset's topic. */
interface Update {
  key: unknown
  json: string | null
  partition: number
  timestamp: number
}

type FileDataset = Extract<DatasetPlan, { file: string }>

interface Decoders {
  values: PartDecoder
  keys: PartDecoder | undefined
}

const FRAMED_KEYS =
  'has keys that look as if they come from a schema registry, so a look-up by their value will find nothing. Set its keyFormat to avro, protobuf or json-schema.'
const BINARY_KEYS =
  'has keys that are not UTF-8, so as text different keys can collide. Look them up by their Buffer, or set its keyFormat.'
const MOVED_KEYS =
  'has keys that are in more than one partition, as happens when its topic grows. The record with the latest timestamp is used, but compaction may forget a deletion and keep an older value. Delete each such key from its old partition.'

/** One row of a dataset's file. A file is the user's to fix, so any bad row is Invalid. */
function entryOf(raw: RawRecord, decoder: PartDecoder, dataset: FileDataset): [string, string] {
  try {
    if (raw.broken !== undefined) throw new BadData(raw.broken)
    const value = decoder.decode(raw)
    const key = getField(value, dataset.key)
    if (key === undefined || key === null) throw new BadData(`the row has no field ${dataset.key}`)
    if (hasFields(key)) throw new BadData(`the field ${dataset.key} is an object, which cannot be a key`)
    return [String(key), stringifyJson(value)]
  } catch (error) {
    const message = `${shortPath(dataset.file)}, line ${raw.place}: ${messageOf(error).replace('source.', '')}`
    throw new Invalid([{ where: dataset.where, message }])
  }
}

function updateOf(raw: RawRecord, { keys, values }: Decoders, faults: Set<string>): Update {
  const { keyStart, valueStart, timestamp, source } = raw
  const key = keys && keyStart >= 0 ? keys.decode(raw) : keyOf(raw)
  if (key === null) throw new BadData('it has no key')
  if (!keys && looksFramed(key as Buffer)) faults.add(FRAMED_KEYS)
  else if (isBinary(key)) faults.add(BINARY_KEYS)
  const json = valueStart < 0 ? null : stringifyJson(values.decode(raw))
  return { key, json, timestamp, partition: 'partition' in source ? source.partition : 0 }
}

/** Decodes datasets, from files and topics, and writes them to the store. */
export class DatasetWriter {
  private readonly decoders = new Map<number, Promise<Decoders>>()

  constructor(
    private readonly plan: Plan,
    private readonly store: Store,
  ) {}

  writeDataset(index: number, changes: Change[], journaled: boolean): void {
    new StoredDataset(this.store, this.plan.datasets[index], index).write(changes, journaled)
  }

  /** A record that does not decode is skipped. Returns the warnings. */
  async loadDatasetChunk(index: number, input: Packed, journaled: boolean, partitions: number): Promise<Set<string>> {
    const { store } = this
    const faults = new Set<string>()
    const updates = await this.decodeChunk(index, input, faults)
    const changes: Change[] = []
    store.refresh()
    store.transact(() => {
      for (const update of updates) {
        const { key, json } = update
        if (partitions > 1 && !this.isLatest(index, update, faults)) continue
        if (isBinary(key)) store.set(binaryPrefix(index), key.toString('base64'), json)
        changes.push([textOfKey(key), json])
      }
    })
    this.writeDataset(index, changes, journaled)
    return faults
  }

  /** Returns how many rows repeated a key. */
  async loadDatasetFile(index: number): Promise<number> {
    const dataset = this.plan.datasets[index]
    if (!('file' in dataset)) return 0
    const { values: decoder } = await this.decodersOf(index)
    const stored = new StoredDataset(this.store, dataset, index)
    let repeated = 0
    for await (const input of readWholeFile(dataset.file, dataset.reading)) {
      const changes = new Map<string, string>()
      this.store.refresh()
      for (const raw of eachRecord(input)) {
        const [key, json] = entryOf(raw, decoder, dataset)
        if (changes.has(key) || stored.get(key) !== undefined) repeated++
        changes.set(key, json)
      }
      stored.write([...changes], false)
    }
    return repeated
  }

  private async decodeChunk(index: number, input: Packed, faults: Set<string>): Promise<Update[]> {
    const decoders = await this.decodersOf(index)
    const updates: Update[] = []
    const readAt = performance.now()
    for (const raw of eachRecord(input)) {
      if (decoders.keys?.usesRegistry) await decoders.keys.prepare(raw, readAt)
      if (decoders.values.usesRegistry) await decoders.values.prepare(raw, readAt)
      try {
        updates.push(updateOf(raw, decoders, faults))
      } catch (error) {
        const reaction = reactTo(new StepFailure('dataset', 'decode_failed', error))
        if (reaction instanceof Outage) throw reaction
        faults.add('has records with no key, or that do not decode; they are skipped')
      }
    }
    return updates
  }

  /** Partitions are read in no fixed order, so for a key that is in two partitions the later timestamp wins. */
  private isLatest(index: number, { key, partition, timestamp }: Update, faults: Set<string>): boolean {
    const name = isBinary(key) ? key.toString('base64') : textOfKey(key)
    const [known, at]: number[] = JSON.parse(this.store.get(originPrefix(index), name) ?? `[${partition}]`)
    if (known !== partition) faults.add(MOVED_KEYS)
    if (known !== partition && (at > timestamp || (at === timestamp && known > partition))) return false
    this.store.set(originPrefix(index), name, `[${partition},${timestamp}]`)
    return true
  }

  private decodersOf(index: number): Promise<Decoders> {
    const create = async (dataset: DatasetPlan): Promise<Decoders> => {
      const { reading } = dataset
      const registry = await openRegistry(this.plan.registry)
      const keyFormat = 'topic' in dataset ? dataset.keyFormat : 'bytes'
      const values = await PartDecoder.create(reading, 'value', registry)
      if (keyFormat === 'bytes') return { values, keys: undefined }
      return { values, keys: await PartDecoder.create(keyReadingOf(reading, keyFormat), 'key', registry) }
    }
    const decoders = this.decoders.get(index) ?? create(this.plan.datasets[index])
    this.decoders.set(index, decoders)
    return decoders
  }
}
