/** Puts the tombstones that went around the steps back among the results. */

import type { Row } from '../../steps/contract/row.js'
import { inputIndexOf } from '../../steps/runtime/flow.js'
import { Cuts } from './bisect.js'

/**
 * Each tombstone goes before the first result of a later input. `first` and `last` are the first and last rows that the steps had. A
 * tombstone between those has no right place among aggregates or reordered results, where the value that it deletes could overtake it.
 */
export function withTombstones(
  results: Row[],
  tombstones: Row[],
  first: Row | undefined,
  last: Row | undefined,
): Row[] {
  const inner = tombstones.map(inputIndexOf).filter(index => index > inputIndexOf(first) && index < inputIndexOf(last))
  const merged: Row[] = []
  let next = 0
  for (const row of results) {
    const index = inputIndexOf(row.input ? row : last)
    if (inner.length > 0 && (!row.input || (next > 0 && index < inputIndexOf(tombstones[next - 1]))))
      throw new Cuts(inner)
    while (next < tombstones.length && inputIndexOf(tombstones[next]) < index) merged.push(tombstones[next++])
    merged.push(row)
  }
  return merged.concat(tombstones.slice(next))
}
