import { createHash, type Hash } from 'node:crypto'
import { type FileHandle, open } from 'node:fs/promises'
import { basename } from 'node:path'
import { pipeline } from 'node:stream'
import { createGunzip } from 'node:zlib'
import { returnBuffer } from '../../common/bytes/buffer-pool.js'
import { codeOf, Invalid, messageOf, pathFault } from '../../common/errors.js'
import { shortPath } from '../../common/host/paths.js'
import type { FileFraming } from '../../model/chunk.js'
import { formatNamed, type Reading } from '../kinds.js'
import { readAt } from './read-at.js'
import { type ResumePoint, Stretch } from './resume.js'
import { RowStream } from './row-stream.js'
import { type Found, UnreadableFile } from './splitter.js'

const BLOCK_BYTES = 512 * 1024
const NO_BYTES = Buffer.alloc(0)
/** A growing file up to this size is hashed again before each read. For a larger file, only the two ends are compared. */
const REHASH_BYTES = 8 * 1024 * 1024
const END_BYTES = 4096
const HEAD_BYTES = 512

/** How far a file has been read. */
interface FileMark extends ResumePoint {
  /** At most how many of the file's bytes the rows came from, and their SHA-256. A file that starts differently is a new file. */
  bytes: number
  hash: string
  /** The length and hash of the file's first few bytes. */
  head?: Prefix
}

type Prefix = Pick<FileMark, 'bytes' | 'hash'>

/** Some of a file's rows: numbers `from` to `to - 1`, counted from 0. */
export interface FileRows {
  bytes: Buffer
  framing: FileFraming
  from: number
  to: number
  mark: FileMark
  stretch?: Stretch
}

export async function startsWith(handle: FileHandle, { bytes, hash }: Prefix): Promise<boolean> {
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

/** Whether this could be the file that the mark describes, part of the way through being rewritten in place. */
export async function mayBeRewritten(handle: FileHandle, { bytes, head }: FileMark): Promise<boolean> {
  const { size } = await handle.stat()
  return size < bytes && (!head || size < head.bytes || (await startsWith(handle, head)))
}

/** Reads one file as a stream, and can go on when it has grown. After a restart it reads from the top, and skips. */
export class FileReader {
  mark: FileMark = { records: 0, bytes: 0, hash: createHash('sha256').digest('hex') }
  finished = false
  private readonly stream: RowStream
  private readonly hash: Hash = createHash('sha256')
  private position = 0
  private ends = { first: NO_BYTES, last: NO_BYTES }

  /** `done` is what an earlier run has committed of the same file. */
  constructor(
    private readonly name: string,
    private readonly reading: Reading,
    private readonly done?: FileMark,
  ) {
    this.stream = new RowStream(name, reading)
  }

  get remarks(): string[] {
    return this.stream.remarks
  }

  /** Whether this is still the file that has been read so far. */
  async continues(handle: FileHandle): Promise<boolean> {
    if (this.position <= REHASH_BYTES) return startsWith(handle, this.prefix())
    const { first, last } = this.ends
    return (
      first.equals(await readAt(handle, 0, Buffer.alloc(first.length))) &&
      last.equals(await readAt(handle, this.position - last.length, Buffer.alloc(last.length)))
    )
  }

  /** Reads to the file's present end. If the file `isStill` there, that counts as its true end, and the reader is `finished`. */
  async *read(handle: FileHandle, isStill: () => Promise<boolean>, path: string): AsyncGenerator<FileRows> {
    const { readFile } = formatNamed(this.reading.format)
    if (readFile) {
      if (!(await isStill())) return
      // The file's rows may come from any of its bytes, so the mark covers all the bytes.
      for await (const _ of this.blocks(handle));
      for await (const found of readFile({ path, name: this.name }, this.reading, this.stream.ownRemarks))
        yield* this.number(found)
      this.finished = true
      this.mark = { ...this.mark, ...this.prefix() }
      return
    }
    const start = this.position === 0 ? await readAt(handle, 0, Buffer.alloc(2)) : undefined
    const gzipped = start?.[0] === 0x1f && start[1] === 0x8b
    if (start && (gzipped || start.length < 2) && !(await isStill())) return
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
    this.finished = gzipped || (await isStill())
    for await (const found of this.stream.push(NO_BYTES, this.finished ? 'never' : 'later')) yield* this.number(found)
    this.mark = { ...this.mark, ...this.prefix() }
  }

  private async *blocks(handle: FileHandle): AsyncGenerator<Buffer> {
    for (;;) {
      const block = await readAt(handle, this.position, Buffer.allocUnsafe(BLOCK_BYTES))
      if (block.length === 0) return
      this.ends = {
        first: this.position === 0 ? Buffer.from(block.subarray(0, END_BYTES)) : this.ends.first,
        last: Buffer.from(block.subarray(-END_BYTES)),
      }
      if (this.position === 0) {
        const head = block.subarray(0, HEAD_BYTES)
        this.mark.head = { bytes: head.length, hash: createHash('sha256').update(head).digest('hex') }
      }
      this.position += block.length
      this.hash.update(block)
      yield block
    }
  }

  private prefix(): Prefix {
    return { bytes: this.position, hash: this.hash.copy().digest('hex') }
  }

  private *number(found: Found): Generator<FileRows> {
    const { rows, bytes, layout } = found
    const stretch = new Stretch(found, this.mark)
    const [from, to] = [this.mark.records, stretch.end.records]
    this.mark = { ...this.mark, ...this.prefix(), ...stretch.end }
    const skip = this.done ? stretch.covered(this.done, found) : 0
    if (skip >= rows.count) return returnBuffer(bytes.buffer)
    const broken = new Map([...rows.broken].map(([index, reason]) => [index - skip, reason]))
    const framing: FileFraming = {
      kind: 'file',
      source: { file: this.name, ...layout },
      rows: Float64Array.from(rows.table.slice(3 * skip)),
      broken,
    }
    yield { bytes, framing, from: from + skip, to, mark: this.mark, stretch }
  }
}

export const describeFault = (name: string, error: unknown): string =>
  `cannot read ${name}: ${error instanceof UnreadableFile ? error.message : pathFault(error)}`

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
    yield* new FileReader(name, reading, done && (await startsWith(handle, done)) ? done : undefined).read(
      handle,
      async () => true,
      path,
    )
  } catch (error) {
    throw new Invalid(describeFault(shortPath(path), error))
  } finally {
    await handle?.close()
  }
}
