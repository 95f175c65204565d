/** Reads and writes the header that says what a record of an internal topic is. */

import type { WritableHeader } from '../../formats/record-batch/headers.js'
import { readExactHeaders, writeHeaders, writeSized } from '../../formats/record-batch/headers.js'
import type { Internal } from '../../model/content.js'
import { envelopeOf } from '../../model/content.js'
import type { RawRecord } from '../../model/raw-record.js'
import type { Broadcast } from '../../model/reports.js'
import { CONTENT_HEADER, contentHeaderOf, parseContentHeader } from '../../model/stored/content.js'
import type { OutputBuffer, TopicTarget } from '../output/output-buffer.js'
import type { TopicWriter } from '../output/topic-writer.js'

export function readContent(raw: RawRecord): Internal {
  const header = readExactHeaders(raw).at(-1)
  const content = parseContentHeader(header?.key.toString() === CONTENT_HEADER ? header.value?.toString() : undefined)
  const { timestamp = raw.timestamp, origin } = envelopeOf(content) ?? {}
  if (content.kind === 'foreign') raw.broken ??= 'it is in an internal topic, but Millrace did not write it'
  if (origin) [raw.source, raw.place] = origin
  raw.timestamp = timestamp
  return (raw.content = content)
}

/** Ends a record whose key and value have been written. */
export function writeContent(buffer: OutputBuffer, headers: readonly WritableHeader[], content: Internal): void {
  writeHeaders([...headers, { key: CONTENT_HEADER, value: contentHeaderOf(content) }], buffer.arena)
}

/** Writes a record of Millrace's own, which has no key and none of the user's headers. */
export function writeOwn(buffer: OutputBuffer, target: TopicTarget, value: string | null, content: Internal): void {
  for (const field of [null, value]) writeSized(field, buffer.arena)
  writeContent(buffer, [], content)
  buffer.add(target, Date.now())
}

/** Writes to every partition but 0, whose task the broadcast comes from. */
export function writeBroadcast(buffer: OutputBuffer, topic: TopicWriter, broadcast: Broadcast): void {
  for (let partition = 1; partition < topic.limits.partitions; partition++)
    writeOwn(buffer, topic.target(partition), null, { kind: 'broadcast', broadcast })
}
