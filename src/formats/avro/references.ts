import { type Fields, hasFields } from '../../api/fields.js'

const qualify = (name: string, namespace: string): string =>
  name.includes('.') || !namespace ? name : `${namespace}.${name}`

/** Calls `visit` on each named type and each name in a schema, with its full name. An answer takes its place. */
function walk(schema: unknown, namespace: string, visit: (name: string, definition?: Fields) => unknown): unknown {
  if (typeof schema === 'string') return visit(qualify(schema, namespace)) ?? schema
  if (Array.isArray(schema)) return schema.map(branch => walk(branch, namespace, visit))
  if (!hasFields(schema)) return schema
  const isNamed =
    typeof schema.name === 'string' && ['record', 'error', 'enum', 'fixed'].includes(schema.type as string)
  const name = isNamed ? qualify(schema.name as string, String(schema.namespace ?? namespace)) : undefined
  const inner = name === undefined ? namespace : name.split('.').slice(0, -1).join('.')
  const replacement = name === undefined ? undefined : visit(name, { ...schema, name, namespace: inner })
  if (replacement !== undefined) return replacement
  const copy = { ...schema }
  for (const key of isNamed ? [] : ['type', 'items', 'values'])
    if (key in copy) copy[key] = walk(copy[key], inner, visit)
  if (Array.isArray(copy.fields))
    copy.fields = copy.fields.map(field => ({ ...field, type: walk(field.type, inner, visit) }))
  return copy
}

/** Writes each type that a schema takes from others at its first use, so that it stands alone, as a file's must. */
export function inlineReferences(schema: unknown, referenced: unknown[]): unknown {
  const known = new Map<string, Fields>()
  const collect = (name: string, definition?: Fields): void => {
    if (definition && !known.has(name)) known.set(name, definition)
  }
  for (const other of referenced) walk(other, '', collect)
  const written = new Set<string>()
  const inline = (name: string, definition?: Fields): unknown => {
    if (written.has(name)) return definition && name
    if (!definition) return known.has(name) ? walk(known.get(name), '', inline) : undefined
    written.add(name)
    return undefined
  }
  return walk(schema, '', inline)
}
