/** Puts the tombstones that went around the steps back among the results. */

import type { Row } from '../../steps/contract/row.js'
import { Cuts } from './bisect.js'

const indexOf = (row: Row | undefined): number => row?.input?.index ?? Number.POSITIVE_INFINITY

/**
 * Each goes before the first result of a later input. `first` and `last` are the rows that the steps had. One between
 * them has no right place among aggregates or reordered results, where the value that it deletes could overtake it.
 */
export function withTombstones(
  results: Row[],
  tombstones: Row[],
  first: Row | undefined,
  last: Row | undefined,
): Row[] {
  if (tombstones.length === 0) return results
  const inner = tombstones.map(indexOf).filter(index => index > indexOf(first) && index < indexOf(last))
  const merged: Row[] = []
  let next = 0
  for (const row of results) {
    const index = indexOf(row.input ? row : last)
    if (inner.length > 0 && (!row.input || (next > 0 && index < indexOf(tombstones[next - 1])))) throw new Cuts(inner)
    while (next < tombstones.length && indexOf(tombstones[next]) < index) merged.push(tombstones[next++])
    merged.push(row)
  }
  return merged.concat(tombstones.slice(next))
}
