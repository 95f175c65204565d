import { z } from 'zod'
import { type Fields, getField, hasFields, removeField, setField } from '../api/fields.js'
import type { KeyPath, SettingsSource } from '../common/settings/source.js'
import { suggest } from '../common/text/suggest.js'

type Issue = z.core.$ZodIssue

const NOUNS: Record<string, string> = {
  string: 'text',
  number: 'a number',
  int: 'a whole number',
  boolean: 'true or false',
  array: 'a list',
  object: 'keys and values',
  record: 'keys and values',
}

const partsOf = (path: KeyPath): string[] => path.map(String)

/** The keys that a schema allows at a path. */
function keysAt(schema: z.core.$ZodType, path: KeyPath): string[] {
  if (schema instanceof z.ZodUnion) return schema.options.flatMap(option => keysAt(option, path))
  if (schema instanceof z.ZodLazy) return keysAt(schema.unwrap(), path)
  if (schema instanceof z.ZodArray) return keysAt(schema.element, path.slice(1))
  if (schema instanceof z.ZodRecord) return keysAt(schema.valueType, path.slice(1))
  if (schema instanceof z.ZodObject) {
    if (path.length === 0) return Object.keys(schema.shape)
    const below = schema.shape[String(path[0])]
    return below ? keysAt(below, path.slice(1)) : []
  }
  const { innerType } = schema._zod.def as { innerType?: z.core.$ZodType }
  return innerType ? keysAt(innerType, path) : []
}

/** Replaces a union's issue with the issues of the option whose type matches the value, if there is such an option. */
function flatten(issue: Issue): Issue[] {
  if (issue.code !== 'invalid_union') return [issue]
  const near = issue.errors.find(option => !option.some(each => each.code === 'invalid_type' && each.path.length === 0))
  return near?.flatMap(each => flatten({ ...each, path: [...issue.path, ...each.path] })) ?? [issue]
}

/** A message quotes the value only where a word from a fixed list is expected, since any other value may be a secret. */
function explain(issue: Issue, found: unknown): string {
  if (found === undefined && issue.code !== 'invalid_key') return 'this key is required'
  switch (issue.code) {
    case 'invalid_type': {
      if (issue.message.startsWith('expected a duration')) return issue.message
      const advice = issue.expected === 'string' && typeof found !== 'object' ? '. Put the value in quotes.' : ''
      return `expected ${NOUNS[issue.expected] ?? issue.expected}${found === null ? ', but it is empty' : advice}`
    }
    case 'invalid_union': {
      const nouns = issue.errors.flat().map(each => (each.code === 'invalid_type' ? NOUNS[each.expected] : undefined))
      return `expected ${[...new Set(nouns.filter(Boolean))].join(', or ')}`
    }
    case 'invalid_value':
      return `"${String(found)}" is not allowed here. ${suggest(String(found), issue.values.map(String))}`
    case 'invalid_key':
      return issue.issues[0].message
    case 'too_small':
      return issue.origin === 'number' ? `must be at least ${issue.minimum}` : 'must not be empty'
    case 'too_big':
      return `must be at most ${issue.maximum}`
    default:
      return issue.message
  }
}

function issuesOf(schema: z.ZodType, data: unknown): Issue[] {
  return schema.safeParse(data).error?.issues.flatMap(flatten) ?? []
}

/**
 * Checks data against a schema, and reports each problem to the file. Invalid keys are then removed, so that the rest of the data
 * can go on to further checks. `standIns` fill in for required keys. Throws if what is left still does not fit the schema. Text,
 * as from the environment, becomes a number or a boolean where the schema needs that.
 */
export function validate<T>(
  file: SettingsSource,
  schema: z.ZodType<T>,
  data: unknown,

  standIns: Fields = {},
): T {
  for (const { path } of issuesOf(schema, data)) {
    const text = getField(data, partsOf(path))
    if (typeof text === 'string' && /^(true|false|0|-?[1-9]\d*)$/.test(String(text))) {
      setField(data, partsOf(path), JSON.parse(String(text)))
    }
  }
  const reported = new Set(file.problems.map(problem => problem.where))
  const issues = issuesOf(schema, data)
  // A misspelt key is read as the key it is nearest to, so that one mistake gives one problem.
  for (const issue of issues) {
    if (issue.code !== 'unrecognized_keys') continue
    const parent = getField(data, partsOf(issue.path)) as Fields
    for (const key of issue.keys) {
      const advice = suggest(key, keysAt(schema, issue.path))
      file.report([...issue.path, key], `unknown key. ${advice}`)
      const meant = /^Did you mean "(.*)"/.exec(advice)?.[1]
      if (meant && !(meant in parent)) parent[meant] = parent[key]
      delete parent[key]
    }
  }
  if (!hasFields(data)) {
    file.report([], data === null ? 'the file is empty' : 'expected keys and values, such as "name: my-pipeline"')
    file.throwProblems()
  }
  const rest = issuesOf(schema, data)
  for (const issue of rest) {
    if (!reported.has(file.where(issue.path)))
      file.report(issue.path, explain(issue, getField(data, partsOf(issue.path))))
  }
  for (const { path } of rest) if (typeof path.at(-1) === 'string') removeField(data, partsOf(path))
  const result = schema.safeParse({ ...standIns, ...(data as Fields) })
  if (!result.success) file.throwProblems()
  return result.data as T
}
