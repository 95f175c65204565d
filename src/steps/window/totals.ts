/** What a window holds: the built-in aggregates' totals, or a reducer's. */

import { type Fields, setOwn } from '../../api/fields.js'
import type { Reducer } from '../../api/types.js'
import { BadData, Invalid } from '../../common/errors.js'
import { loadModule, type Module } from '../../common/host/module.js'
import { packValue, unpackValue } from '../../formats/json/exact.js'
import { lostByPacking } from '../../formats/json/round-trip.js'
import type { Due } from '../../model/due.js'
import { cleanUp } from '../contract/schedule.js'
import type { StateOf } from '../contract/state.js'
import { AGGREGATES, type AggregateName, mergeTotal } from './aggregates.js'
import type { SETS_LAYOUT } from './layout.js'

/** How many members of a closed window's sets are deleted as one item. */
const MEMBERS_AT_ONCE = 16

/** An open window. No other window of the task has its `id` while it is open. */
export interface OpenWindow {
  start: number
  end: number
  id: string
  total: unknown
}

export interface Totals {
  empty(): unknown
  /** `partial` is a record's value for a reducer, and otherwise the totals of some records. */
  add(window: OpenWindow, partial: unknown): void
  /** Adds a later session to an earlier. */
  absorb(window: OpenWindow, later: OpenWindow): void
  /** To JSON data, and back. */
  store(total: unknown): unknown
  load(stored: unknown): unknown
  /** The result's fields; or with `isBare`, what can be had without running the user's code. */
  fields(total: unknown, isBare?: boolean): Fields
  close?(id: string): void
  /** What closed windows have left to delete. */
  cleanUps?(): Iterable<Due>
}

export class AggregateTotals implements Totals {
  private readonly aggregates
  /** The indexes of the `distinct` aggregates. */
  private readonly sets: number[]

  constructor(
    private readonly list: { field: string; kind: AggregateName }[],
    private readonly state: StateOf<typeof SETS_LAYOUT>,
  ) {
    this.aggregates = list.map(({ kind }) => (kind === 'distinct' ? undefined : AGGREGATES[kind]))
    this.sets = list.flatMap(({ kind }, index) => (kind === 'distinct' ? [index] : []))
  }

  empty(): unknown[] {
    return this.aggregates.map(aggregate => (aggregate ? null : 0))
  }

  add(window: OpenWindow, partial: unknown[]): void {
    this.mergePlain(window, partial)
    for (const index of this.sets)
      for (const member of (partial[index] as string[] | null) ?? []) this.addMember(window, index, member)
  }

  absorb(window: OpenWindow, later: OpenWindow): void {
    this.mergePlain(window, later.total as unknown[])
    const [own, other] = [window.total, later.total] as number[][]
    const sizeOf = (total: number[]): number => this.sets.reduce((sum, index) => sum + total[index], 0)
    let smaller = later.id
    // The smaller sets move, so that a large session is not copied each time that it grows.
    if (sizeOf(other) > sizeOf(own)) {
      ;[smaller, window.id] = [window.id, later.id]
      for (const index of this.sets) own[index] = other[index]
    }
    for (const index of this.sets) {
      for (const member of this.state.members.range([smaller, index])) {
        member.delete()
        this.addMember(window, index, member.key[2])
      }
    }
  }

  store = (total: unknown): unknown => total
  load = this.store

  fields(total: unknown[]): Fields {
    const fields: Fields = {}
    for (const [index, { field, kind }] of this.list.entries())
      setOwn(fields, field, total[index] === null ? null : AGGREGATES[kind].result(total[index]))
    return fields
  }

  close(id: string): void {
    if (this.sets.length > 0) this.state.closedWindows.put([id], true)
  }

  *cleanUps(): Iterable<Due> {
    if (this.sets.length === 0) return
    const deleting = (entries: { delete(): void }[]): Due =>
      cleanUp(() => {
        for (const entry of entries) entry.delete()
      })
    for (const window of this.state.closedWindows.queue()) {
      const members: { delete(): void }[] = []
      for (const member of this.state.members.queue(window.key))
        if (members.push(member) === MEMBERS_AT_ONCE) yield deleting(members.splice(0))
      yield deleting([...members, window])
    }
  }

  private mergePlain(window: OpenWindow, partial: unknown[]): void {
    const total = window.total as unknown[]
    for (let index = 0; index < total.length; index++) {
      const aggregate = this.aggregates[index]
      if (aggregate) total[index] = mergeTotal(aggregate, total[index], partial[index])
    }
  }

  private addMember({ id, total }: OpenWindow, index: number, member: string): void {
    if (this.state.members.has([id, index, member])) return
    this.state.members.put([id, index, member], true)
    ;(total as number[])[index]++
  }
}

/** If `initial` throws, the error is left for the first record to meet. */
function lostAtFirst(reducer: Reducer): string | undefined {
  try {
    return lostByPacking(reducer.initial())
  } catch {
    return undefined
  }
}

const unstorable = (part: string): string =>
  `the reducer’s total holds ${part}, which would not survive being stored. Use plain objects and lists, with numbers, text, bigints, Decimals, dates and bytes.`

/** Where windows overlap, each gets its own copy of a value, since a reducer may make the value a part of its total. */
export async function reducerTotals(module: Module, needsMerge: boolean, overlaps: boolean): Promise<Totals> {
  const reducer = (await loadModule(module)) as Reducer | undefined
  const lacking = (['initial', 'add', 'merge'] as const).find(
    name => typeof reducer?.[name] !== 'function' && (needsMerge || name !== 'merge'),
  )
  if (!reducer || lacking)
    throw new Invalid([{ where: module.where, message: `a reducer’s default export needs the function "${lacking}"` }])
  const lost = lostAtFirst(reducer)
  if (lost) throw new Invalid([{ where: module.where, message: unstorable(lost) }])
  const checked = (total: unknown, method: string): unknown => {
    if (total !== undefined && !(total instanceof Promise)) return total
    throw new TypeError(
      `the reducer’s ${method} must return the total, but returned ${total ? 'a promise' : 'nothing'}`,
    )
  }
  return {
    empty: () => checked(reducer.initial(), 'initial'),
    add: (window, value) =>
      void (window.total = checked(reducer.add(window.total, overlaps ? unpackValue(packValue(value)) : value), 'add')),
    absorb: (window, later) => void (window.total = checked(reducer.merge(window.total, later.total), 'merge')),
    store(total) {
      const lost = lostByPacking(total)
      if (lost) throw new BadData(unstorable(lost), unstorable(lost))
      return packValue(total)
    },
    load: stored => unpackValue(stored as string),
    fields: (total, isBare) => ({ value: reducer.result && !isBare ? (reducer.result(total) ?? null) : total }),
  }
}
