import { isUtf8 } from 'node:buffer'
import { BadData } from '../../common/errors.js'

const ADVICE = 'If it comes from a file in a legacy code page, set source.encoding, such as windows-1252.'

/** Node's own decoding would put U+FFFD in place of invalid bytes, and say nothing. */
export function readUtf8(bytes: Buffer, start: number, end: number): string {
  const text = bytes.toString('utf8', start, end)
  if (text.includes('\ufffd') && !isUtf8(bytes.subarray(start, end))) {
    const reason = `it is not valid UTF-8. ${ADVICE}`
    throw new BadData(reason, reason)
  }
  return text
}

export const skipByteOrderMark = (bytes: Buffer, start: number, end: number): number =>
  bytes[start] === 0xef && end - start >= 3 && bytes[start + 1] === 0xbb && bytes[start + 2] === 0xbf
    ? start + 3
    : start

const SHORT_TEXT_BYTES = 4
const shortTexts = new Map<number, string>()

/** Short values are mostly codes from a small set, and finding one again is quicker than a native call to make it. */
export function readAscii(bytes: Buffer, start: number, end: number): string {
  if (end - start > SHORT_TEXT_BYTES) return bytes.toString('latin1', start, end)
  let code = 1
  for (let at = start; at < end; at++) code = code * 128 + bytes[at]
  let text = shortTexts.get(code)
  if (text === undefined) {
    text = bytes.toString('latin1', start, end)
    if (shortTexts.size < 4096) shortTexts.set(code, text)
  }
  return text
}

/** Throws for text that would change as it was written. */
export function encodable(text: string): string {
  if (!text.isWellFormed()) throw new BadData('a string has half of a surrogate pair, which UTF-8 cannot hold')
  return text
}
