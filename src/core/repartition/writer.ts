import { ByteWriter } from '../../common/bytes/byte-writer.js'
import { groupBy } from '../../common/collections.js'
import { firstStageOf } from '../../config/plan/plan.js'
import type { StageEdge } from '../../config/plan/stage.js'
import { groupingOf, repartitionTopicOf } from '../../config/plan/stage.js'
import { readExactHeaders, writeSized } from '../../formats/record-batch/headers.js'
import type { Enveloped, Internal } from '../../model/content.js'
import type { TaskId } from '../../model/origin.js'
import type { Destinations } from '../../model/piece.js'
import type { RawRecord } from '../../model/raw-record.js'
import { attemptsOf, keyOf, payloadOf } from '../../model/raw-record.js'
import type { Combiner, Outgoing, Row } from '../../steps/contract/row.js'
import { StepFailure } from '../../steps/contract/row.js'
import type { StageParts } from '../engine/stage-parts.js'
import type { OutputBuffer, TopicTarget } from '../output/output-buffer.js'
import { TopicWriter } from '../output/topic-writer.js'
import type { TaskSnapshot } from '../time/timekeeper.js'
import { writeBroadcast, writeContent, writeOwn } from './internal-records.js'
import type { RowEncoder } from './row-encoder.js'

/** A record of partial totals is cut to about this many characters, so that any topic takes it. */
const TOTALS_LENGTH = 128 * 1024

/** Encodes what one stage's tasks write to internal topics. */
export class RepartitionWriter {
  /** By the index of the stage that reads each topic. */
  private topics: TopicWriter[] = []
  private readonly scratch = new ByteWriter()

  constructor(
    private readonly parts: Pick<StageParts, 'plan' | 'stage' | 'program' | 'sources'>,
    private readonly buffer: OutputBuffer,
    private readonly encoder: RowEncoder,
  ) {}

  aim(destinations: Destinations): void {
    this.topics = this.parts.plan.stages.map(
      stage => new TopicWriter(repartitionTopicOf(stage) ?? '', 'none', destinations),
    )
  }

  /** Sends the rows that are not combined. `first` is their batch's first record. Throws a StepFailure if a row does not encode. */
  send(edge: StageEdge, rows: Row[], first: RawRecord, partition: number): void {
    const { buffer, parts } = this
    const receiver = parts.plan.stages[edge.receiver]
    const usualSource = firstStageOf(parts.plan, receiver, edge.side).name
    for (const row of rows) {
      const { form, group, partial } = row.outgoing as Outgoing
      if (form === 'combined') continue
      try {
        const envelope = this.encoder.encode(row, first, buffer.arena)
        const { name } = parts.sources.of(row)
        if (name !== usualSource) envelope.sourceName = name
        const content: Internal =
          form === 'whole'
            ? { kind: 'repartitioned', envelope, group, side: edge.side, partial }
            : { kind: form, envelope, group }
        writeContent(buffer, row.record.headers, content)
        this.topics[edge.receiver].checkSize(buffer, 'the record')
        buffer.add(this.targetOf(edge, group, partition), Date.now())
      } catch (error) {
        throw new StepFailure(receiver.name, 'encode_failed', error, row.input)
      }
    }
  }

  /** Comes after every row of an attempt has been written, since combining cannot be taken back. */
  combine(edge: StageEdge, rows: Row[]): void {
    const combiner = this.combinerOf(edge)
    for (const row of rows) if (row.outgoing?.form === 'combined') combiner?.add(row)
  }

  /** Sends a replayed dead letter back to the task in which it failed. */
  sendBack(raw: RawRecord, task: TaskId, letter: Enveloped): void {
    for (const field of [keyOf(raw), payloadOf(raw)]) writeSized(field, this.buffer.arena)
    writeContent(this.buffer, readExactHeaders(raw), {
      ...letter,
      envelope: { ...letter.envelope, attempts: attemptsOf(raw) },
    })
    this.buffer.add(this.topics[task.stage].target(task.partition), Date.now())
  }

  /** Ends a piece. The reports come last, so that no record is overtaken by a watermark. */
  finish({ reports, broadcast }: TaskSnapshot): void {
    const { buffer, topics, parts } = this
    for (const edge of parts.stage.outputs) {
      const totals = groupBy(this.combinerOf(edge)?.drain() ?? [], ([group]) => this.targetOf(edge, group, 0))
      for (const [target, list] of totals) this.writeTotals(target, list)
    }
    for (const [edge, report] of reports)
      writeOwn(buffer, topics[edge.receiver].target(0), null, { kind: 'report', report })
    if (broadcast) writeBroadcast(buffer, topics[parts.stage.index], broadcast)
  }

  /** Forgets what a job that failed has left. */
  clear(): void {
    for (const edge of this.parts.stage.outputs) this.combinerOf(edge)?.drain()
  }

  private combinerOf(edge: StageEdge): Combiner | undefined {
    return this.parts.program.senders.get(edge)?.step?.combiner
  }

  /** A null key is the one group of a window with no `by`. In a join it matches nothing, and may stay in the sender's `partition`. */
  private targetOf({ receiver }: StageEdge, group: string | null, partition: number): TopicTarget {
    const { scratch, topics, parts } = this
    if (group === null)
      return topics[receiver].target(groupingOf(parts.plan.stages[receiver])?.spreadsNullKeys ? partition : 0)
    scratch.at = 0
    scratch.text(group)
    return topics[receiver].targetForKey(scratch.bytes, 0, scratch.at)
  }

  private writeTotals(target: TopicTarget, list: unknown[]): void {
    const json = JSON.stringify(list)
    if (json.length <= TOTALS_LENGTH || list.length === 1) writeOwn(this.buffer, target, json, { kind: 'totals' })
    else {
      const size = Math.max(1, Math.floor((0.75 * list.length * TOTALS_LENGTH) / json.length))
      for (let start = 0; start < list.length; start += size) this.writeTotals(target, list.slice(start, start + size))
    }
  }
}
