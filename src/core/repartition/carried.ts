/** Gives raw records what Millrace keeps beside them: from an internal topic's header, or from the state that they came due in. */

import { Fatal } from '../../common/errors.js'
import { patchesOf, writableAsJson } from '../../formats/json/exact.js'
import { lenientJson, stringifyJson } from '../../formats/json/stringify.js'
import { fromListed } from '../../formats/reading/unpack.js'
import { readExactHeaders } from '../../formats/record-batch/headers.js'
import { lostRecord } from '../../formats/record-batch/read.js'
import type { RawRecord, RecordSource } from '../../model/chunk.js'
import { CARRIED_HEADER, CARRIED_VERSION, type Carried, type Due, type DueResult } from '../../model/content.js'
import { keyOfGroup } from '../../steps/grouping/key.js'

/** Undefined unless it is ours. */
export function parseCarried(text: string | undefined): Carried | undefined {
  let carried: Carried | undefined
  try {
    carried = JSON.parse(text ?? '')
  } catch {}
  if (Number(carried?.version) > CARRIED_VERSION)
    throw new Fatal('a later release of Millrace wrote a record of an internal topic. Use that release.')
  return typeof carried?.version === 'number' ? carried : undefined
}

/** For a record of an internal topic. */
export function openCarried(raw: RawRecord): void {
  const header = readExactHeaders(raw).at(-1)
  const carried = header?.key.toString() === CARRIED_HEADER ? parseCarried(header.value?.toString()) : undefined
  if (!carried) raw.broken ??= 'it is in an internal topic, but Millrace did not write it'
  raw.carried = carried ?? { version: CARRIED_VERSION, isIncomplete: true }
  raw.timestamp = carried?.timestamp ?? raw.timestamp
  if (carried?.origin) [raw.source, raw.place] = carried.origin
}

/** `source` is what a result names as its origin if it has none. */
export function recordOfDue(due: Due, offset: number, source: RecordSource, now: number): RawRecord {
  if (due.parked) return { ...fromListed(due.parked.record), offset, due }
  const { origin, timestamp = now, after, timer, group, stamp, sink } = due.result ?? {}
  const raw = lostRecord(origin?.[0] ?? source, offset, timestamp, undefined)
  raw.place = origin?.[1] ?? offset
  raw.due = due
  raw.carried = {
    version: CARRIED_VERSION,
    after,
    timer,
    group,
    stamp,
    sink,
    timestamp,
    origin: [raw.source, raw.place],
  }
  return raw
}

function contentsOf(
  result: DueResult | undefined,
  hasFailed: boolean,
): Pick<Carried, 'patches' | 'isIncomplete'> & { json: string } {
  let value: unknown = null
  try {
    const isIncomplete = !result || (hasFailed && result.unfinished !== undefined)
    value = (isIncomplete ? result?.unfinished?.() : result?.value()) ?? null
    const patches = patchesOf(value)
    return { json: stringifyJson(writableAsJson(value, patches)), patches, isIncomplete: isIncomplete || undefined }
  } catch {
    return { json: lenientJson(value), isIncomplete: true }
  }
}

/** A record with bytes of its own, to be parked or to be a dead letter. `failedAt` is the step at which it has failed. */
export function withBytes(raw: RawRecord, keysAreBytes: boolean, failedAt?: string): RawRecord {
  const { due, carried, offset, source, place, timestamp } = raw
  if (!due || due.parked || !carried) return raw
  const { json, ...more } = contentsOf(due.result, failedAt !== undefined && failedAt === carried.after)
  const key = keyOfGroup(carried.group ?? null, keysAreBytes)
  const isJson = key !== null && !Buffer.isBuffer(key)
  return fromListed({
    offset,
    source,
    place,
    timestamp,
    key: isJson ? Buffer.from(stringifyJson(key)) : (key as Buffer | null),
    value: Buffer.from(json),
    headers: due.result?.headers ?? [],
    carried: { ...carried, ...more, keyPatches: isJson ? [] : undefined },
  })
}
