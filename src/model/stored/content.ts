/**
 * How the kinds of record in content.ts are stored: as JSON in a header of an internal topic's record, in a dead letter, and
 * with a parked record.
 */

import type { Fields } from '../../api/fields.js'
import type { Codec } from '../../common/codec.js'
import { objectCodec } from '../../common/codec.js'
import { Fatal } from '../../common/errors.js'
import type { Envelope, Internal, Patch } from '../content.js'
import type { FileSource, FirstOrigin, RecordSource } from '../origin.js'
import { broadcastCodec, reportCodec, stampCodec } from './time.js'

export const CONTENT_HEADER = 'millrace.carried'
const VERSION = 1

/** Version 1. Which fields are set tells the kind. */
interface StoredContent {
  version: number
  kind?: 'block' | 'report' | 'broadcast'
  group?: string | null
  goesAround?: boolean
  side?: number
  part?: unknown
  after?: string
  timer?: string
  before?: string
  /** Only in a dead letter. */
  task?: [stage: string, partition: number]
  stamp?: unknown
  origin?: unknown
  source?: string
  timestamp?: number
  patches?: Patch[]
  keyPatches?: Patch[]
  schema?: string
  keySchema?: string
  isDeclared?: boolean
  edits?: string[]
  sink?: string
  attempts?: number
  isIncomplete?: boolean
  previewed?: number
}

export const recordSourceCodec = objectCodec<FileSource & { topic: string; partition: number; json?: boolean }>({
  file: 'file',
  topic: 'topic',
  partition: 'partition',
  columns: 'columns',
  delimiter: 'delimiter',
  schema: 'schema',
  namespaces: 'namespaces',
  json: 'json',
}) as Codec<RecordSource>

/** Once a record's value is JSON, its file's layout is of no use. */
export const originCodec: Codec<FirstOrigin, [Fields, number]> = {
  encode: ([source, place]) => [
    'file' in source ? { file: source.file } : { topic: source.topic, partition: source.partition },
    place,
  ],
  decode: ([{ file, topic, partition }, place]) => [
    (file === undefined ? { topic, partition } : { file }) as RecordSource,
    place,
  ],
}

// These two run for every record that crosses a repartition, so each is one object literal.
const encodeEnvelope = (envelope: Envelope): StoredContent => ({
  version: VERSION,
  group: undefined,
  side: undefined,
  part: undefined,
  stamp: envelope.stamp && stampCodec.encode(envelope.stamp),
  origin: envelope.origin && originCodec.encode(envelope.origin),
  source: envelope.sourceName,
  timestamp: envelope.timestamp,
  patches: envelope.patches,
  keyPatches: envelope.keyPatches,
  schema: envelope.schema,
  keySchema: envelope.keySchema,
  isDeclared: envelope.isDeclared,
  edits: envelope.edits,
  sink: envelope.sink,
  attempts: envelope.attempts,
  isIncomplete: envelope.isIncomplete,
  previewed: envelope.previewed,
})

const decodeEnvelope = (stored: StoredContent): Envelope => ({
  stamp: stored.stamp ? stampCodec.decode(stored.stamp) : undefined,
  origin: stored.origin ? originCodec.decode(stored.origin as [Fields, number]) : undefined,
  sourceName: stored.source,
  timestamp: stored.timestamp,
  patches: stored.patches,
  keyPatches: stored.keyPatches,
  schema: stored.schema,
  keySchema: stored.keySchema,
  isDeclared: stored.isDeclared,
  edits: stored.edits,
  sink: stored.sink,
  attempts: stored.attempts,
  isIncomplete: stored.isIncomplete,
  previewed: stored.previewed,
})

function encode(content: Internal): StoredContent {
  switch (content.kind) {
    case 'repartitioned':
      return Object.assign(encodeEnvelope(content.envelope), {
        group: content.group,
        side: content.side || undefined,
        part: content.partial,
      })
    case 'tombstone':
      return { ...encodeEnvelope(content.envelope), group: content.group, goesAround: true }
    case 'result':
      return { ...encodeEnvelope(content.envelope), group: content.group, after: content.step }
    case 'timer':
      return { ...encodeEnvelope(content.envelope), group: null, timer: content.step }
    case 'set-aside':
      return { ...encodeEnvelope(content.envelope), side: content.side, before: content.step }
    case 'totals':
      return { version: VERSION, kind: 'block' }
    case 'report':
      return { version: VERSION, kind: 'report', part: reportCodec.encode(content.report) }
    case 'broadcast':
      return { version: VERSION, kind: 'broadcast', part: broadcastCodec.encode(content.broadcast) }
    case 'foreign':
      return { version: VERSION, isIncomplete: true }
  }
}

function decode(stored: StoredContent): Internal {
  const { kind, group = null, side = 0, part, after, timer, before } = stored
  if (kind === 'block') return { kind: 'totals' }
  if (kind === 'report') return { kind, report: reportCodec.decode(part) }
  if (kind === 'broadcast') return { kind, broadcast: broadcastCodec.decode(part) }
  const envelope = decodeEnvelope(stored)
  if (after !== undefined) return { kind: 'result', envelope, group, step: after }
  if (timer !== undefined) return { kind: 'timer', envelope, step: timer }
  if (before !== undefined) return { kind: 'set-aside', envelope, side, step: before }
  return stored.goesAround
    ? { kind: 'tombstone', envelope, group }
    : { kind: 'repartitioned', envelope, group, side, partial: part }
}

export const contentCodec: Codec<Internal, StoredContent> = { encode, decode }

/** Undefined unless Millrace has written the text. */
function parse(text: string | undefined): StoredContent | undefined {
  let stored: StoredContent | undefined
  try {
    stored = JSON.parse(text ?? '')
  } catch {}
  if (Number(stored?.version) > VERSION)
    throw new Fatal('a later release of Millrace wrote a record of an internal topic. Use that release.')
  return typeof stored?.version === 'number' ? stored : undefined
}

export const contentHeaderOf = (content: Internal): string => JSON.stringify(encode(content))

export function parseContentHeader(text: string | undefined): Internal {
  const stored = parse(text)
  return stored ? decode(stored) : { kind: 'foreign' }
}

/** What a dead letter keeps of a record that does not come straight from a source, with the task in which the record failed. */
export interface FailedContent {
  content: Internal
  task: [stage: string, partition: number]
}

/** The count of attempts has a place of its own in a dead letter. */
export const failedContentOf = ({ content, task }: FailedContent): string =>
  JSON.stringify({ task, ...encode(content), attempts: undefined, previewed: undefined })

export function parseFailedContent(text: string | undefined): FailedContent | undefined {
  const stored = parse(text)
  return stored?.task && { content: decode(stored), task: stored.task }
}
