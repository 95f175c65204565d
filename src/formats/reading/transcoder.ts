import iconv from 'iconv-lite'
import { detectEncoding } from '../../common/text/encoding.js'
import { CodePage, withInvalidBytes } from './code-page.js'
import { UnreadableFile } from './splitter.js'

const NOT_TEXT: [start: string, what: string][] = [
  ['PK\x03\x04', 'a zip file or a spreadsheet workbook. Save it as CSV'],
  ['\xd0\xcf\x11\xe0', 'a spreadsheet workbook. Save it as CSV'],
  ['Obj\x01', 'an Avro container. Set format to avro'],
  ['PAR1\x15', 'a Parquet file. Set format to parquet'],
  ['\x28\xb5\x2f\xfd', 'compressed with zstd, and only gzip can be read'],
]

/**
 * Turns a file's bytes into UTF-8. An encoding that the file itself shows wins over the `encoding` setting, so that a
 * directory can mix Unicode files with files in one legacy code page.
 */
export class Transcoder {
  private begun = false
  private decoder: ReturnType<typeof iconv.getDecoder> | undefined
  /** The first half of a surrogate pair, if the last block ended in one. */
  private half = ''
  private codePage: CodePage | undefined

  constructor(
    private readonly encoding: string | undefined,
    private readonly declaredIn?: (head: Buffer) => string | undefined,
  ) {}

  get remark(): string | undefined {
    return this.codePage?.remark
  }

  /** The first block must be long enough to hold a byte-order mark, unless it is the whole file. */
  push(bytes: Buffer, final: boolean): Buffer {
    const block = this.begun ? bytes : this.begin(bytes)
    this.begun = true
    if (!this.decoder) return this.codePage?.push(block, final) ?? block
    const text = this.half + this.decoder.write(block) + ((final && this.decoder.end()) || '')
    this.half = !final && /[\ud800-\udbff]/.test(text.slice(-1)) ? text.slice(-1) : ''
    const whole = this.half ? text.slice(0, -1) : text
    return whole.isWellFormed() ? Buffer.from(whole) : withInvalidBytes(whole.split(/\p{Cs}/u))
  }

  private begin(block: Buffer): Buffer {
    const [, what] = NOT_TEXT.find(([start]) => block.toString('latin1', 0, start.length) === start) ?? []
    if (what) throw new UnreadableFile(`it is ${what}.`)
    const { encoding = this.declaredIn?.(block) ?? this.encoding ?? 'utf-8', markBytes = 0 } =
      detectEncoding(block) ?? {}
    if (!iconv.encodingExists(encoding))
      throw new UnreadableFile(`it declares the encoding ${encoding}, which is not known.`)
    if (!/^(utf|ucs)/i.test(encoding)) this.codePage = new CodePage(encoding)
    else if (!/^utf-?8$/i.test(encoding)) this.decoder = iconv.getDecoder(encoding as iconv.Encoding)
    // A file that two programs have each saved may have two byte-order marks.
    const body = block.subarray(markBytes)
    return markBytes === 3 && detectEncoding(body)?.markBytes === 3 ? body.subarray(3) : body
  }
}
