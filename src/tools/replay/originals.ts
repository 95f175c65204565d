import { isUtf8 } from 'node:buffer'
import { join } from 'node:path'
import iconv from 'iconv-lite'
import { type Chunk, keyOf, type ListedRecord, payloadOf, type RawRecord } from '../../common/chunk.js'
import { Fatal, Invalid } from '../../common/errors.js'
import type { Reporter } from '../../common/ports.js'
import type { Plan } from '../../config/compile/plan.js'
import { hasState } from '../../config/compile/plan.js'
import type { Cluster } from '../../connectors/kafka/client/cluster.js'
import { idOf } from '../../connectors/kafka/partitions.js'
import { scan } from '../../connectors/kafka/scan.js'
import { countPartitions, offsetsAt } from '../../connectors/kafka/topics.js'
import { isInputHeader } from '../../core/dead-letters/as-headers.js'
import { type DeadLetter, isOriginal } from '../../core/dead-letters/dead-letter.js'
import { readWholeFile } from '../../formats/reading/file-reader.js'
import { readExactHeaders } from '../../formats/record-batch/headers.js'
import { eachRecord, type Packed } from '../../formats/unpack.js'
import { type DeadLetterFilter, matches, ownDeadLetter } from './dead-letters.js'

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
export class Originals {
  constructor(
    private readonly plan: Plan,
    private readonly filter: DeadLetterFilter,
    private readonly cluster: Cluster | undefined,
    private readonly reporter: Reporter,
  ) {}

  /** The same offsets, as chunks that each use the state of one task. A dead letter that is not replayed is `kept`. */
  async revive(chunk: Chunk, signal: AbortSignal): Promise<Chunk[]> {
    const runs: { statePartition: number; records: ListedRecord[] }[] = [{ statePartition: 0, records: [] }]
    for (const raw of eachRecord(chunk)) {
      const letter = ownDeadLetter(raw, this.plan, this.reporter)
      if (!letter) continue
      const payload = matches(letter, this.filter) ? await this.payloadOf(letter, signal) : undefined
      const last = runs[runs.length - 1]
      const statePartition =
        payload && hasState(this.plan) && 'partition' in letter.source ? letter.source.partition : last.statePartition
      if (statePartition !== last.statePartition) runs.push({ statePartition, records: [] })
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
    return runs.map(({ statePartition, records }, index) => ({
      ...chunk,
      bytes: Buffer.alloc(0),
      framing: { kind: 'list', records },
      statePartition,
      from: starts[index],
      to: starts[index + 1] ?? chunk.to,
    }))
  }

  private async payloadOf(letter: DeadLetter, signal: AbortSignal): Promise<Payload | undefined> {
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

  private async fetchOriginal({ source, place }: DeadLetter, signal: AbortSignal): Promise<RawRecord | undefined> {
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
