import { ByteWriter } from '../../common/bytes/byte-writer.js'
import type { Plan, Stage } from '../../config/plan/plan.js'
import { patchesOf, writableAsJson } from '../../formats/json/exact.js'
import { stringifyJson } from '../../formats/json/stringify.js'
import { readExactHeaders, writeSized } from '../../formats/record-batch/headers.js'
import { keyOf, payloadOf, type RawRecord } from '../../model/chunk.js'
import type { Carried } from '../../model/content.js'
import type { Destinations } from '../../model/piece.js'
import type { Combiner, Row, Shipment } from '../../steps/contract/row.js'
import { previewedOffset } from '../../steps/runtime/run-steps.js'
import type { RecordDecoder } from '../decoding/record-decoder.js'
import { writeJson } from '../output/json-writer.js'
import type { OutputBuffer, TopicTarget } from '../output/output-buffer.js'
import { TopicWriter } from '../output/topic-writer.js'
import type { Standing } from '../time/timekeeper.js'
import { writeBroadcast, writeCarried, writeOwn } from './signals.js'

/** Blocks of totals are cut to about this many characters, so that any topic takes them. */
const BLOCK_LENGTH = 128 * 1024

/** Encodes what one stage's tasks write to internal topics. */
export class RepartitionWriter {
  private topics: (TopicWriter | undefined)[] = []
  private readonly scratch = new ByteWriter()

  constructor(
    private readonly plan: Plan,
    private readonly stage: Stage,
    private readonly buffer: OutputBuffer,
    private readonly decoder: RecordDecoder,
    private readonly combiner: Combiner | undefined,
    private readonly isPreview: boolean,
  ) {}

  aim(destinations: Destinations): void {
    this.topics = this.plan.stages.map(({ repartition }) =>
      repartition ? new TopicWriter(repartition, 'none', destinations) : undefined,
    )
  }

  /** Sends a row whole. A batch's aggregate takes its origin from `first`. Throws if it does not encode. */
  write(row: Row, first: RawRecord, partition: number): void {
    const { buffer, decoder } = this
    const { arena } = buffer
    const { record, input, stamp, sink, schema } = row
    const { group, part, goesAround } = row.shipment as Shipment
    const { source, place, carried: before, replay } = input?.raw ?? first
    const isKeyJson = record.key !== null && !(record.key instanceof Uint8Array)
    const patches = patchesOf(record.value)
    writeSized(
      isKeyJson ? (decoder.spelledKey(row) ?? stringifyJson(record.key)) : (record.key as Buffer | null),
      arena,
    )
    if (row.isTombstone) arena.varint(-1)
    else {
      const mark = arena.beginSized()
      writeJson(writableAsJson(record.value, patches), row, decoder, arena)
      arena.endSized(mark)
    }
    writeCarried(buffer, record.headers, {
      group,
      goesAround,
      side: this.stage.next?.side || undefined,
      part,
      stamp,
      origin: ['file' in source ? { file: source.file } : { topic: source.topic, partition: source.partition }, place],
      timestamp: record.timestamp,
      patches: patches.length > 0 ? patches : undefined,
      keyPatches: isKeyJson ? patchesOf(record.key) : undefined,
      schema: schema && decoder.nameOf(schema),
      keySchema: input?.keySchema && decoder.nameOf(input.keySchema),
      isDeclared: row.schemaIsDeclared || undefined,
      edits: row.edits?.steps,
      sink,
      attempts: typeof replay === 'object' ? replay.attempts : before?.attempts,
      previewed: this.isPreview ? previewedOffset(input?.raw) : undefined,
    })
    this.next.checkSize(buffer, 'the record')
    buffer.add(this.targetOf(group, partition), Date.now())
  }

  /** Comes after every row of an attempt has been written, since it cannot be taken back. */
  combine(rows: Row[]): void {
    for (const row of this.combiner ? rows : []) if (row.shipment?.isCombined) this.combiner?.add(row)
  }

  /** Sends a replayed dead letter back to the task in which it failed. */
  forward(raw: RawRecord, stage: number, attempts: number): void {
    const { task, ...carried } = raw.carried as Carried
    for (const field of [keyOf(raw), payloadOf(raw)]) writeSized(field, this.buffer.arena)
    writeCarried(this.buffer, readExactHeaders(raw), { ...carried, attempts })
    this.buffer.add((this.topics[stage] as TopicWriter).target(task?.[1] ?? 0), Date.now())
  }

  /** Ends a piece. Its report comes last, so that no record is overtaken by the watermark. */
  finish({ report, broadcast }: Standing): void {
    const blocks = new Map<TopicTarget, unknown[]>()
    for (const part of this.combiner?.drain() ?? []) {
      const target = this.targetOf(part[0], 0)
      const block = blocks.get(target)
      if (block) block.push(part)
      else blocks.set(target, [part])
    }
    for (const [target, parts] of blocks) this.writeBlocks(target, parts)
    if (report) writeOwn(this.buffer, this.next.target(0), null, { kind: 'report', part: report })
    const own = this.topics[this.stage.index]
    if (own && broadcast) writeBroadcast(this.buffer, own, broadcast)
  }

  /** Forgets what a job that failed has left. */
  clear(): void {
    this.combiner?.drain()
  }

  private get next(): TopicWriter {
    return this.topics[this.stage.next?.stage as number] as TopicWriter
  }

  /** A null key is the one group of a window with no `by`; but in a join it matches nothing, and may go anywhere. */
  private targetOf(group: string | null, partition: number): TopicTarget {
    const { scratch, next } = this
    if (group === null)
      return next.target(this.plan.stages[this.stage.next?.stage as number].steps[0].groups?.with ? partition : 0)
    scratch.at = 0
    scratch.text(group)
    return next.targetForKey(scratch.bytes, 0, scratch.at)
  }

  private writeBlocks(target: TopicTarget, parts: unknown[]): void {
    const json = JSON.stringify(parts)
    if (json.length <= BLOCK_LENGTH || parts.length === 1) writeOwn(this.buffer, target, json, { kind: 'block' })
    else {
      const size = Math.max(1, Math.floor((0.75 * parts.length * BLOCK_LENGTH) / json.length))
      for (let start = 0; start < parts.length; start += size)
        this.writeBlocks(target, parts.slice(start, start + size))
    }
  }
}
