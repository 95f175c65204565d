/** What Millrace stores beside each committed offset, and how that is kept within the brokers' limit. */

import { deflateRawSync, inflateRawSync } from 'node:zlib'
import { objectCodec } from '../../../common/codec.js'
import { Fatal } from '../../../common/errors.js'
import type { StateDigests } from '../../../config/plan/state-digests.js'
import { tableStep } from '../../../model/piece.js'
import type { ConsecutiveFailures } from '../../../model/ports.js'
import { taskTimeCodec } from '../../../model/stored/time.js'
import type { TaskTime } from '../../../model/time.js'
import type { OffsetRange } from '../admin/topics.js'
import { idOf } from '../client/partitions.js'
import type { GroupOffset } from '../client/requests.js'

const METADATA_VERSION = 1
/** The version of an offset during a reset, so that releases which do not know `resetting` refuse the offset too. */
const RESETTING_VERSION = 2
/** The default of the brokers' `offset.metadata.max.bytes`. */
const MAX_BYTES = 4096
const MAX_FAILURE_COUNTS = 8
/**
 * An offset's `topicIds` takes source topics only up to this many ids in all, since a pattern may match any number of topics.
 * Earlier releases cut the whole list off at this length.
 */
export const USUAL_TOPIC_IDS = 60

/** A committed offset, with its metadata. */
export interface StoredOffset {
  offset: number
  /** Who set the offset. `unchecked` is Millrace's metadata from a release that did not record which offset it belongs to. */
  setBy?: 'millrace' | 'unchecked' | 'another tool'
  /** The topic's partition count when the group began. Later partitions are read from their start. */
  partitions?: number
  /** The topic's partition count now, if the partition's stage has state. */
  count?: number
  failures: ConsecutiveFailures
  starts?: number
  topicId?: string
  /** The ids of the topics that this offset's state depends on (see `StageTopics`), by a digest of each topic's name. */
  topicIds?: Record<string, string>
  /** The offset range that this partition had in each of the stage's changelogs, by a digest of the changelog's name. */
  changelogRanges?: Record<string, OffsetRange>
  /** A reset has begun to clear the state, and has not finished. */
  resetting?: boolean
  /** Only a plan with ticks stores `time` and `digests`. */
  time?: TaskTime
  digests?: StateDigests
  /** The pipeline has so many steps and tables that some entries of the lists above were left out. */
  isPartial?: boolean
}

type Metadata = Partial<Omit<StoredOffset, 'setBy'>> & { version?: number; packed?: string }

/** The version comes first, since a reader tells Millrace's metadata by how the text starts. */
const metadataCodec = objectCodec<Metadata>({
  version: 'millrace',
  partitions: 'partitions',
  count: 'count',
  failures: 'streaks',
  offset: 'offset',
  starts: 'starts',
  topicId: 'topicId',
  topicIds: 'ties',
  changelogRanges: 'logs',
  resetting: 'resetting',
  time: ['time', taskTimeCodec],
  digests: 'shape',
  isPartial: 'isPartial',
  packed: 'packed',
})

/**
 * The lists that grow with the pipeline. They serve only checks and limits, so results are right without
 * them. A task can count its entries again.
 */
type Lists = Pick<Metadata, 'topicIds' | 'changelogRanges' | 'digests' | 'failures'> &
  Partial<Pick<TaskTime, 'entries' | 'parked'>>

/** Metadata that would be too long has its lists in `packed`, as deflated JSON in base64. Earlier releases go on without the lists. */
const listsCodec = objectCodec<Lists>({
  digests: 'shape',
  entries: 'entries',
  parked: 'parked',
  topicIds: 'ties',
  changelogRanges: 'logs',
  failures: 'streaks',
})

const textOf = (metadata: Metadata): string => JSON.stringify(metadataCodec.encode(metadata))

const fits = (text: string): boolean => Buffer.byteLength(text) <= MAX_BYTES

