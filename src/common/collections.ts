export function groupBy<Item, Key>(items: Iterable<Item>, keyOf: (item: Item) => Key): Map<Key, Item[]> {
  const groups = new Map<Key, Item[]>()
  for (const item of items) {
    const group = groups.get(keyOf(item))
    if (group) group.push(item)
    else groups.set(keyOf(item), [item])
  }
  return groups
}

export function firstOf<T>(items: Iterable<T>): T | undefined {
  for (const item of items) return item
  return undefined
}

export const mapValues = <From, To>(
  fields: Record<string, From>,
  map: (value: From, key: string) => To,
): Record<string, To> => Object.fromEntries(Object.entries(fields).map(([key, value]) => [key, map(value, key)]))

/** Cuts a list wherever an item has another key than the item before it. */
export function runsOf<Item>(items: Item[], keyOf: (item: Item) => unknown): Item[][] {
  const runs: Item[][] = []
  for (const [index, item] of items.entries()) {
    if (index === 0 || keyOf(item) !== keyOf(items[index - 1])) runs.push([])
    runs[runs.length - 1].push(item)
  }
  return runs
}

/** Undefined if no item is a number. */
export function leastOf(items: (number | undefined)[]): number | undefined {
  const numbers = items.filter(item => item !== undefined)
  return numbers.length > 0 ? Math.min(...numbers) : undefined
}
