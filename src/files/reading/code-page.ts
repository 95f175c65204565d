import { isAscii, isUtf8 } from 'node:buffer'
import iconv from 'iconv-lite'
import { MAX_RECORD_BYTES } from '../../model/limits.js'
import { CR, Finder, LF } from './lines.js'

/** No UTF-8 text holds this byte, so a row that has it becomes a dead letter. */
const INVALID = Buffer.of(0xff)
const MAX_HELD_BYTES = 64 * 1024

/**
 * Reads a file that may be in a legacy code page, or in UTF-8 after all. Its lines with more than ASCII vote, so one
 * stray byte does not garble a UTF-8 file: it only makes its own row a dead letter.
 */
export class CodePage {
  remark: string | undefined
  private readonly decoder: ReturnType<typeof iconv.getDecoder>
  private readonly votes = { utf8: 0, legacy: 0 }
  /** The start of a line, which may end in the middle of a character. */
  private held = Buffer.alloc(0)

  constructor(private readonly encoding: string) {
    this.decoder = iconv.getDecoder(encoding as iconv.Encoding)
  }

  push(block: Buffer, final: boolean): Buffer {
    const bytes = this.wholeLines(this.held.length > 0 ? Buffer.concat([this.held, block]) : block, final)
    if (isAscii(bytes)) return bytes
    const { votes } = this
    const utf8Before = votes.utf8
    this.vote(bytes)
    if (votes.utf8 >= votes.legacy) return bytes
    if (votes.utf8 > utf8Before) this.remark = `it is read as ${this.encoding}, though some of its lines could be UTF-8`
    const parts = (this.decoder.write(bytes) + ((final && this.decoder.end()) || '')).split('\ufffd')
    return Buffer.concat(
      parts.flatMap((part, index) => (index > 0 ? [INVALID, Buffer.from(part)] : [Buffer.from(part)])),
    )
  }

  private wholeLines(bytes: Buffer, final: boolean): Buffer {
    let end = Math.max(bytes.lastIndexOf(LF), bytes.lastIndexOf(CR)) + 1
    // In no code page is a byte below "0" part of a longer character.
    if (bytes.length - end > MAX_HELD_BYTES) end = bytes.findLastIndex(byte => byte < 0x30) + 1
    if (final || isAscii(bytes.subarray(end)) || bytes.length - end > MAX_RECORD_BYTES) end = bytes.length
    this.held = Buffer.from(bytes.subarray(end))
    return bytes.subarray(0, end)
  }

  private vote(bytes: Buffer): void {
    const [feeds, returns] = [new Finder(bytes, LF), new Finder(bytes, CR)]
    for (let start = 0; start < bytes.length; ) {
      const line = bytes.subarray(start, Math.min(feeds.next(start), returns.next(start)))
      if (!isAscii(line)) this.votes[isUtf8(line) ? 'utf8' : 'legacy']++
      start += line.length + 1
    }
  }
}
