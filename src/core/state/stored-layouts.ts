/**
 * The JSON that the local store keeps about itself. These keys are a released format. Each is listed by hand, so that
 * renaming a field in the code cannot change what is on disk.
 */

import type { ChangelogCheckpoint } from '../../model/ports.js'

/** What the manifest says about the store's data file. */
export interface ManifestRecord {
  version: number
  /** A digest of the tables that the store was laid out for. */
  layout: number
  bytes: number
  changedAt: number
  /** The id of the machine's boot. Unset after a clean stop. */
  boot?: string
  /** Set while a write is under way. */
  writingSince?: number
  checksum?: number
}

interface StoredManifest {
  version: number
  layout: number
  bytes: number
  changedAt: number
  boot?: string
  writingSince?: number
  checksum?: number
}

export function encodeManifest({ version, layout, bytes, changedAt, boot, writingSince, checksum }: ManifestRecord) {
  return JSON.stringify({ version, layout, bytes, changedAt, boot, writingSince, checksum } satisfies StoredManifest)
}

export function decodeManifest(json: string): ManifestRecord {
  const { version, layout, bytes, changedAt, boot, writingSince, checksum }: StoredManifest = JSON.parse(json)
  return { version, layout, bytes, changedAt, boot, writingSince, checksum }
}

interface StoredCheckpoint {
  task: { stage: number; partition: number }
  topic: string
  topicId?: string
  offset: number
  at: number
}

export function encodeCheckpoint({ task: { stage, partition }, topic, topicId, offset, at }: ChangelogCheckpoint) {
  return JSON.stringify({ task: { stage, partition }, topic, topicId, offset, at } satisfies StoredCheckpoint)
}

export function decodeCheckpoint(json: string): ChangelogCheckpoint {
  const { task, topic, topicId, offset, at }: StoredCheckpoint = JSON.parse(json)
  return { task: { stage: task.stage, partition: task.partition }, topic, topicId, offset, at }
}
