import { createHash, type Hash } from 'node:crypto'
import { type FileHandle, open } from 'node:fs/promises'
import { basename } from 'node:path'
import { pipeline } from 'node:stream'
import { createGunzip } from 'node:zlib'
import { shortPath } from '../../config/yaml-file.js'
import type { Reading } from '../../formats/formats.js'
import { returnBuffer } from '../../model/buffer-pool.js'
import type { FileFraming } from '../../model/chunk.js'
import { codeOf, Invalid, messageOf } from '../../model/errors.js'
import { type Found, RowStream } from './row-stream.js'
import { UnreadableFile } from './splitter.js'

const BLOCK_BYTES = 512 * 1024
const NO_BYTES = Buffer.alloc(0)
/** A growing file up to this size is hashed again before each read. Of a larger one, only the ends are compared. */
const REHASH_BYTES = 8 * 1024 * 1024
const END_BYTES = 4096

/** How far a file has been read. */
export interface FileMark {
  records: number
  /** How many of its bytes those came from, at most, and their SHA-256. A file that does not start so is a new one. */
  bytes: number
  hash: string
  /** The length of the last record, if no line end followed it. */
  openRow?: number
}

/** Some of a file's rows: numbers `from` to `to - 1`, counted from 0. */
export interface FileRows {
  bytes: Buffer
  framing: FileFraming
  from: number
  to: number
  mark: FileMark
}

async function readAt(handle: FileHandle, position: number, into: Buffer): Promise<Buffer> {
  return into.subarray(0, (await handle.read(into, 0, into.length, position)).bytesRead)
}

export async function startsWith(handle: FileHandle, { bytes, hash }: FileMark): Promise<boolean> {
  const found = createHash('sha256')
  const buffer = Buffer.allocUnsafe(Math.min(BLOCK_BYTES, bytes))
  for (let at = 0; at < bytes; ) {
    const block = await readAt(handle, at, buffer.subarray(0, bytes - at))
    if (block.length === 0) return false
    found.update(block)
    at += block.length
  }
  return found.digest('hex') === hash
}

/** Reads one file as a stream, and can go on when it has grown. After a restart it reads from the top, and skips. */
export class FileReader {
  mark: FileMark = { records: 0, bytes: 0, hash: createHash('sha256').digest('hex') }
  private readonly stream: RowStream
  private readonly hash: Hash = createHash('sha256')
  private position = 0
  private ends = { first: NO_BYTES, last: NO_BYTES }

  /** `done` is what an earlier run has committed of the same file. */
  constructor(
    private readonly name: string,
    reading: Reading,
    private readonly done?: FileMark,
  ) {
    this.stream = new RowStream(name, reading)
  }

  get remark(): string | undefined {
    return this.stream.remark
  }

  /** Whether this is still the file that has been read so far. */
  async continues(handle: FileHandle): Promise<boolean> {
    if (this.position <= REHASH_BYTES) return startsWith(handle, this.markAt(0))
    const { first, last } = this.ends
    return (
      first.equals(await readAt(handle, 0, Buffer.alloc(first.length))) &&
      last.equals(await readAt(handle, this.position - last.length, Buffer.alloc(last.length)))
    )
  }

  /** Reads to the file's present end. With `final` that counts as its true end, and the reader is used up. */
  async *read(handle: FileHandle, final: boolean): AsyncGenerator<FileRows> {
    const start = this.position === 0 ? await readAt(handle, 0, Buffer.alloc(2)) : undefined
    const gzipped = start?.[0] === 0x1f && start[1] === 0x8b
    if (!final && start && (gzipped || start.length < 2)) return
    try {
      const blocks = gzipped
        ? pipeline(this.blocks(handle), createGunzip({ chunkSize: BLOCK_BYTES }), () => {})
        : this.blocks(handle)
      for await (const block of blocks)
        for await (const found of this.stream.push(block, 'now')) yield* this.number(found)
    } catch (error) {
      throw codeOf(error)?.startsWith('Z_')
        ? new UnreadableFile(`its gzip data is damaged or cut off (${messageOf(error)})`)
        : error
    }
    for await (const found of this.stream.push(NO_BYTES, final ? 'never' : 'later')) yield* this.number(found)
    this.mark = { ...this.markAt(this.mark.records), openRow: this.mark.openRow }
  }

  private async *blocks(handle: FileHandle): AsyncGenerator<Buffer> {
    for (;;) {
      const block = await readAt(handle, this.position, Buffer.allocUnsafe(BLOCK_BYTES))
      if (block.length === 0) return
      this.ends = {
        first: this.position === 0 ? Buffer.from(block.subarray(0, END_BYTES)) : this.ends.first,
        last: Buffer.from(block.subarray(-END_BYTES)),
      }
      this.position += block.length
      this.hash.update(block)
      yield block
    }
  }

  private markAt(records: number): FileMark {
    return { records, bytes: this.position, hash: this.hash.copy().digest('hex') }
  }

  private *number({ rows, bytes, layout }: Found): Generator<FileRows> {
    const from = this.mark.records
    const to = from + rows.count
    const lengthOf = (index: number): number => rows.table[3 * index + 1] - rows.table[3 * index]
    this.mark = { ...this.markAt(to), openRow: rows.unterminated ? lengthOf(rows.count - 1) : undefined }
    let skip = Math.max(0, (this.done?.records ?? 0) - from)
    if (
      skip > 0 &&
      skip <= rows.count &&
      this.done?.openRow !== undefined &&
      lengthOf(skip - 1) !== this.done.openRow
    ) {
      rows.broken.set(
        --skip,
        'the row grew after its first part had been read as a whole row. End each row with a line break, or raise source.settleMs.',
      )
    }
    if (skip >= rows.count) return returnBuffer(bytes.buffer)
    const broken = new Map([...rows.broken].map(([index, reason]) => [index - skip, reason]))
    const framing: FileFraming = {
      kind: 'file',
      source: { file: this.name, ...layout },
      rows: Float64Array.from(rows.table.slice(3 * skip)),
      broken,
    }
    yield { bytes, framing, from: from + skip, to, mark: this.mark }
  }
}

export const describeFault = (name: string, error: unknown): string =>
  `cannot read ${name}: ${error instanceof UnreadableFile ? error.message : (codeOf(error) ?? messageOf(error))}`

/** All of a file's rows that `done` does not cover. Throws Invalid if it cannot be read. */
export async function* readWholeFile(
  path: string,
  reading: Reading,
  name = basename(path),
  done?: FileMark,
): AsyncGenerator<FileRows> {
  let handle: FileHandle | undefined
  try {
    handle = await open(path)
    yield* new FileReader(name, reading, done && (await startsWith(handle, done)) ? done : undefined).read(handle, true)
  } catch (error) {
    throw new Invalid(describeFault(shortPath(path), error))
  } finally {
    await handle?.close()
  }
}
