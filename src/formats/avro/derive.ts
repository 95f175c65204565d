/** Makes new schemas from the types of existing schemas. */

import { Decimal } from '../../api/decimal.js'
import { type Fields, hasFields } from '../../api/fields.js'
import type { Edit, EditOptions, Editor } from '../types/edits.js'
import { applyEdits, typicalItem } from '../types/edits.js'
import { logicalOf } from './logical.js'
import { type AvroField, type AvroType, namespaceOf, parseType, shortName } from './types.js'

const branchesOf = (type: AvroType): AvroType[] => (type.kind === 'union' ? type.types : [type])

/** The type itself if it is a record, or the record in a union of a record and null. */
export function recordIn(type: AvroType | undefined): AvroType | undefined {
  const others = type ? branchesOf(type).filter(branch => branch.kind !== 'null') : []
  return others.length === 1 && others[0].kind === 'record' ? others[0] : undefined
}

/** A type as JSON that stands alone. Of two types with one name, the later gets a number. */
export function definitionOf(root: AvroType, annotate = (_type: AvroType): Fields | undefined => undefined): unknown {
  const names = new Map<AvroType, string>()
  const define = (type: AvroType): unknown => {
    if (type.kind === 'union') return type.types.map(define)
    if (names.has(type)) return names.get(type)
    const definition: Fields = { ...type.properties, ...annotate(type), type: type.kind }
    if (type.name !== undefined) {
      let name = type.name
      for (let count = 2; [...names.values()].includes(name); count++) name = `${type.name}${count}`
      names.set(type, name)
      Object.assign(definition, { name: shortName(name), namespace: namespaceOf(name) })
      if (name !== type.name) delete definition.aliases
    }
    if (type.kind === 'array') definition.items = define(type.itemsType)
    if (type.kind === 'map') definition.values = define(type.valuesType)
    if (type.kind === 'record')
      definition.fields = type.fields.map(field => ({
        ...field.properties,
        name: field.name,
        type: define(field.type),
        default: field.default,
      }))
    return Object.keys(definition).length === 1 ? type.kind : definition
  }
  return define(root)
}

function typeFor(value: unknown): AvroType {
  if (value === null || typeof value === 'string') return parseType('string')
  if (typeof value === 'boolean') return parseType('boolean')
  if (value instanceof Decimal)
    return parseType({
      type: 'bytes',
      logicalType: 'decimal',
      precision: Math.max(38, String(value).length),
      scale: value.scale,
    })
  if (Array.isArray(value)) {
    const sample = typicalItem(value)
    return {
      ...parseType({ type: 'array', items: 'null' }),
      itemsType: value.includes(null) ? nullable(typeFor(sample)) : typeFor(sample),
    }
  }
  if (!hasFields(value)) return parseType(typeof value === 'bigint' || Number.isInteger(value) ? 'long' : 'double')
  const fields = Object.entries(value).map(([name, field]) => ({ ...fieldFor(field), name }))
  return { ...parseType({ type: 'record', name: 'millrace.Fields', fields: [] }), fields }
}

const unionOf = (types: AvroType[]): AvroType => ({ ...parseType([]), types })
const nullable = (type: AvroType): AvroType => unionOf([parseType('null'), type])

/** A new field has a default, so that a subject accepts it as a compatible change. */
const fieldFor = (value: unknown): AvroField => ({
  name: '',
  aliases: [],
  type: nullable(typeFor(value)),
  default: null,
})

export function editedRecord(root: AvroType, edits: Edit[], { retypes, widens }: EditOptions): AvroType {
  const opened = new Map<AvroType, Map<string, AvroField>>()
  const copy = (record: AvroType): AvroType => {
    const own = { ...record }
    opened.set(own, new Map(record.fields.map(field => [field.name, { ...field }])))
    return own
  }
  const editor: Editor<AvroField> = {
    open(field) {
      const record = recordIn(field.type)
      if (!record || opened.has(record)) return record && opened.get(record)
      const own = copy(record)
      field.type =
        field.type === record ? own : unionOf(field.type.types.map(branch => (branch === record ? own : branch)))
      if (field.default !== null) field.default = undefined
      return opened.get(own)
    },
    fieldFor,
    masked(field) {
      const branches = branchesOf(field.type)
      const text = parseType('string')
      if (branches.some(branch => branch.kind === 'string' && !logicalOf(branch))) return field
      if (!branches.some(branch => branch.kind === 'null')) return { ...field, type: text, default: undefined }
      const kept = branches.filter(
        branch => widens && branch.kind !== 'null' && branch.kind !== 'enum' && logicalOf(branch)?.kind !== 'string',
      )
      return { ...field, type: unionOf([parseType('null'), text, ...kept]), default: null }
    },
  }
  if (root.kind !== 'record') throw new Error('it is not a record')
  const top = copy(root)
  applyEdits(opened.get(top) as Map<string, AvroField>, edits, editor, retypes)
  for (const [record, fields] of opened)
    record.fields = [...fields].map(([name, field]) => {
      // An alias lets a reader with the new schema read the old name.
      const isRenamed = field.name !== '' && field.name !== name && !fields.has(field.name)
      return {
        ...field,
        name,
        properties: { ...field.properties, ...(isRenamed && { aliases: [...field.aliases, field.name] }) },
      }
    })
  return top
}
