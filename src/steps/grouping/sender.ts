import { reject } from '../../api/reject.js'
import type { StepCounts } from '../../model/piece.js'
import type { Outgoing, Pass, Row, Step } from '../contract/row.js'
import { blame, usesOf } from '../runtime/each-row.js'
import type { Expression } from '../runtime/expression.js'
import { groupOf } from './key.js'
import { KeyFinder } from './key-finder.js'
import type { Lateness } from './lateness.js'

interface SenderOptions {
  name: string
  /** With no `by`, all records are one group. */
  by: Expression | undefined
  /** 1 for the right of a join. */
  side?: number
  /** Default: a record with a null key is a dead letter. */
  nullKeys?: 'drop' | 'send'
  lateness?: Lateness
  /** Set if the receiver needs only what these expressions give, and not the whole value. */
  reads?: Expression[]
  /** The step takes a delete as it takes any other record, unless the key comes from the value. */
  movesDeletes?: boolean
  /** Works out what goes with the record, or in its place. It may throw. */
  prepare?(row: Row, outgoing: Outgoing, pass: Pass): void
}

export const lostSinkWarning = (kind: 'window' | 'join', step: string, sink: string): string =>
  `the ${kind} "${step}" takes in records that are bound for the sink "${sink}", so they do not get there. To write them there as well, name the sink in a branch: "branch: [{ to: ${sink} }]". To write the ${kind}’s results there, name the sink after the ${kind}.`

/** A tombstone is placed by its own key, so it stays behind the value that it deletes if the step groups by that key. */
export const goingAround = ({ record }: Row): Outgoing => ({
  form: 'tombstone',
  group: groupOf(record.key),
  partial: undefined,
})

/** A delete that a step has made, such as `debezium-unwrap`, follows the rule for its source's own tombstones. */
function sendDelete(row: Row, pass: Pass, counts: StepCounts): Outgoing | undefined {
  const { tombstones, key } = pass.sourceOf(row)
  if (tombstones === undefined)
    reject(`it is a delete (a tombstone), which this step cannot group. Set ${key}.tombstones to pass or drop.`)
  counts[tombstones === 'drop' ? 'dropped' : 'out']++
  return tombstones === 'drop' ? undefined : goingAround(row)
}

/** The part of a grouping step that runs before the repartition. It finds each record's key, and judges the record's lateness. */
export function sendingStep({
  name,
  by,
  side = 0,
  nullKeys,
  lateness,
  reads,
  movesDeletes,
  prepare,
}: SenderOptions): Step {
  const keys = by && new KeyFinder(name, by)
  const groupsDeletes = movesDeletes && (by === undefined || by.fields?.length === 0)

  function groupFor(row: Row, pass: Pass): string | null {
    try {
      return keys ? keys.groupOf(row.record, pass) : null
    } catch (error) {
      if (row.isTombstone && error instanceof TypeError)
        reject(
          `it is a delete (a tombstone), and has no value to take this step’s key from. See ${pass.sourceOf(row).key}.tombstones.`,
        )
      throw error
    }
  }

  function setAsideKeyless(row: Row, pass: Pass, counts: StepCounts): undefined {
    if (!row.input?.failure) counts.rejected++
    pass.setAside({
      row,
      side,
      failure: { code: 'rejected', step: name, reason: 'its key for this step is null or missing' },
    })
  }

  function send(row: Row, pass: Pass, counts: StepCounts): Outgoing | undefined {
    if (row.isTombstone && !groupsDeletes && pass.sourceOf(row).tombstones !== 'transform')
      return sendDelete(row, pass, counts)
    const group = groupFor(row, pass)
    const lacksKey = keys !== undefined && group === null
    if (lacksKey && !nullKeys) return setAsideKeyless(row, pass, counts)
    if (lateness?.inSender(row, pass, counts)) return undefined
    if (lacksKey && nullKeys === 'drop') return void counts.dropped++
    const outgoing: Outgoing = { form: 'whole', group, partial: undefined }
    prepare?.(row, outgoing, pass)
    return outgoing
  }

  return {
    name,
    role: 'sender',
    isPerRecord: true,
    uses: reads ? usesOf(name, by ? [by, ...reads] : reads) : `the step "${name}" sends whole records on`,
    run(rows, pass, counts) {
      const sent: Row[] = []
      for (const row of rows) {
        try {
          row.outgoing = send(row, pass, counts)
          if (row.outgoing) sent.push(row)
        } catch (error) {
          blame(error, row, name, pass, counts)
        }
      }
      for (const row of sent) if (row.outgoing?.form === 'combined' && !row.input?.failure) counts.merged++
      return sent
    },
  }
}
