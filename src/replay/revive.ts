import { isUtf8 } from 'node:buffer'
import { join } from 'node:path'
import iconv from 'iconv-lite'
import type { Plan } from '../compile/plan.js'
import { isInputHeader } from '../dead-letters/as-headers.js'
import { isOriginal, type Letter } from '../dead-letters/letter.js'
import { eachRecord, type Packed } from '../engine/unpack.js'
import { readWholeFile } from '../files/reading/file-reader.js'
import type { Cluster } from '../kafka/client/cluster.js'
import { idOf } from '../kafka/partitions.js'
import { readExactHeaders } from '../kafka/records/headers.js'
import { scan } from '../kafka/scan.js'
import { countPartitions, offsetsAt } from '../kafka/topics.js'
import { type Chunk, keyOf, type ListedRecord, payloadOf, type RawRecord } from '../model/chunk.js'
import { Fatal, Invalid } from '../model/errors.js'
import type { Reporter } from '../model/ports.js'
import { type LetterFilter, matches, ownLetter } from './letters.js'

type Payload = Pick<ListedRecord, 'key' | 'value' | 'headers' | 'source'>

/** A record is copied out of its chunk, since all of the memory behind a view would be sent to the worker with it. */
const own = (bytes: Uint8Array | null): Uint8Array | null => bytes && new Uint8Array(bytes)

const listed = ({ key, value, headers, source }: Payload): Payload => ({
  source,
  key: own(key),
  value: own(value),
  headers: headers.map(header => ({ key: own(header.key as Uint8Array) as Uint8Array, value: own(header.value) })),
})

const payloadIn = (raw: RawRecord): Payload => ({
  source: raw.source,
  key: keyOf(raw),
  value: payloadOf(raw),
  headers: readExactHeaders(raw),
})

/** Turns stored dead letters back into the records that they were. */
export class Reviver {
  constructor(
    private readonly plan: Plan,
    private readonly filter: LetterFilter,
    private readonly cluster: Cluster | undefined,
    private readonly reporter: Reporter,
  ) {}

  /** The same offsets, as chunks that each use one share of the tables. A letter that is not replayed is `kept`. */
  async revive(chunk: Chunk, signal: AbortSignal): Promise<Chunk[]> {
    const runs: { share: number; records: ListedRecord[] }[] = [{ share: 0, records: [] }]
    for (const raw of eachRecord(chunk)) {
      const letter = ownLetter(raw, this.plan, this.reporter)
      if (!letter) continue
      const payload = matches(letter, this.filter) ? await this.payloadOf(letter, signal) : undefined
      const last = runs[runs.length - 1]
      const share =
        payload && this.plan.tables.length > 0 && 'partition' in letter.source ? letter.source.partition : last.share
      if (share !== last.share) runs.push({ share, records: [] })
      const record = payload
        ? {
            ...listed(payload),
            place: letter.place,
            timestamp: letter.timestamp,
            replay: { attempts: letter.attempts },
          }
        : { ...listed(payloadIn(raw)), place: raw.place, timestamp: raw.timestamp, replay: 'kept' as const }
      runs[runs.length - 1].records.push({ ...record, offset: raw.offset })
    }
    const starts = runs.map((run, index) => (index === 0 ? chunk.from : run.records[0].offset))
    return runs.map(({ share, records }, index) => ({
      ...chunk,
      bytes: Buffer.alloc(0),
      framing: { kind: 'list', records },
      share,
      from: starts[index],
      to: starts[index + 1] ?? chunk.to,
    }))
  }

  private async payloadOf(letter: Letter, signal: AbortSignal): Promise<Payload | undefined> {
    if (!letter.replayable)
      return void this.reporter.warn('rejected aggregates cannot be replayed, and stay among the dead letters')
    if (letter.omitted) {
      const raw = await this.fetchOriginal(letter, signal)
      if (!raw || !isOriginal(raw, letter))
        return void this.reporter.warn(
          'some payloads were omitted and cannot be had from their source; those letters stay',
        )
      return { ...payloadIn(raw), headers: readExactHeaders(raw).filter(isInputHeader) }
    }
    // A row that failed for want of `source.encoding` is still in its code page.
    const { encoding } = this.plan.reading
    const isLegacy = encoding && letter.value && !isUtf8(letter.value)
    return isLegacy
      ? { ...letter, value: Buffer.from(iconv.decode(letter.value as Buffer, encoding as iconv.Encoding)) }
      : letter
  }

  private async fetchOriginal({ source, place }: Letter, signal: AbortSignal): Promise<RawRecord | undefined> {
    const { cluster } = this
    const { directory } = this.plan.settings.source
    const findIn = async (chunks: AsyncIterable<Packed>): Promise<RawRecord | undefined> => {
      const found: RawRecord[] = []
      for await (const chunk of chunks) for (const raw of eachRecord(chunk)) if (raw.place === place) found.push(raw)
      return found.length === 1 && found[0].broken === undefined ? found[0] : undefined
    }
    try {
      if ('file' in source)
        return directory && !source.file.split('/').includes('..')
          ? await findIn(readWholeFile(join(directory, source.file), this.plan.reading, source.file))
          : undefined
      await cluster?.refresh([source.topic])
      if (!cluster || !(Number(countPartitions(cluster, source.topic)) > source.partition)) return undefined
      const end = (await offsetsAt(cluster, [source], 'stable')).get(idOf(source)) as number
      return await findIn(
        scan(cluster, [{ ...source, from: place, end: Math.min(end, place + 1) }], this.reporter, signal),
      )
    } catch (error) {
      if (error instanceof Invalid || error instanceof Fatal) return undefined
      throw error
    }
  }
}
