/**
 * How a batch's run ended. `culprit` is the index in the batch of an item that is known to be at fault. `apart` has the
 * indexes of items that must run alone, though nothing failed.
 */
export type Verdict = 'passed' | 'stop' | { culprit?: number; apart?: number[] }

/** The batch must run again: with the inputs at these indexes apart from the rest, or else in halves. */
export class Cuts {
  constructor(readonly indexes?: number[]) {}
}

/** Where the batch that begins at `start` ends: at `limit`, or sooner if an item must run alone. */
function endOfBatch(start: number, limit: number, alone: (index: number) => boolean): number {
  let end = start + 1
  if (!alone(start)) while (end < limit && !alone(end)) end++
  return end
}

const suspectsIn = ({ apart, culprit }: Exclude<Verdict, string>): number[] =>
  apart ?? (culprit === undefined ? [] : [culprit])

/**
 * Runs items in order, in batches that shrink around the failing items until each of those is alone.
 *
 * The size halves on a failure, and doubles on a second success in a row. One bad item in n so costs about 3 log n runs,
 * and however many there are, the items run about as often as if each had run alone. `run` must deal with a failure of
 * one item itself. Returns false if `run` said to stop.
 */
export async function bisect<Item>(
  items: Item[],
  runsAlone: (item: Item) => boolean,
  run: (batch: Item[]) => Promise<Verdict>,
): Promise<boolean> {
  const blamed = new Set<number>()
  const alone = (index: number): boolean => blamed.has(index) || runsAlone(items[index])
  let size = items.length
  let growing = false
  for (let start = 0; start < items.length; ) {
    const end = endOfBatch(start, Math.min(items.length, start + size), alone)
    const verdict = await run(end - start === items.length ? items : items.slice(start, end))
    if (verdict === 'stop') return false
    if (verdict === 'passed' && growing) size = Math.min(items.length, size * 2)
    if (verdict === 'passed' || end - start === 1) {
      growing = verdict === 'passed'
      start = end
      continue
    }
    for (const index of suspectsIn(verdict)) blamed.add(start + index)
    if (verdict.apart) continue
    size = Math.ceil((end - start) / 2)
    growing = false
  }
  return true
}
