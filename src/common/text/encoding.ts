import { isUtf8 } from 'node:buffer'
import iconv from 'iconv-lite'

const MARKS: [encoding: string, mark: number[]][] = [
  ['utf-8', [0xef, 0xbb, 0xbf]],
  ['utf-32le', [0xff, 0xfe, 0, 0]],
  ['utf-32be', [0, 0, 0xfe, 0xff]],
  ['utf-16le', [0xff, 0xfe]],
  ['utf-16be', [0xfe, 0xff]],
]

/** The encoding that a file's first bytes show, by a byte-order mark or the zero bytes of UTF-16. It never guesses. */
export function detectEncoding(head: Buffer): { encoding: string; markBytes: number } | undefined {
  const marked = MARKS.find(([, mark]) => mark.every((byte, at) => head[at] === byte))
  if (marked) return { encoding: marked[0], markBytes: marked[1].length }
  const sample = head.subarray(0, 512)
  const zeros = [0, 0]
  for (const [at, byte] of sample.entries()) if (byte === 0) zeros[at % 2]++
  const [even, odd] = zeros
  if (Math.max(even, odd) < Math.max(2, sample.length / 16) || Math.min(even, odd) * 8 > Math.max(even, odd)) return
  return { encoding: odd > even ? 'utf-16le' : 'utf-16be', markBytes: 0 }
}

/** A whole file as text, or undefined if its encoding cannot be told. */
export function decodeText(bytes: Buffer): string | undefined {
  const { encoding = 'utf-8', markBytes = 0 } = detectEncoding(bytes) ?? {}
  const body = bytes.subarray(markBytes)
  if (encoding !== 'utf-8') return iconv.decode(body, encoding)
  return isUtf8(body) ? body.toString() : undefined
}
