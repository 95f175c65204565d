import { dirname, resolve } from 'node:path'
import { getField } from '../../api/fields.js'
import { Invalid, type Problem } from '../errors.js'

export type KeyPath = readonly PropertyKey[]

export const formatKeyPath = (path: KeyPath): string =>
  path.map((key, depth) => (typeof key === 'number' ? `[${key}]` : `${depth > 0 ? '.' : ''}${String(key)}`)).join('')

/** A copy of plain data, in which each text is what `map` makes of it. Keys whose value is undefined are left out. */
export function mapText(value: unknown, map: (text: string, path: KeyPath) => string, path: KeyPath = []): unknown {
  if (typeof value === 'string') return map(value, path)
  if (Array.isArray(value)) return value.map((item, index) => mapText(item, map, [...path, index]))
  if (typeof value !== 'object' || value === null || ![Object.prototype, null].includes(Object.getPrototypeOf(value)))
    return value
  const entries = Object.entries(value).filter(([, item]) => item !== undefined)
  return Object.fromEntries(entries.map(([key, item]) => [key, mapText(item, map, [...path, key])]))
}

/** Settings as a plain object, with the problems that are found in them. `YamlFile` adds line numbers. */
export class SettingsSource {
  readonly path: string
  readonly problems: Problem[] = []
  /** The paths that have been resolved relative to `path`. */
  readonly named = new Set<string>()

  /** Paths in the settings are relative to the file at `path`, which need not exist. */
  constructor(
    public data: unknown,
    path = 'pipeline',
  ) {
    this.path = resolve(path)
  }

  /** A copy of the data, which the caller may change. */
  read(): unknown {
    return mapText(this.data, text => text)
  }

  resolve(path: string): string {
    const resolved = resolve(dirname(this.path), path)
    this.named.add(resolved)
    return resolved
  }

  has(path: KeyPath): boolean {
    return getField(this.data, path.map(String)) !== undefined
  }

  where(path: KeyPath): string {
    return formatKeyPath(path)
  }

  /** Inline code, laid out so that its line numbers are those that the user sees. */
  inPlace(_path: KeyPath, code: string): string {
    return code
  }

  report(path: KeyPath, message: string): void {
    this.problems.push({ where: this.where(path), message })
  }

  /** Reports unless exactly one of the keys is set. A key that was written but found wrong is not reported again. */
  requireOneOf(path: KeyPath, settings: object, keys: readonly string[]): void {
    const given = keys.filter(key => key in settings)
    if (given.length > 1) this.report([...path, given[1]], `give only one of ${given.join(' and ')}`)
    if (given.length === 0 && this.has(path) && !keys.some(key => this.has([...path, key])))
      this.report(path, `needs one of: ${keys.join(', ')}`)
  }

  throwProblems(): void {
    if (this.problems.length > 0) throw new Invalid(this.problems)
  }
}
