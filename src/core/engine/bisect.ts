/**
 * How a run of some items ended. `culprit` is the index, among them, of one that is known to be at fault; and `apart`
 * those of some that must run alone, though nothing failed.
 */
export type Verdict = 'passed' | 'stop' | { culprit?: number; apart?: number[] }

/** The batch must run again: with the inputs at these indexes apart from the rest, or else in halves. */
export class Cuts {
  constructor(readonly indexes?: number[]) {}
}

/**
 * Runs items in order, in batches that shrink around those that fail until each is alone.
 *
 * The size halves on a failure, and doubles on a second success in a row. One bad item in n so costs about 3 log n runs,
 * and however many there are, the items run about as often as if each had run alone. `run` must deal with a failure of
 * one item itself. Returns false if it was told to stop.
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
    let end = start + 1
    if (!alone(start)) while (end < items.length && end - start < size && !alone(end)) end++
    const verdict = await run(end - start === items.length ? items : items.slice(start, end))
    if (verdict === 'stop') return false
    if (verdict === 'passed' || end - start === 1) {
      if (growing && verdict === 'passed') size = Math.min(items.length, size * 2)
      growing = verdict === 'passed'
      start = end
      continue
    }
    for (const index of verdict.apart ?? []) blamed.add(start + index)
    if (verdict.apart) continue
    if (verdict.culprit !== undefined) blamed.add(start + verdict.culprit)
    size = Math.ceil((end - start) / 2)
    growing = false
  }
  return true
}
