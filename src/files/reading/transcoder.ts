import { isAscii, isUtf8 } from 'node:buffer'
import iconv from 'iconv-lite'
import { detectEncoding } from '../../text/encoding.js'
import { UnreadableFile } from './splitter.js'

const NOT_TEXT: [start: string, what: string][] = [
  ['PK\x03\x04', 'a zip file or a spreadsheet workbook. Save it as CSV'],
  ['\xd0\xcf\x11\xe0', 'a spreadsheet workbook. Save it as CSV'],
  ['Obj\x01', 'an Avro container. Set format to avro'],
  ['PAR1\x15', 'a Parquet file, which cannot be read'],
  ['\x28\xb5\x2f\xfd', 'compressed with zstd, and only gzip can be read'],
]

/** No UTF-8 text holds this byte, so a row that has it becomes a dead letter. */
const INVALID = Buffer.of(0xff)

/** Whether a block is UTF-8, apart from a character that its end may have cut. */
const looksUtf8 = (block: Buffer): boolean =>
  [0, 1, 2, 3].some(cut => {
    const kept = block.subarray(0, block.length - cut)
    return isUtf8(kept) && !isAscii(kept) && (cut === 0 || block.length > 4096)
  })

/**
 * Turns a file's bytes into UTF-8. What the file shows of itself wins over the `encoding` setting, so that a directory
 * can mix Unicode files with those in one legacy code page.
 */
export class Transcoder {
  private decoder: ReturnType<typeof iconv.getDecoder> | undefined
  private state: 'start' | 'ascii' | 'settled' = 'start'
  private isLegacy = false

  constructor(private readonly encoding: string | undefined) {}

  /** The first block must be long enough to hold a byte-order mark, unless it is the whole file. */
  push(bytes: Buffer): Buffer {
    const block = this.state === 'start' ? this.begin(bytes) : bytes
    if (this.state === 'ascii' && !isAscii(block)) {
      this.state = 'settled'
      this.isLegacy = !looksUtf8(block)
      if (this.isLegacy) this.decoder = iconv.getDecoder(this.encoding as iconv.Encoding)
    }
    return this.decoder ? this.toUtf8(this.decoder.write(block)) : block
  }

  private begin(block: Buffer): Buffer {
    const [, what] = NOT_TEXT.find(([start]) => block.toString('latin1', 0, start.length) === start) ?? []
    if (what) throw new UnreadableFile(`it is ${what}.`)
    const { encoding = this.encoding ?? 'utf-8', markBytes = 0 } = detectEncoding(block) ?? {}
    this.state = /^(utf|ucs)/i.test(encoding) ? 'settled' : 'ascii'
    if (this.state === 'settled' && !/^utf-?8$/i.test(encoding))
      this.decoder = iconv.getDecoder(encoding as iconv.Encoding)
    // A file that two programs have each saved may have two marks.
    const body = block.subarray(markBytes)
    return markBytes === 3 && detectEncoding(body)?.markBytes === 3 ? body.subarray(3) : body
  }

  private toUtf8(text: string): Buffer {
    if (!this.isLegacy || !text.includes('\ufffd')) return Buffer.from(text)
    return Buffer.concat(
      text.split('\ufffd').flatMap((part, index) => (index > 0 ? [INVALID, Buffer.from(part)] : [Buffer.from(part)])),
    )
  }
}
