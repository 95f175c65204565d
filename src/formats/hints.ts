import { isUtf8 } from 'node:buffer'
import { findFault } from './json/scanner.js'
import type { CommonReading } from './kind.js'
import { formatNamed, usesRegistry } from './kinds.js'
import { isFramed, PREFIX_BYTES } from './registry/framing.js'

/** Schema ids are small, so the first of their four bytes is zero too. */
export const looksFramed = (bytes: Buffer): boolean =>
  isFramed(bytes, 0, bytes.length) && bytes[1] === 0 && bytes.readInt32BE(1) > 0

function formatLike(bytes: Buffer): string | undefined {
  const start = bytes
    .toString('latin1', 0, 64)
    .replace(/^\xef\xbb\xbf/, '')
    .trimStart()
  if (/^[[{]/.test(start) && isUtf8(bytes) && findFault(bytes) === undefined) return 'json'
  if (/^<[?!\w]/.test(start)) return 'xml'
  if (!looksFramed(bytes)) return undefined
  const body = bytes.subarray(PREFIX_BYTES)
  return /^[[{]/.test(body.toString('latin1', 0, 1)) && findFault(body) === undefined ? 'json-schema' : 'framed'
}

/** Format hints: advice for bytes that did not decode, if they look like another format than the settings name. */
export function adviceFor(
  bytes: Buffer,
  settings: Pick<CommonReading, 'format' | 'framing'>,
  key: 'format' | 'keyFormat',
): string | undefined {
  const like = formatLike(bytes)
  const { format } = settings
  const isThroughRegistry = usesRegistry(settings)
  if (like === undefined) {
    const isBinary = bytes.length > 0 && bytes[0] !== 0 && isThroughRegistry && format !== 'json-schema'
    return isBinary ? 'If it was written with no registry, try "framing: none" with a schema.' : undefined
  }
  if (like === 'json' || like === 'xml')
    return like === format ? undefined : `It looks like ${like.toUpperCase()}. Try "${key}: ${like}".`
  // The registry itself tells what an id stands for.
  if (isThroughRegistry) return undefined
  if (formatNamed(format).schemas) return 'It seems to have Confluent’s framing. Try it without "framing: none".'
  return `It seems to have Confluent’s framing. Try ${like === 'framed' ? `"${key}: avro" or "${key}: protobuf"` : `"${key}: ${like}"`}.`
}
