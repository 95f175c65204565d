import { hasFields } from '../../api/fields.js'
import type { Documents } from './documents.js'

/** Ajv lets some values through that these keywords forbid. */
const PARTLY_CHECKED = ['$dynamicRef', '$recursiveRef', 'unevaluatedItems', 'unevaluatedProperties']
/** The keys under these keywords are names, and not keywords. */
const BY_NAME = ['properties', 'patternProperties', 'dependentSchemas', 'dependencies', 'definitions', '$defs']
const DATA = ['const', 'enum', 'default', 'examples', 'dependentRequired']

function keywordsIn(schema: unknown): string[] {
  if (Array.isArray(schema)) return schema.flatMap(keywordsIn)
  return Object.entries(hasFields(schema) ? schema : {}).flatMap(([keyword, part]) => [
    keyword,
    ...(DATA.includes(keyword) ? [] : keywordsIn(BY_NAME.includes(keyword) ? Object.values(part ?? {}) : part)),
  ])
}

export function caveatOf({ main, imported }: Documents): string | undefined {
  const used = new Set(keywordsIn([main, ...Object.values(imported)].map(text => JSON.parse(text))))
  const found = PARTLY_CHECKED.filter(keyword => used.has(keyword))
  if (found.length === 0) return undefined
  return `a JSON Schema uses ${found.join(' and ')}, which Millrace checks only in part, so a value that breaks the schema may pass. Use $ref, items and additionalProperties where you can.`
}
