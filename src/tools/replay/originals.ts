import { isUtf8 } from 'node:buffer'
import { join } from 'node:path'
import iconv from 'iconv-lite'
import { Fatal, Invalid } from '../../common/errors.js'
import type { Plan } from '../../config/plan/plan.js'
import { hasState, type Stage, sourceOf, stepsOf } from '../../config/plan/plan.js'
import { countPartitions, offsetsAt } from '../../connectors/kafka/admin/topics.js'
import type { Cluster } from '../../connectors/kafka/client/cluster.js'
import { idOf } from '../../connectors/kafka/client/partitions.js'
import { scan } from '../../connectors/kafka/fetching/scan.js'
import { isInputHeader } from '../../core/dead-letters/as-headers.js'
import { type DeadLetter, isOriginal } from '../../core/dead-letters/dead-letter.js'
import { parseCarried } from '../../core/repartition/carried.js'
import { readWholeFile } from '../../formats/reading/file-reader.js'
import { eachRecord, type Packed } from '../../formats/reading/unpack.js'
import { readExactHeaders } from '../../formats/record-batch/headers.js'
import { type Chunk, detached, keyOf, type ListedRecord, payloadOf, type RawRecord } from '../../model/chunk.js'
import type { Carried } from '../../model/content.js'
import { SOURCE_STEP } from '../../model/piece.js'
import type { Reporter, TaskId } from '../../model/ports.js'
import { type DeadLetterFilter, matches, ownDeadLetter } from './dead-letters.js'

type Payload = Pick<ListedRecord, 'key' | 'value' | 'headers' | 'source'>

const listed = (payload: Payload): Payload => ({ source: payload.source, ...detached(payload) })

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
    const runs: { state: TaskId; records: ListedRecord[] }[] = [{ state: { stage: 0, partition: 0 }, records: [] }]
    for (const raw of eachRecord(chunk)) {
      const letter = ownDeadLetter(raw, this.plan, this.reporter)
      if (!letter) continue
      const carried = parseCarried(letter.carried)
      const last = runs[runs.length - 1]
      const own = matches(letter, this.filter) ? this.taskOf(letter, carried, last.state) : undefined
      const payload = own && (await this.payloadOf(letter, this.plan.stages[own.stage], signal))
      const state = own && payload ? own : last.state
      if (state.stage !== last.state.stage || state.partition !== last.state.partition)
        runs.push({ state, records: [] })
      const record = payload
        ? {
            ...listed(payload),
            place: letter.place,
            timestamp: letter.timestamp,
            replay: { attempts: letter.attempts },
            carried,
          }
        : { ...listed(payloadIn(raw)), place: raw.place, timestamp: raw.timestamp, replay: 'kept' as const }
      runs[runs.length - 1].records.push({ ...record, offset: raw.offset })
    }
    const starts = runs.map((run, index) => (index === 0 ? chunk.from : run.records[0].offset))
    return runs.map(({ state, records }, index) => ({
      ...chunk,
      bytes: Buffer.alloc(0),
      framing: { kind: 'list', records },
      state,
      from: starts[index],
      to: starts[index + 1] ?? chunk.to,
    }))
  }

  /** The source task that takes a dead letter. Any will do for one that it only sends on to a later stage. */
  private taskOf({ source, sourceName }: DeadLetter, carried: Carried | undefined, any: TaskId): TaskId | undefined {
    const { plan } = this
    const [name, partition] = carried?.task ?? [sourceName ?? SOURCE_STEP, 'partition' in source ? source.partition : 0]
    const stage = plan.stages.find(each => each.name === name)
    const hasTimers = !carried?.timer || stepsOf(plan).some(step => step.name === carried.timer && step.timers)
    if (!stage || !hasTimers)
      return void this.reporter.warn(
        `some dead letters belong to ${stage ? `the timers of "${carried?.timer}"` : `"${name}"`}, which the pipeline no longer has, so they are not replayed`,
      )
    return stage.repartition ? any : { stage: stage.index, partition: hasState(plan) ? partition : 0 }
  }

  private async payloadOf(letter: DeadLetter, stage: Stage, signal: AbortSignal): Promise<Payload | undefined> {
    if (!letter.replayable)
      return void this.reporter.warn(
        'some dead letters cannot be replayed, such as rejected aggregates, and stay as they are',
      )
    if (letter.omitted) {
      const raw = await this.fetchOriginal(letter, stage, signal)
      if (!raw || !isOriginal(raw, letter))
        return void this.reporter.warn(
          'some payloads were omitted from their dead letters and can no longer be read from the source, so those dead letters are not replayed',
        )
      return { ...payloadIn(raw), headers: readExactHeaders(raw).filter(isInputHeader) }
    }
    // A row that failed for want of `source.encoding` is still in its code page.
    const { encoding } = sourceOf(this.plan, stage).reading
    const isLegacy = encoding && letter.value && !isUtf8(letter.value)
    return isLegacy
      ? { ...letter, value: Buffer.from(iconv.decode(letter.value as Buffer, encoding as iconv.Encoding)) }
      : letter
  }

  private async fetchOriginal(
    { source, place }: DeadLetter,
    stage: Stage,
    signal: AbortSignal,
  ): Promise<RawRecord | undefined> {
    const { cluster } = this
    const { directory, reading } = sourceOf(this.plan, stage)
    const findIn = async (chunks: AsyncIterable<Packed>): Promise<RawRecord | undefined> => {
      const found: RawRecord[] = []
      for await (const chunk of chunks) for (const raw of eachRecord(chunk)) if (raw.place === place) found.push(raw)
      return found.length === 1 && found[0].broken === undefined ? found[0] : undefined
    }
    try {
      if ('file' in source)
        return directory && !source.file.split('/').includes('..')
          ? await findIn(readWholeFile(join(directory, source.file), reading, source.file))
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
