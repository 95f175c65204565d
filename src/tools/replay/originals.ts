import { isUtf8 } from 'node:buffer'
import { join } from 'node:path'
import iconv from 'iconv-lite'
import { Fatal, Invalid } from '../../common/errors.js'
import type { Plan } from '../../config/plan/plan.js'
import { firstStageOf, hasState, sourceOf } from '../../config/plan/plan.js'
import type { Stage } from '../../config/plan/stage.js'
import { readsSource, stepsIn } from '../../config/plan/stage.js'
import { countPartitions, offsetsAt } from '../../connectors/kafka/admin/topics.js'
import type { Cluster } from '../../connectors/kafka/client/cluster.js'
import { idOf } from '../../connectors/kafka/client/partitions.js'
import { scan } from '../../connectors/kafka/fetching/scan.js'
import { isInputHeader } from '../../core/dead-letters/as-headers.js'
import { type DeadLetter, isOriginal } from '../../core/dead-letters/dead-letter.js'
import { readWholeFile } from '../../formats/reading/file-reader.js'
import { eachRecord, type Packed } from '../../formats/reading/unpack.js'
import { readExactHeaders } from '../../formats/record-batch/headers.js'
import type { Chunk } from '../../model/chunk.js'
import type { Content, Enveloped } from '../../model/content.js'
import type { ListedRecord } from '../../model/listed-record.js'
import { detached } from '../../model/listed-record.js'
import type { TaskId } from '../../model/origin.js'
import { SOURCE_STEP } from '../../model/piece.js'
import type { Reporter } from '../../model/ports.js'
import type { RawRecord } from '../../model/raw-record.js'
import { keyOf, payloadOf } from '../../model/raw-record.js'
import { parseFailedContent } from '../../model/stored/content.js'
import { type DeadLetterFilter, matches, ownDeadLetter } from './dead-letters.js'

type Payload = Pick<ListedRecord, 'key' | 'value' | 'headers' | 'source'>

const listed = (payload: Payload): Payload => ({ source: payload.source, ...detached(payload) })

const payloadIn = (raw: RawRecord): Payload => ({
  source: raw.source,
  key: keyOf(raw),
  value: payloadOf(raw),
  headers: readExactHeaders(raw),
})

type Unplaced = Omit<ListedRecord, 'offset'>

const kept = (raw: RawRecord): Unplaced => ({
  ...listed(payloadIn(raw)),
  place: raw.place,
  timestamp: raw.timestamp,
  content: { kind: 'kept-letter' },
})

/** Names the place at which a dead letter would enter its stage, if the stage no longer has that place. */
function lostStepOf(plan: Plan, stage: Stage, content: Content | undefined): string | undefined {
  if (content?.kind === 'timer' && !stepsIn(stage).some(step => step.name === content.step && step.timers))
    return `the timers of "${content.step}"`
  if (content?.kind !== 'set-aside') return undefined
  const isFed = stage.outputs.some(
    edge => plan.stages[edge.receiver].name === content.step && edge.side === content.side,
  )
  return isFed ? undefined : `the way from "${stage.name}" to "${content.step}"`
}

/** Turns stored dead letters back into the records that they were. */
export class Originals {
  constructor(
    private readonly plan: Plan,
    private readonly filter: DeadLetterFilter,
    private readonly cluster: Cluster | undefined,
    private readonly reporter: Reporter,
  ) {}

  /**
   * Turns a chunk of dead letters into chunks of the original records, at the same offsets. Each new chunk uses the state of one
   * task. A dead letter that is not replayed is kept as it is.
   */
  async revive(chunk: Chunk, signal: AbortSignal): Promise<Chunk[]> {
    const runs: { state: TaskId; records: ListedRecord[] }[] = [{ state: { stage: 0, partition: 0 }, records: [] }]
    for (const raw of eachRecord(chunk)) {
      const letter = ownDeadLetter(raw, this.plan, this.reporter)
      if (!letter) continue
      const original = matches(letter, this.filter) ? await this.originalOf(letter, signal) : undefined
      const { state } = runs[runs.length - 1]
      const { task = state, record } = original ?? { record: kept(raw) }
      if (task.stage !== state.stage || task.partition !== state.partition) runs.push({ state: task, records: [] })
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

  /** `task` is the source's task that runs the record. Any task will do for a record that is only sent back to a later stage. */
  private async originalOf(
    letter: DeadLetter,
    signal: AbortSignal,
  ): Promise<{ task?: TaskId; record: Unplaced } | undefined> {
    const { plan } = this
    const { source, sourceName = SOURCE_STEP, place, timestamp, attempts } = letter
    const failed = parseFailedContent(letter.content)
    const [name, partition] = failed?.task ?? [sourceName, 'partition' in source ? source.partition : 0]
    const stage = plan.stages.find(each => each.name === name)
    const lost = stage ? lostStepOf(plan, stage, failed?.content) : `"${name}"`
    if (!stage || lost)
      return void this.reporter.warn(
        `some dead letters belong to ${lost}, which the pipeline no longer has, so they are not replayed`,
      )
    const payload = await this.payloadOf(letter, firstStageOf(plan, stage), signal)
    if (!payload) return undefined
    const record = { ...listed(payload), place, timestamp, attempts, content: failed?.content }
    if (readsSource(stage)) return { task: { stage: stage.index, partition: hasState(plan) ? partition : 0 }, record }
    return {
      record: {
        ...record,
        content: { kind: 'returning', task: { stage: stage.index, partition }, letter: failed?.content as Enveloped },
      },
    }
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
    // A row that failed because `source.encoding` was not set is still in its original encoding.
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
