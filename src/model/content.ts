/** The kinds of thing that a task reads. core/engine/batch-reader.ts is where a task tells them apart. */

import type { FirstOrigin, TaskId } from './origin.js'
import type { Broadcast, Report } from './reports.js'
import type { Stamp } from './time.js'

/** Where in a value JSON has lost a type, the type, and the number's text if the value there is a number. */
export type Patch = [path: string[], type: 'bigint' | 'decimal' | 'number' | 'bytes' | 'date', text?: string]

/** What Millrace keeps beside a record whose value it has written as JSON, so that the record comes back as it was. */
export interface Envelope {
  stamp?: Stamp
  origin?: FirstOrigin
  /** The name of the record's source. It is set only if a merge leaves the stage in doubt. */
  sourceName?: string
  timestamp?: number
  patches?: Patch[]
  /** Set if the key is JSON, and not bytes. */
  keyPatches?: Patch[]
  /** The names that core/repartition/schema-names.ts gives the record's schemas. */
  schema?: string
  keySchema?: string
  /** The value's schema is a step's `outputSchema`. */
  isDeclared?: boolean
  /** The built-in steps that have changed the value's fields since the value had that schema. */
  edits?: string[]
  /** The sink that a step has named for the record. */
  sink?: string
  /** For a replayed dead letter: how many times it has failed. */
  attempts?: number
  /** The value holds less than the result that failed, so it cannot be replayed. */
  isIncomplete?: boolean
  /** In a preview: the offset of the input that the record came from. */
  previewed?: number
}

/** A record that an earlier stage has sent. It enters the step at the head of its stage. */
export interface Repartitioned {
  kind: 'repartitioned'
  envelope: Envelope
  /** The record's grouping key, as `groupOf` gives it. */
  group: string | null
  /** 1 for the right of a join, and otherwise 0. */
  side: number
  /** What the sending stage has worked out for the step, such as a record's share of a window's aggregates. */
  partial: unknown
}

/** A record of the user's that does not come straight from a source. Each kind enters its stage at a different place. */
export type Enveloped =
  | Repartitioned
  /** A tombstone that goes around every step. Its group is its own key. */
  | { kind: 'tombstone'; envelope: Envelope; group: string | null }
  /** A window or a joined pair. It enters after the step that made it. */
  | { kind: 'result'; envelope: Envelope; group: string | null; step: string }
  /** A timer. It enters its step, which calls `onTimer`. */
  | { kind: 'timer'; envelope: Envelope; step: string }
  /** A record that was late for a step, or had no key for it, while other branches kept it. A replay gives it to that step alone. */
  | { kind: 'set-aside'; envelope: Envelope; step: string; side: number }

/** What an internal topic can hold. */
export type Internal =
  | Enveloped
  /** The partial aggregates of many records, for the window at the head of the stage. */
  | { kind: 'totals' }
  | { kind: 'report'; report: Report }
  | { kind: 'broadcast'; broadcast: Broadcast }
  /** Millrace did not write the record, so it can only be a dead letter. */
  | { kind: 'foreign' }

export type Content =
  /** A source's own record, in the source's format. */
  | { kind: 'source' }
  | Internal
  /** A change to a step's state that gives no result, such as forgetting a row. */
  | { kind: 'clean-up' }
  /** In a replay: a dead letter that is not replayed, and is written to the dead letters again as it is. */
  | { kind: 'kept-letter' }
  /** In a replay: a dead letter from a later stage, which is only sent back to the task in which it failed. */
  | { kind: 'returning'; task: TaskId; letter: Enveloped }

export const FROM_SOURCE: Content = { kind: 'source' }

export const envelopeOf = (content: Content): Envelope | undefined =>
  'envelope' in content ? content.envelope : undefined
