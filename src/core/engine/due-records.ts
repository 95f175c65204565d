/** Makes records of what has come due in a task's state, so that they can take the same path as the task's input. */

import { patchesOf, writableAsJson } from '../../formats/json/exact.js'
import { lenientJson, stringifyJson } from '../../formats/json/stringify.js'
import { fromListed } from '../../formats/reading/unpack.js'
import { lostRecord } from '../../formats/record-batch/read.js'
import type { Envelope } from '../../model/content.js'
import type { Due, DueResult } from '../../model/due.js'
import type { RecordSource } from '../../model/origin.js'
import type { RawRecord } from '../../model/raw-record.js'
import { dueResultOf } from '../../model/raw-record.js'
import { keyOfGroup } from '../../steps/grouping/key.js'

/** `source` is what a result names as its origin if it has none. */
export function recordOfDue(due: Due, offset: number, source: RecordSource, now: number): RawRecord {
  if (due.kind === 'retry') return { ...fromListed(due.record), offset, arrival: due }
  const raw = lostRecord(source, offset, now, undefined)
  raw.arrival = due
  if (due.kind === 'clean-up') return Object.assign(raw, { content: { kind: due.kind } })
  const { origin = [source, offset], timestamp = now, step, group, stamp, sink } = due.result
  ;[raw.source, raw.place] = origin
  raw.timestamp = timestamp
  raw.content = { kind: due.kind, step, group, envelope: { stamp, sink, timestamp, origin } }
  return raw
}

function jsonOf(result: DueResult, hasFailed: boolean): Pick<Envelope, 'patches' | 'isIncomplete'> & { json: string } {
  let value: unknown = null
  try {
    const isIncomplete = hasFailed && result.unfinished !== undefined
    value = (isIncomplete ? result.unfinished?.() : result.value()) ?? null
    const patches = patchesOf(value)
    return { json: stringifyJson(writableAsJson(value, patches)), patches, isIncomplete: isIncomplete || undefined }
  } catch {
    return { json: lenientJson(value), isIncomplete: true }
  }
}

/** A record with bytes of its own, to be parked or to be a dead letter. `failedAt` is the step at which the record has failed. */
export function withBytes(raw: RawRecord, keysAreBytes: boolean, failedAt?: string): RawRecord {
  const { content, offset, source, place, timestamp } = raw
  const result = dueResultOf(raw)
  if (!result || !('envelope' in content)) return raw
  const { json, ...more } = jsonOf(result, failedAt === result.step)
  const key = keyOfGroup(result.group, keysAreBytes)
  const isJson = key !== null && !Buffer.isBuffer(key)
  return fromListed({
    offset,
    source,
    place,
    timestamp,
    key: isJson ? Buffer.from(stringifyJson(key)) : (key as Buffer | null),
    value: Buffer.from(json),
    headers: result.headers ?? [],
    content: { ...content, envelope: { ...content.envelope, ...more, keyPatches: isJson ? [] : undefined } },
  })
}