/** Whether an offset surely names every changelog that its state lives in. */
export const hasAllTopicIds = ({ topicIds = {}, isPartial }: StoredOffset): boolean =>
  !isPartial && Object.keys(topicIds).length !== USUAL_TOPIC_IDS

export function writeMetadata(stored: StoredOffset): string {
  const longest = stored.failures.toSorted((a, b) => b[1] - a[1]).slice(0, MAX_FAILURE_COUNTS)
  // A range that is left out is taken to begin at 0, so the ranges that begin later come first.
  const ranges = Object.entries(stored.changelogRanges ?? {})
    .filter(([, [, end]]) => end > 0)
    .sort(([, a], [, b]) => b[0] - a[0])
  const metadata: Metadata = {
    ...stored,
    version: stored.resetting ? RESETTING_VERSION : METADATA_VERSION,
    failures: longest.length > 0 ? longest : undefined,
    starts: stored.starts || undefined,
    changelogRanges: ranges.length > 0 ? Object.fromEntries(ranges) : undefined,
  }
  const text = textOf(metadata)
  return fits(text) ? text : pack(metadata)
}

/** Packs the lists. While the text is still too long, the lists' greatest length is halved. Steps' digests outlast tables'. */
function pack({ topicIds = {}, changelogRanges = {}, digests = {}, failures = [], time, ...rest }: Metadata): string {
  const isTable = (name: string): number => Number(name.startsWith(tableStep('')))
  const nonZero = (counts: Record<string, number> = {}): [string, number][] =>
    Object.entries(counts).filter(([, count]) => count > 0)
  const lists: [keyof Lists, [string, unknown][]][] = [
    ['digests', Object.entries(digests).sort(([a], [b]) => isTable(a) - isTable(b))],
    ['entries', nonZero(time?.entries)],
    ['parked', nonZero(time?.parked)],
    ['topicIds', Object.entries(topicIds)],
    ['changelogRanges', Object.entries(changelogRanges)],
  ]
  const plain: Metadata = { ...rest, time: time && { ...time, entries: {}, parked: {} } }
  for (let most = Math.max(failures.length, ...lists.map(([, list]) => list.length)); ; most >>= 1) {
    const kept = Object.fromEntries(lists.map(([name, list]) => [name, Object.fromEntries(list.slice(0, most))]))
    const json = JSON.stringify(listsCodec.encode({ ...kept, failures: failures.slice(0, most) }))
    const text = textOf({ ...plain, packed: deflateRawSync(json).toString('base64') })
    if (fits(text) || most === 0) return text
    plain.isPartial = true
  }
}

function parse(text: string): Metadata {
  try {
    const metadata = text.startsWith('{"millrace":') ? metadataCodec.decode(JSON.parse(text)) : {}
    if (metadata.packed === undefined) return metadata
    const unpacked = inflateRawSync(Buffer.from(metadata.packed, 'base64')).toString()
    const { entries = {}, parked = {}, ...lists } = listsCodec.decode(JSON.parse(unpacked))
    return { ...metadata, ...lists, time: metadata.time && { ...metadata.time, entries, parked } }
  } catch {
    return {}
  }
}

/** Another tool may have set the offset, with any metadata, with none, or with Millrace's metadata left as it was. */
export function readMetadata({ metadata, topic, partition, offset }: GroupOffset): StoredOffset {
  const found = parse(metadata)
  const { version = 0, partitions, count, topicIds, changelogRanges, resetting, digests, isPartial } = found
  const lasting = { offset, partitions, count, topicIds, changelogRanges, resetting, digests, isPartial }
  if (version > (resetting ? RESETTING_VERSION : METADATA_VERSION))
    throw new Fatal(`a later release of Millrace stored the offset of ${idOf({ topic, partition })}`)
  if (version === 0 || (found.offset ?? offset) !== offset) return { ...lasting, failures: [], setBy: 'another tool' }
  const { failures = [], starts, topicId, time } = found
  return { ...lasting, failures, starts, topicId, time, setBy: found.offset === undefined ? 'unchecked' : 'millrace' }
}
