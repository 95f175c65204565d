/**
 * Ajv knows only doubles. So it is shown schemas and values in which each bigint or Decimal is a double of the same JSON
 * Schema type, and the keywords that look at a number's size are replaced with ones that look the true number up.
 */

import { _, type Ajv, type KeywordCxt, type ValidateFunction } from 'ajv'
import { type Fields, hasFields } from '../../api/fields.js'
import { needsExactParse, parseJson } from '../json/parse.js'
import { canonical, compareNumbers, isLong, isMultiple, isWhole, type Numeric } from '../types/digits.js'

/** The original of each object or list that was copied for Ajv. */
const originals = new WeakMap<object, Fields>()

function standIn(value: unknown): unknown {
  // A fraction that would round to a whole number is shown as a half of the same sign, so that it is not taken for an integer.
  if (isLong(value)) return isWhole(value) || Number(value) % 1 ? Number(value) : compareNumbers(value, 0) / 2
  if (typeof value !== 'object' || value === null) return value
  const copy = Array.isArray(value)
    ? value.map(standIn)
    : Object.fromEntries(Object.entries(value).map(([name, field]) => [name, standIn(field)]))
  originals.set(copy, value as Fields)
  return copy
}

/** The value of some JSON as Ajv is to see it, in a list of its own, so that a bare number can be looked up too. */
export const shownToAjv = (json: string): unknown[] =>
  needsExactParse(json) ? (standIn([parseJson(json)]) as unknown[]) : [JSON.parse(json)]

export function isValid(validate: ValidateFunction, json: string): boolean {
  const parentData = shownToAjv(json)
  const [rootData] = parentData as Fields[]
  return validate(rootData, { instancePath: '', parentData, parentDataProperty: 0, rootData, dynamicAnchors: {} })
}

function trueValue(shown: unknown, parent: object, key: string | number): unknown {
  if (typeof shown === 'number') return originals.get(parent)?.[key] ?? shown
  return typeof shown === 'object' && shown !== null ? (originals.get(shown) ?? shown) : shown
}

/** The same text for values that JSON Schema counts as equal. */
function identityOf(value: unknown): string {
  if (typeof value === 'number' || isLong(value)) return canonical(value)
  if (Array.isArray(value)) return `[${value.map(identityOf)}]`
  if (!hasFields(value)) return JSON.stringify(value)
  const names = Object.keys(value).sort()
  return `{${names.map(name => `${JSON.stringify(name)}:${identityOf(value[name])}`)}}`
}

function oneOf(allowed: unknown[]): (value: unknown) => boolean {
  const [plain, identities] = [new Set(allowed), new Set(allowed.map(identityOf))]
  return value => plain.has(value) || (typeof value !== 'string' && identities.has(identityOf(value)))
}

function areUnique(items: unknown[]): boolean {
  // A Set can compare strings and doubles directly.
  const arePlain = items.every(item => typeof item === 'string' || typeof item === 'number')
  return new Set(arePlain ? items : items.map(identityOf)).size === items.length
}

/** What a keyword asks of a value, given its own value and the schema that it is in. */
type Rule = (given: never, schema: Fields) => { holds(value: never): boolean; message: string }

/** `side` is the side of the limit that a number must stay on. In draft 4, a flag beside the keyword makes the limit exclusive. */
const limit =
  (side: -1 | 1, isExclusive: (schema: Fields) => boolean): Rule =>
  (bound: Numeric, schema) => {
    const least = isExclusive(schema) ? 1 : 0
    return {
      holds: (value: Numeric) => side * compareNumbers(value, bound) >= least,
      message: `must be ${side < 0 ? '<' : '>'}${least ? '' : '='} ${bound}`,
    }
  }

const KEYWORDS: [name: string, type: 'number' | 'array' | undefined, Rule][] = [
  ['const', undefined, (only: unknown) => ({ holds: oneOf([only]), message: 'must be equal to constant' })],
  ['enum', undefined, (all: []) => ({ holds: oneOf(all), message: 'must be equal to one of the allowed values' })],
  ['maximum', 'number', limit(-1, schema => schema.exclusiveMaximum === true)],
  ['minimum', 'number', limit(1, schema => schema.exclusiveMinimum === true)],
  ['exclusiveMaximum', 'number', limit(-1, () => true)],
  ['exclusiveMinimum', 'number', limit(1, () => true)],
  [
    'multipleOf',
    'number',
    (step: Numeric) => ({
      holds: (value: Numeric) => isMultiple(value, step),
      message: `must be a multiple of ${step}`,
    }),
  ],
  [
    'uniqueItems',
    'array',
    (isAsked: boolean) => ({
      holds: (items: []) => !isAsked || areUnique(items),
      message: 'must NOT have duplicate items',
    }),
  ],
]

export function withExactKeywords(ajv: Ajv): Ajv {
  for (const [keyword, type, rule] of KEYWORDS) {
    const { schemaType } = ajv.getKeyword(keyword) as { schemaType: ('boolean' | 'number' | 'array')[] }
    const isFlagOfDraft4 = type === 'number' && schemaType.includes('boolean')
    if (isFlagOfDraft4) continue
    const code = (context: KeywordCxt): void => {
      const { gen, data, schema, parentSchema, it } = context
      const { holds, message } = rule(trueValue(schema, parentSchema, keyword) as never, parentSchema)
      const check = gen.scopeValue('keyword', {
        ref: (shown: unknown, parent: object, key: string) => holds(trueValue(shown, parent, key) as never),
      })
      context.setParams({ message })
      context.fail(_`!${check}(${data}, ${it.parentData}, ${it.parentDataProperty})`)
    }
    ajv.removeKeyword(keyword).addKeyword({
      keyword,
      type,
      schemaType,
      before: type ? undefined : 'not',
      code,
      error: { message: ({ params }) => params.message as string },
    })
  }
  return ajv
}
