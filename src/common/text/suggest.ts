import { distance } from 'fastest-levenshtein'

/** The end of a message about an unknown name: the nearest known name if any is near, or else all the known names. */
export function suggest(name: string, known: Iterable<string>): string {
  const names = [...known]
  const lower = name.toLowerCase()
  const gap = (other: string): number => {
    const candidate = other.toLowerCase()
    const contains = lower.length > 2 && (candidate.startsWith(lower) || lower.startsWith(candidate))
    return Math.min(distance(lower, candidate), contains ? 2 : Number.POSITIVE_INFINITY)
  }
  const [nearest] = names.toSorted((a, b) => gap(a) - gap(b))
  if (nearest === undefined) return 'There are none.'
  return gap(nearest) <= Math.max(2, name.length / 3) ? `Did you mean "${nearest}"?` : `Known: ${names.join(', ')}.`
}
