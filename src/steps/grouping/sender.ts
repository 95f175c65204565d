import { reject } from '../../api/reject.js'
import type { StepCounts } from '../../model/piece.js'
import type { Pass, Row, Shipment, Step } from '../contract/row.js'
import { blame, usesOf } from '../runtime/each-row.js'
import type { Expression } from '../runtime/expression.js'
import { groupOf } from './key.js'
import { KeyFinder } from './key-finder.js'
import type { Lateness } from './lateness.js'

interface Sending {
  name: string
  /** With none, all records are one group. */
  by: Expression | undefined
  nullKeys?: 'drop' | 'send'
  lateness?: Lateness
  /** Set if the receiving half needs only what these give, and not the whole value. */
  reads?: Expression[]
  /** A delete is a record like any other to it, unless the key is taken from the value. */
  movesDeletes?: boolean
  /** Works out what goes with the record, or in its place. It may throw. */
  prepare?(row: Row, shipment: Shipment, pass: Pass): void
}

/** It is placed by its own key, so it stays behind the value that it deletes if the step groups by that key. */
export const goingAround = ({ record }: Row): Shipment => ({
  group: groupOf(record.key),
  part: undefined,
  isCombined: false,
  goesAround: true,
})

/** The half of a grouping step that comes before its repartition. It finds each record's key, and judges its lateness. */
export function sendingStep({ name, by, nullKeys, lateness, reads, movesDeletes, prepare }: Sending): Step {
  const keys = by && new KeyFinder(name, by)
  const keyReadsValue = by !== undefined && by.fields?.length !== 0

  /** A delete that a step has made, such as `debezium-unwrap`, follows the rule for its source's own tombstones. */
  function shipDelete(row: Row, pass: Pass, counts: StepCounts): Shipment | undefined {
    const { policy, key } = pass.tombstones
    if (policy === undefined)
      reject(`it is a delete (a tombstone), which this step cannot group. Set ${key} to pass or drop.`)
    counts[policy === 'drop' ? 'dropped' : 'out']++
    return policy === 'drop' ? undefined : goingAround(row)
  }

  function groupFor(row: Row, pass: Pass): string | null {
    try {
      return keys ? keys.groupOf(row.record, pass) : null
    } catch (error) {
      if (row.isTombstone && error instanceof TypeError)
        reject(
          `it is a delete (a tombstone), and has no value to take this step’s key from. See ${pass.tombstones.key}.`,
        )
      throw error
    }
  }

  function ship(row: Row, pass: Pass, counts: StepCounts): Shipment | undefined {
    if (row.isTombstone && pass.tombstones.policy !== 'transform' && (keyReadsValue || !movesDeletes))
      return shipDelete(row, pass, counts)
    const group = groupFor(row, pass)
    if (keys && group === null && !nullKeys) reject('its key for this step is null or missing')
    if (lateness?.atSource(row, pass, counts)) return undefined
    if (keys && group === null && nullKeys === 'drop') {
      counts.dropped++
      return undefined
    }
    const shipment = { group, part: undefined, isCombined: false }
    prepare?.(row, shipment, pass)
    return shipment
  }

  return {
    name,
    half: 'sending',
    isPerRecord: true,
    uses: reads ? usesOf(name, by ? [by, ...reads] : reads) : `the step "${name}" sends whole records on`,
    run(rows, pass, counts) {
      const sent: Row[] = []
      for (const row of rows) {
        try {
          row.shipment = ship(row, pass, counts)
          if (row.shipment) sent.push(row)
        } catch (error) {
          blame(error, row, name, pass, counts)
        }
      }
      return sent
    },
  }
}
