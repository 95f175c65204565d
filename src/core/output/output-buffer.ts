import { ByteWriter } from '../../common/bytes/byte-writer.js'
import { MIB } from '../../common/limits.js'
import type { Section } from '../../formats/codec.js'
import { BatchWriter } from '../../formats/record-batch/write.js'
import type { Compression, FileBlock, Piece, TopicBatch } from '../../model/piece.js'

/** Batches stay under this even where a topic takes more, since readers fetch about this much at a time. */
const USUAL_BATCH_BYTES = MIB
const SMALL_BATCH_BYTES = 16 * 1024
const JOINED_BATCH_BYTES = 256 * 1024
const KEPT_ARENA_BYTES = 8 * MIB
const NO_HEADER = new Uint8Array(0)

export interface TopicTarget {
  topic: string
  partition: number
  codec: Compression
  maxBytes: number
}

export type FileTarget = Pick<FileBlock, 'directory' | 'folder' | 'extension'>

type Target = TopicTarget | FileTarget

/** Rows that have shapes share a block even if their shapes differ. Other rows must be of the same section. */
const sharesBlock = (first?: Section, next?: Section): boolean => (first?.shape ? Boolean(next?.shape) : next === first)

function extendRuns(runs: NonNullable<FileBlock['runs']>, shape: NonNullable<Section['shape']>, end: number): void {
  if (runs.at(-1)?.shape === shape) runs[runs.length - 1].end = end
  else runs.push({ shape, end })
}

/**
 * Holds a piece's encoded records until it is finished. Each record is written to `arena` and then claimed with `add`: for a
 * topic, a record's body; for a file, a row. Undoing a failed attempt then only forgets the latest records.
 */
export class OutputBuffer {
  arena = new ByteWriter()
  private readonly targets: Target[] = []
  private readonly ends: number[] = []
  private readonly timestamps: number[] = []
  private readonly sections = new Map<number, Section>()
  private count = 0
  private scratch = new ByteWriter()

  /** Where the record that is being written starts. */
  get start(): number {
    return this.startOf(this.count)
  }

  mark(): number {
    return this.count
  }

  rollBack(mark = this.count): void {
    for (; this.count > mark; this.count--) if (this.sections.size > 0) this.sections.delete(this.count - 1)
    this.arena.at = this.start
  }

  add(target: Target, timestamp: number, section?: Section): void {
    if (section) this.sections.set(this.count, section)
    this.targets[this.count] = target
    this.timestamps[this.count] = timestamp
    this.ends[this.count++] = this.arena.at
  }

  /** Lays everything out as batches and blocks, in `memory` if that is given and large enough, and starts afresh. */
  finish(memory: ArrayBuffer | undefined): Pick<Piece, 'memory' | 'batches' | 'blocks'> {
    const groups = new Map<Target, number[]>()
    let group: number[] = []
    for (let entry = 0; entry < this.count; entry++) {
      if (entry === 0 || this.targets[entry] !== this.targets[entry - 1]) {
        group = groups.get(this.targets[entry]) ?? []
        groups.set(this.targets[entry], group)
      }
      group.push(entry)
    }
    const out = new ByteWriter(
      memory ? Buffer.from(memory) : Buffer.allocUnsafeSlow(this.arena.at + 8 * this.count + 64 * groups.size),
    )
    const batches: Placed<TopicBatch>[] = []
    const blocks: Placed<FileBlock>[] = []
    for (const [target, entries] of groups) {
      if ('topic' in target) this.writeBatches(target, entries, out, batches)
      else this.writeBlocks(target, entries, out, blocks)
    }
    this.rollBack(0)
    if (this.arena.bytes.length > KEPT_ARENA_BYTES) [this.arena, this.scratch] = [new ByteWriter(), new ByteWriter()]
    // Views are made last, since the buffer may have been replaced by a larger one.
    const viewed = <T>({ start, end, item }: Placed<T>): T => ({ ...item, bytes: out.bytes.subarray(start, end) }) as T
    return { memory: out.bytes.buffer as ArrayBuffer, batches: batches.map(viewed), blocks: blocks.map(viewed) }
  }

  private startOf(entry: number): number {
    return entry === 0 ? 0 : this.ends[entry - 1]
  }

  private writeBatches(
    { topic, partition, codec, maxBytes }: TopicTarget,
    entries: number[],
    out: ByteWriter,
    batches: Placed<TopicBatch>[],
  ): void {
    const usualBytes = Math.min(maxBytes, USUAL_BATCH_BYTES)
    for (let next = 0; next < entries.length; ) {
      const start = out.at
      this.scratch.at = 0
      const writer = new BatchWriter(codec === 'none' ? out : this.scratch)
      for (; next < entries.length; next++) {
        const entry = entries[next]
        if (!writer.hasRoom(this.ends[entry] - this.startOf(entry), usualBytes)) break
        writer.add(this.timestamps[entry], this.arena.bytes, this.startOf(entry), this.ends[entry])
      }
      const small = writer.bytes <= Math.min(maxBytes, SMALL_BATCH_BYTES)
      writer.finish(small ? 'none' : codec)
      out.copy(this.scratch.view())
      const deferred = small ? { codec, maxBytes: Math.min(maxBytes, JOINED_BATCH_BYTES) } : undefined
      batches.push({ start, end: out.at, item: { topic, partition, deferred } })
    }
  }

  private writeBlocks(target: FileTarget, entries: number[], out: ByteWriter, blocks: Placed<FileBlock>[]): void {
    for (let next = 0; next < entries.length; ) {
      const start = out.at
      const first = next
      const section = this.sections.get(entries[next])
      const runs: FileBlock['runs'] = section?.shape && []
      for (; next < entries.length; next++) {
        const own = this.sections.get(entries[next])
        if (!sharesBlock(section, own)) break
        out.copy(this.arena.bytes, this.startOf(entries[next]), this.ends[entries[next]])
        if (runs && own?.shape) extendRuns(runs, own.shape, out.at - start)
      }
      if (section?.wrap) {
        const wrapped = section.wrap(out.view(start), next - first)
        out.at = start
        out.copy(wrapped)
      }
      const header = new Uint8Array(section?.header ?? NO_HEADER)
      blocks.push({ start, end: out.at, item: { ...target, header, runs } })
    }
  }
}

interface Placed<T> {
  start: number
  end: number
  item: Omit<T, 'bytes'>
}
