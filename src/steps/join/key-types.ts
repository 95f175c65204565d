import type { Pass } from '../contract/row.js'

const MAX_TYPES = 20

/** A group with each number, text and boolean in it replaced by the name of its type. */
const typeOf = (group: string): string =>
  group[0] === 'x'
    ? 'bytes'
    : group.replace(/"(?:[^"\\]|\\.)*"(:?)|-?\d[\d.]*|true|false/g, (part, colon) => (colon ? part : typeNamed(part)))

function typeNamed(part: string): string {
  if (part[0] === '"') return 'text'
  return /\d/.test(part) ? 'number' : 'boolean'
}

/** Notices a join whose sides can never match, since their keys are of different types. */
export class KeyTypes {
  private readonly sides = [new Set<string>(), new Set<string>()]
  private canMatch = false

  constructor(private readonly step: string) {}

  note(side: number, group: string | null): void {
    if (this.canMatch || group === null) return
    const type = typeOf(group)
    this.canMatch = this.sides[1 - side].has(type) || this.sides[side].add(type).size > MAX_TYPES
  }

  /** An object's names may be a record's contents, so only simple types are named. */
  review(pass: Pass): void {
    if (this.canMatch || this.sides.some(types => types.size === 0)) return
    const [left, right] = this.sides.map(([type]) => (type.includes('{') ? 'an object' : type))
    pass.warn(
      `the keys of the join "${this.step}" have different types (${left} on the left, and ${right} on the right), so nothing matches: 7 is never the same key as "7". Convert one side in its "by", as with String(…).`,
    )
  }
}
