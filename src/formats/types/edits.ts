import { parseJson } from '../json/parse.js'
import { isRoundedByDouble } from './digits.js'

/** What a built-in step does to a record's fields, so that a schema can follow. */

type Path = readonly string[]

export type Edit = { set: Path; json: string } | { mask: Path } | { remove: Path } | { moves: [from: Path, to: Path][] }

export interface EditOptions {
  /** A constant that is set over a field gives it a new type. */
  retypes: boolean
  /** A masked field that may be null keeps its old type too, so that both schemas can share a subject. */
  widens: boolean
}

/** A language's way of changing the fields of a record. */
export interface Editor<Field> {
  /** The fields inside a record field, as a copy that replaces the originals. */
  open(field: Field): Map<string, Field> | undefined
  /** A field for a constant, which may be missing. */
  fieldFor(value: unknown): Field
  masked(field: Field): Field
}

/** The item that decides a constant list's type. Throws if that item is a double, and a double would round another item. */
export function typicalItem(list: unknown[]): unknown {
  const fraction = list.find(item => typeof item === 'number' && !Number.isInteger(item))
  if (fraction !== undefined && list.some(isRoundedByDouble)) throw new Error('no one type holds a list’s numbers')
  return fraction ?? list.find(item => item !== null) ?? null
}

export function applyEdits<Field>(
  root: Map<string, Field>,
  edits: Edit[],
  editor: Editor<Field>,
  retypes: boolean,
): void {
  const parentOf = (path: Path, makes = false): Map<string, Field> | undefined =>
    path.slice(0, -1).reduce<Map<string, Field> | undefined>((fields, name) => {
      if (makes && fields && !fields.has(name)) fields.set(name, editor.fieldFor({}))
      const field = fields?.get(name)
      return field === undefined ? undefined : editor.open(field)
    }, root)
  const last = (path: Path): string => path.at(-1) ?? ''
  const find = (path: Path): Field | undefined => parentOf(path)?.get(last(path))
  const put = (path: Path, field: Field): unknown => parentOf(path, true)?.set(last(path), field)
  const remove = (path: Path): unknown => parentOf(path)?.delete(last(path))
  for (const edit of edits) {
    if ('remove' in edit) remove(edit.remove)
    else if ('set' in edit) {
      if (retypes || find(edit.set) === undefined) put(edit.set, editor.fieldFor(parseJson(edit.json)))
    } else if ('mask' in edit) {
      const field = find(edit.mask)
      if (field !== undefined) put(edit.mask, editor.masked(field))
    } else {
      const moved = edit.moves.map(([from, to]) => ({ from, to, field: find(from) }))
      for (const { from } of moved) remove(from)
      for (const { to, field } of moved) if (field !== undefined) put(to, field)
    }
  }
}
