import { Decimal } from './decimal.js'

export type Fields = Record<string, unknown>

/** A JSON Pointer such as `/customer/cards/0`, or its parts as `parsePath` gives them. */
export type FieldPath = string | readonly string[]

/** Whether a value has named fields: an object, but not a list, a decimal, a date or bytes. */
export const hasFields = (value: unknown): value is Fields =>
  typeof value === 'object' &&
  value !== null &&
  !Array.isArray(value) &&
  !(value instanceof Decimal || value instanceof Uint8Array || value instanceof Date)

const isContainer = (value: unknown): value is Fields => hasFields(value) || Array.isArray(value)

/** Assigns a field as plain data, even one named `__proto__`. */
export function setOwn(target: Fields, name: string, value: unknown): void {
  if (name !== '__proto__') target[name] = value
  else Object.defineProperty(target, name, { value, writable: true, enumerable: true, configurable: true })
}

export function parsePath(path: FieldPath): readonly string[] {
  if (typeof path !== 'string') return path
  if (!/^(\/([^/~]|~[01])*)*$/.test(path)) {
    throw new TypeError(`"${path}" is not a JSON Pointer. Write it like "/${path.replaceAll('.', '/')}".`)
  }
  return path
    .split('/')
    .slice(1)
    .map(part => part.replaceAll('~1', '/').replaceAll('~0', '~'))
}

export const formatPath = (parts: readonly (string | number)[]): string =>
  parts.map(part => `/${String(part).replaceAll('~', '~0').replaceAll('/', '~1')}`).join('')

function child(parent: unknown, name: string): unknown {
  if (Array.isArray(parent)) return /^(0|[1-9]\d*)$/.test(name) ? parent[Number(name)] : undefined
  if (!hasFields(parent)) return undefined
  return name in Object.prototype && !Object.hasOwn(parent, name) ? undefined : parent[name]
}

/** The field's value, or undefined if it or anything above it is missing. */
export function getField(value: unknown, path: FieldPath): unknown {
  let found = value
  for (const name of parsePath(path)) found = child(found, name)
  return found
}

function assign(parent: unknown, name: string, value: unknown, path: readonly string[]): void {
  if (Array.isArray(parent)) {
    const index = name === '-' ? parent.length : Number(name)
    if (!/^(-|\d+)$/.test(name) || index > parent.length)
      throw new TypeError(`cannot set ${formatPath(path)}: the list has no item "${name}"`)
    parent[index] = value
  } else if (hasFields(parent)) setOwn(parent, name, value)
  else throw new TypeError(`cannot set ${formatPath(path)}: "${name}" would be a field of something that is no object`)
}

/** Sets a field in place, making any missing objects above it. In a list, `-` appends. */
export function setField(value: unknown, path: FieldPath, field: unknown): void {
  const parts = parsePath(path)
  if (parts.length === 0) throw new TypeError('cannot set the empty path in place')
  let parent = value
  for (let depth = 0; depth < parts.length - 1; depth++) {
    const next = child(parent, parts[depth])
    if (next === undefined || next === null) assign(parent, parts[depth], {}, parts)
    parent = next ?? child(parent, parts[depth]) ?? (parent as unknown[]).at(-1)
  }
  assign(parent, parts[parts.length - 1], field, parts)
}

/** Removes a field or list item in place, if it is there. */
export function removeField(value: unknown, path: FieldPath): void {
  const parts = parsePath(path)
  const parent = getField(value, parts.slice(0, -1))
  const name = parts.at(-1)
  if (name === undefined || !isContainer(parent) || child(parent, name) === undefined) return
  if (Array.isArray(parent)) parent.splice(Number(name), 1)
  else delete parent[name]
}

function shallowCopy(container: Fields): Fields {
  if (Array.isArray(container)) return [...container] as unknown as Fields
  // V8 is slow to add a field to a spread copy, but only spreading keeps `__proto__` as data.
  return Object.hasOwn(container, '__proto__') ? { ...container } : Object.assign({}, container)
}

/** Copies the objects and lists along a path. Everything else is shared with the original value. */
export function copyAlong(value: unknown, path: readonly string[], depth = 0): unknown {
  if (depth === path.length || !isContainer(value)) return value
  const copy = shallowCopy(value)
  const below = child(value, path[depth])
  if (isContainer(below)) setOwn(copy, path[depth], copyAlong(below, path, depth + 1))
  return copy
}
