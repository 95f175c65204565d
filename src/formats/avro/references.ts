import { type Fields, hasFields } from '../../api/fields.js'
import { definedName, namespaceOf, qualify, shortName } from './types.js'

/** Calls `visit` on each named type and each name in a schema, with its full name. What `visit` returns replaces that part. */
function walk(schema: unknown, namespace: string, visit: (name: string, definition?: Fields) => unknown): unknown {
  if (typeof schema === 'string') return visit(qualify(schema, namespace)) ?? schema
  if (Array.isArray(schema)) return schema.map(branch => walk(branch, namespace, visit))
  if (!hasFields(schema)) return schema
  const name = definedName(schema, namespace)
  const inner = name === undefined ? namespace : namespaceOf(name)
  const replacement = name === undefined ? undefined : visit(name, { ...schema, name, namespace: inner })
  if (replacement !== undefined) return replacement
  const copy = { ...schema }
  if (name === undefined)
    for (const key of ['type', 'items', 'values']) if (key in copy) copy[key] = walk(copy[key], inner, visit)
  if (Array.isArray(copy.fields))
    copy.fields = copy.fields.map(field => ({ ...field, type: walk(field.type, inner, visit) }))
  return copy
}

/** Inlines each referenced type at its first use, so that the schema stands alone, as a file's schema must. */
export function inlineReferences(schema: unknown, referenced: unknown[]): unknown {
  const known = new Map<string, Fields>()
  const collect = (name: string, definition?: Fields): void => {
    if (definition && !known.has(name)) known.set(name, definition)
  }
  for (const other of referenced) walk(other, '', collect)
  const written = new Set<string>()
  const inline = (name: string, definition?: Fields): unknown => {
    if (written.has(name)) return definition && name
    if (!definition) {
      // A name that its namespace lacks is looked for outside any namespace.
      const found = known.has(name) ? name : shortName(name)
      return known.has(found) && !written.has(found) ? walk(known.get(found), '', inline) : undefined
    }
    written.add(name)
    return undefined
  }
  return walk(schema, '', inline)
}
