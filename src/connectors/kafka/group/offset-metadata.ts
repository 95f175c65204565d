/** What Millrace stores beside each committed offset, and how that is kept within the brokers' limit. */

import { deflateRawSync, inflateRawSync } from 'node:zlib'
import { Fatal } from '../../../common/errors.js'
import type { Shape } from '../../../config/plan/state-digests.js'
import { tableStep } from '../../../model/piece.js'
import type { ConsecutiveFailures } from '../../../model/ports.js'
import type { TaskTime } from '../../../model/time.js'
import type { OffsetRange } from '../admin/topics.js'
import { idOf } from '../client/partitions.js'
import type { GroupOffset } from '../client/requests.js'

const METADATA_VERSION = 1
/** Marks an offset during a reset, so that releases which know nothing of that refuse it too. */
const RESETTING_VERSION = 2
/** The default of the brokers' `offset.metadata.max.bytes`. */
const MAX_BYTES = 4096
const MAX_FAILURE_COUNTS = 8
/** Sources are tied only until there are this many ties, since a pattern may match any number. Earlier releases cut all ties off here. */
export const USUAL_TIES = 60

interface OffsetMetadata {
  /** The topic's partition count when the group began. Later partitions are read from their start. */
  partitions?: number
  /** What that count is now, if the partition's stage has state. */
  count?: number
  streaks: ConsecutiveFailures
  starts?: number
  topicId?: string
  /** The ids of the sources and changelogs that this offset's state involves, by a digest of their names. */
  ties?: Record<string, string>
  /** The offsets that this partition of each of those changelogs had, by the same digest. */
  logs?: Record<string, OffsetRange>
  /** A reset has begun to clear the state, and has not finished. */
  resetting?: boolean
  /** Only a plan with ticks stores these. */
  time?: TaskTime
  shape?: Shape
  /** Its pipeline has so many steps and tables that some of what concerns them was left out. */
  isPartial?: boolean
}

export type Stored = OffsetMetadata & {
  offset: number
  /** Who set it. An `unchecked` one is Millrace's own, from a release that did not say which offset it wrote. */
  setBy?: 'millrace' | 'unchecked' | 'another tool'
}

/** What grows with the pipeline. It serves checks and limits, so results are right without it; a task counts its entries anew. */
type Lists = Pick<OffsetMetadata, 'ties' | 'logs' | 'shape'> &
  Partial<Pick<OffsetMetadata, 'streaks'> & Pick<TaskTime, 'entries' | 'parked'>>

/** Metadata that would be too long has its lists in `packed`, as deflated JSON in base64. Earlier releases go on without them. */
type Written = Partial<Stored> & { millrace?: number; packed?: string }

const fits = (text: string): boolean => Buffer.byteLength(text) <= MAX_BYTES

/** Whether it surely names every changelog that its state lives in. */
export const hasAllTies = ({ ties = {}, isPartial }: Stored): boolean =>
  !isPartial && Object.keys(ties).length !== USUAL_TIES

export function writeMetadata(stored: Stored): string {
  const {
    offset,
    partitions,
    count,
    streaks,
    starts,
    topicId,
    ties,
    logs = {},
    resetting,
    time,
    shape,
    isPartial,
  } = stored
  const longest = streaks.toSorted((a, b) => b[1] - a[1]).slice(0, MAX_FAILURE_COUNTS)
  // A range that is left out is taken to begin at 0, so the others come first.
  const ranges = Object.entries(logs)
    .filter(([, [, end]]) => end > 0)
    .sort(([, a], [, b]) => b[0] - a[0])
  const written: Written = {
    millrace: resetting ? RESETTING_VERSION : METADATA_VERSION,
    partitions,
    count,
    streaks: longest.length > 0 ? longest : undefined,
    offset,
    starts: starts || undefined,
    topicId,
    ties,
    logs: ranges.length > 0 ? Object.fromEntries(ranges) : undefined,
    resetting,
    time,
    shape,
    isPartial,
  }
  const text = JSON.stringify(written)
  return fits(text) ? text : pack(written)
}

/** If even that is too long, each list is cut, by more and more. Steps come before tables. */
function pack({ ties = {}, logs = {}, shape = {}, streaks = [], time, ...rest }: Written): string {
  const isTable = (name: string): number => Number(name.startsWith(tableStep('')))
  const nonZero = (counts: Record<string, number> = {}): [string, number][] =>
    Object.entries(counts).filter(([, count]) => count > 0)
  const lists: [keyof Lists, [string, unknown][]][] = [
    ['shape', Object.entries(shape).sort(([a], [b]) => isTable(a) - isTable(b))],
    ['entries', nonZero(time?.entries)],
    ['parked', nonZero(time?.parked)],
    ['ties', Object.entries(ties)],
    ['logs', Object.entries(logs)],
  ]
  const plain: Written = { ...rest, time: time && { ...time, entries: {}, parked: {} } }
  for (let most = Math.max(streaks.length, ...lists.map(([, list]) => list.length)); ; most >>= 1) {
    const kept = Object.fromEntries(lists.map(([name, list]) => [name, Object.fromEntries(list.slice(0, most))]))
    const packed = deflateRawSync(JSON.stringify({ ...kept, streaks: streaks.slice(0, most) })).toString('base64')
    const text = JSON.stringify({ ...plain, packed })
    if (fits(text) || most === 0) return text
    plain.isPartial = true
  }
}

function parse(metadata: string): Written {
  try {
    const written: Written = metadata.startsWith('{"millrace":') ? JSON.parse(metadata) : {}
    if (written.packed === undefined) return written
    const unpacked = inflateRawSync(Buffer.from(written.packed, 'base64')).toString()
    const { entries = {}, parked = {}, ...lists }: Lists = JSON.parse(unpacked)
    return { ...written, ...lists, time: written.time && { ...written.time, entries, parked } }
  } catch {
    return {}
  }
}

/** Another tool may have set the offset, with any metadata, with none, or with ours left as it was. */
export function readMetadata({ metadata, topic, partition, offset }: GroupOffset): Stored {
  const found = parse(metadata)
  const { millrace: version = 0, partitions, count, ties, logs, resetting, shape, isPartial } = found
  const lasting = { offset, partitions, count, ties, logs, resetting, shape, isPartial }
  if (version > (resetting ? RESETTING_VERSION : METADATA_VERSION))
    throw new Fatal(`a later release of Millrace stored the offset of ${idOf({ topic, partition })}`)
  if (version === 0 || (found.offset ?? offset) !== offset) return { ...lasting, streaks: [], setBy: 'another tool' }
  const { streaks = [], starts, topicId, time } = found
  return { ...lasting, streaks, starts, topicId, time, setBy: found.offset === undefined ? 'unchecked' : 'millrace' }
}
