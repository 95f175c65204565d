/** The records of an internal topic that are Millrace's own, and carry no one record of the user's. */

import { type WritableHeader, writeHeaders, writeSized } from '../../formats/record-batch/headers.js'
import { CARRIED_HEADER, CARRIED_VERSION, type Carried } from '../../model/content.js'
import type { OutputBuffer, TopicTarget } from '../output/output-buffer.js'
import type { TopicWriter } from '../output/topic-writer.js'
import type { Broadcast } from '../time/reports.js'

type Contents = Omit<Carried, 'version'>

export function writeCarried(buffer: OutputBuffer, headers: readonly WritableHeader[], carried: Contents): void {
  const own = { key: CARRIED_HEADER, value: JSON.stringify({ version: CARRIED_VERSION, ...carried }) }
  writeHeaders([...headers, own], buffer.arena)
}

export function writeOwn(buffer: OutputBuffer, target: TopicTarget, value: string | null, carried: Contents): void {
  for (const field of [null, value]) writeSized(field, buffer.arena)
  writeCarried(buffer, [], carried)
  buffer.add(target, Date.now())
}

/** To every partition but 0, whose task it comes from. */
export function writeBroadcast(buffer: OutputBuffer, topic: TopicWriter, broadcast: Broadcast): void {
  for (let partition = 1; partition < topic.limits.partitions; partition++)
    writeOwn(buffer, topic.target(partition), null, { kind: 'broadcast', part: broadcast })
}
