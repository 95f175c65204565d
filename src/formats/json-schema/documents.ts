/** A JSON Schema with the other schemas that it refers to. */

import { existsSync } from 'node:fs'
import { dirname, join } from 'node:path'
import type { Fields } from '../../api/fields.js'
import { getField, hasFields } from '../../api/fields.js'
import { readText } from '../../common/host/paths.js'
import type { Registration } from '../schema.js'
import type { RecordType, ValueType } from '../types/value-type.js'

export interface Documents {
  main: string
  /** The other documents, by the `$ref` that names them. */
  imported: Record<string, string>
}

/** A part of a schema, and the document in which its own references start. */
export interface Located {
  node: Fields
  home: Fields
}

/** The other documents that a schema names. */
export function referencesIn(node: unknown): string[] {
  if (typeof node !== 'object' || node === null) return []
  const { $ref } = node as Fields
  const own = typeof $ref === 'string' && !$ref.startsWith('#') ? [$ref.split('#')[0]] : []
  return [...new Set([...own, ...Object.values(node).flatMap(referencesIn)])]
}

/** Nothing is fetched: a reference names a file, relative to the file that holds the reference. */
export function withLocalReferences(main: string, path: string): Documents {
  const imported = new Map<string, string>()
  const follow = (text: string, from: string): void => {
    for (const name of referencesIn(JSON.parse(text))) {
      const found = join(dirname(from), name)
      if (!existsSync(found)) continue
      if (imported.has(name) && imported.get(name) !== readText(found))
        throw new Error(`the $ref "${name}" stands for two different files. Give one of them another name.`)
      if (imported.has(name)) continue
      imported.set(name, readText(found))
      follow(imported.get(name) as string, found)
    }
  }
  follow(main, path)
  return { main, imported: Object.fromEntries(imported) }
}

export function registrationOfDocument(
  schema: string,
  imported: Documents['imported'],
  above: string[] = [],
): Registration {
  const names = referencesIn(JSON.parse(schema)).filter(name => Object.hasOwn(imported, name) && !above.includes(name))
  const imports = new Map(names.map(name => [name, registrationOfDocument(imported[name], imported, [...above, name])]))
  return { schema, schemaType: 'JSON', imports }
}

/** Follows `$ref`s. A reference that cannot be followed allows any value. */
export function locate(start: unknown, from: Fields, others: Map<string, Fields>): Located {
  let [node, home] = [start, from]
  for (let hops = 0; hasFields(node) && typeof node.$ref === 'string' && hops < 100; hops++) {
    const [name, pointer = ''] = node.$ref.split('#')
    home = name === '' ? home : (others.get(name) ?? {})
    node = /^(\/|$)/.test(pointer) ? getField(home, decodeURIComponent(pointer)) : undefined
  }
  return { node: hasFields(node) ? node : {}, home }
}

const SIMPLE: Record<string, ValueType> = {
  null: { kind: 'null' },
  boolean: { kind: 'boolean' },
  string: { kind: 'string' },
  integer: { kind: 'integer', bits: 64 },
  number: { kind: 'number' },
}

export function jsonValueType(
  start: unknown,
  from: Fields,
  others: Map<string, Fields>,
  seen = new Map<Fields, ValueType>(),
): ValueType {
  const { node, home } = locate(start, from, others)
  const known = seen.get(node)
  if (known) return known
  seen.set(node, { kind: 'any' })
  const below = (part: unknown): ValueType => jsonValueType(part, home, others, seen)
  const oneKind = (name: unknown): ValueType => {
    if (name === 'array') return { kind: 'list', items: below(node.prefixItems ? true : node.items) }
    if (name !== 'object') return SIMPLE[String(name)] ?? { kind: 'any' }
    if (!hasFields(node.properties))
      return { kind: 'map', values: below(node.patternProperties ? true : node.additionalProperties) }
    const isOpen = node.additionalProperties !== false || 'patternProperties' in node
    const record: RecordType = {
      kind: 'record',
      name: typeof node.title === 'string' ? node.title : undefined,
      fields: [],
      isOpen,
    }
    seen.set(node, record)
    const required = Array.isArray(node.required) ? node.required : []
    record.fields = Object.entries(node.properties).map(([name, part]) => ({
      name,
      type: below(part),
      optional: !required.includes(name),
    }))
    return record
  }
  const branches = node.type || node.properties ? undefined : (node.oneOf ?? node.anyOf)
  let types: ValueType[]
  if (Array.isArray(node.enum) || 'const' in node)
    types = [{ kind: 'enum', symbols: (node.enum as unknown[]) ?? [node.const] }]
  else if (Array.isArray(branches)) types = branches.map(below)
  else types = [node.type ?? (node.properties && 'object')].flat().map(oneKind)
  const type: ValueType = types.length === 1 ? types[0] : { kind: 'union', types }
  seen.set(node, type)
  return type
}
