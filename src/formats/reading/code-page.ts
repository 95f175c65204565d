import { isAscii, isUtf8 } from 'node:buffer'
import iconv from 'iconv-lite'
import { MAX_RECORD_BYTES } from '../../common/limits.js'
import { CR, Finder, LF } from './lines.js'

/** No UTF-8 text holds this byte, so a row that has it becomes a dead letter. */
const INVALID = Buffer.of(0xff)
const MAX_VOTES = 256
const MAX_HELD_BYTES = 64 * 1024

/** Joins pieces of text as UTF-8, with an invalid byte in each gap where something could not be decoded. */
export const withInvalidBytes = (parts: string[]): Buffer =>
  Buffer.concat(parts.flatMap((part, index) => (index > 0 ? [INVALID, Buffer.from(part)] : [Buffer.from(part)])))

/**
 * Reads a file that may be in a legacy code page, or in UTF-8 after all. The different runs of bytes beyond ASCII vote,
 * so that neither a stray byte nor one common word that happens to be valid UTF-8 garbles a whole file.
 */
export class CodePage {
  remark: string | undefined
  private readonly decoder: ReturnType<typeof iconv.getDecoder>
  private readonly votes = { utf8: new Set<string>(), legacy: new Set<string>() }
  /** The start of a line, which may end in the middle of a character. */
  private held = Buffer.alloc(0)

  constructor(private readonly encoding: string) {
    this.decoder = iconv.getDecoder(encoding as iconv.Encoding)
  }

  push(block: Buffer, final: boolean): Buffer {
    const bytes = this.wholeLines(this.held.length > 0 ? Buffer.concat([this.held, block]) : block, final)
    if (isAscii(bytes)) return bytes
    const { utf8, legacy } = this.vote(bytes)
    const isUnicode = utf8.size >= 2 * legacy.size
    if (utf8.size > 0 && legacy.size > 0 && 10 * utf8.size >= legacy.size)
      this.remark = `some of its lines are valid UTF-8 and some are not; it is read as ${isUnicode ? 'UTF-8' : this.encoding}`
    if (isUnicode) return bytes
    return withInvalidBytes((this.decoder.write(bytes) + ((final && this.decoder.end()) || '')).split('\ufffd'))
  }

  private wholeLines(bytes: Buffer, final: boolean): Buffer {
    let end = Math.max(bytes.lastIndexOf(LF), bytes.lastIndexOf(CR)) + 1
    // In no code page is a byte below "0" part of a longer character.
    if (bytes.length - end > MAX_HELD_BYTES) end = bytes.findLastIndex(byte => byte < 0x30) + 1
    if (final || isAscii(bytes.subarray(end)) || bytes.length - end > MAX_RECORD_BYTES) end = bytes.length
    this.held = Buffer.from(bytes.subarray(end))
    return bytes.subarray(0, end)
  }

  private vote(bytes: Buffer): typeof this.votes {
    const { utf8, legacy } = this.votes
    if (utf8.size >= MAX_VOTES && isUtf8(bytes)) return this.votes
    const [feeds, returns] = [new Finder(bytes, LF), new Finder(bytes, CR)]
    for (let start = 0; start < bytes.length && legacy.size < MAX_VOTES; ) {
      const line = bytes.subarray(start, Math.min(feeds.next(start), returns.next(start)))
      start += line.length + 1
      if (isAscii(line)) continue
      const side = isUtf8(line) ? utf8 : legacy
      for (const [run] of line.toString('latin1').matchAll(/[\x80-\xff]{1,12}/g))
        if (side.size < MAX_VOTES) side.add(run)
    }
    return this.votes
  }
}
