/**
 * The key orders learned from a stream: at each place in a record, which key tends to follow which. They form a tree,
 * as V8's hidden classes do, so optional fields and lists of any length cost no more than fixed fields.
 */

import type { Fields } from '../../api/fields.js'
import { recordMaker } from '../record-maker.js'

const MAX_LEAD_BYTES = 256
/** An object in which more different keys than this follow one key is probably a map, whose keys are data. */
const MAX_BRANCHES = 16
const MAX_MEMBERS = 512
const MAX_KEYS = 8192

/** The objects that have some keys in some order. */
export interface Layout {
  names: string[]
  indexes: Map<string, number>
  /** Makes such an object from its `Parts`. */
  make(parts: unknown[]): Fields
}

/**
 * How one object or list was read: its layout, or null for a list, and where it starts and ends. Then for each member, its
 * value; where that starts, or its own parts; and where it ends.
 */
export type Parts = unknown[]
export const HEAD = 3
export const SLOT = 3

/** A place in a record, which objects or lists may fill. */
export class Site {
  /** Stands before an object's first key. */
  readonly start: Key = new Key(undefined, '', Buffer.alloc(0), this)
  /** The length of the longest parts here so far. */
  size = HEAD
  private readonly members = new Map<string, Site>()
  private own: Site | undefined

  constructor(readonly budget = { keys: MAX_KEYS }) {}

  get items(): Site {
    return (this.own ??= new Site(this.budget))
  }

  memberNamed(name: string): Site {
    if (!this.members.has(name)) this.members.set(name, new Site(this.budget))
    return this.members.get(name) as Site
  }
}

/** One key, after those before it. */
export class Key {
  readonly next: Key[] = []
  /** The bytes from the end of the previous value, or from the object's start, up to this key's value. */
  readonly lead: DataView
  readonly length: number
  readonly breaksLines: boolean
  private made: Layout | undefined

  /** `site` is the site of the key's value. */
  constructor(
    private readonly before: Key | undefined,
    private readonly name: string,
    lead: Buffer,
    readonly site: Site,
  ) {
    this.lead = new DataView(new Uint8Array(lead).buffer)
    this.length = lead.length
    this.breaksLines = lead.includes(0x0a) || lead.includes(0x0d)
  }

  /** The layout of the objects that end with this key. */
  get layout(): Layout {
    if (this.made) return this.made
    const names = this.names()
    const make = recordMaker(names, [], index => HEAD + SLOT * index)
    return (this.made = { names, make, indexes: new Map(names.map((name, index) => [name, index])) })
  }

  mayBranch({ budget }: Site): boolean {
    return budget.keys > 0 && this.next.length < MAX_BRANCHES
  }

  /** Undefined if objects with this key are left to the parser. A layout cannot keep a numeric key's place, or `__proto__` as data. */
  add(name: string, lead: Buffer, site: Site): Key | undefined {
    const names = this.names()
    if (
      lead.length > MAX_LEAD_BYTES ||
      names.length >= MAX_MEMBERS ||
      names.includes(name) ||
      /^(\d+|__proto__)$/.test(name)
    )
      return undefined
    site.budget.keys--
    return this.next[this.next.push(new Key(this, name, lead, site.memberNamed(name))) - 1]
  }

  private names(): string[] {
    const names: string[] = []
    for (let key: Key = this; key.before; key = key.before) names.push(key.name)
    return names.reverse()
  }
}
