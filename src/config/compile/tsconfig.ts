/** What a project's tsconfig.json means for the type check. */

import { dirname, resolve } from 'node:path'
import { getTsconfig } from 'get-tsconfig'
import type { Fields } from '../../api/fields.js'
import { Invalid, messageOf } from '../../common/errors.js'
import { shortPath } from '../../common/host/paths.js'

/** The options that say how code is checked. The other options are about building, and our compiler may no longer know them. */
const CHECKING =
  /^(strict|no(Implicit|Unchecked|Unused|Fallthrough|Property)|exactOptional|useUnknown|useDefine|allowUn|experimentalDecorators$|lib$|jsx|customConditions$|checkJs$)/

export interface Project {
  path: string
  options: Fields
  types: string[]
  /** With absolute targets. */
  paths: Record<string, string[]>
}

/** Reads the nearest tsconfig.json, in a directory or above it. */
export function projectAt(directory: string): Project | undefined {
  let found: ReturnType<typeof getTsconfig>
  try {
    found = getTsconfig(directory)
  } catch (error) {
    throw new Invalid(`the tsconfig.json nearest to ${shortPath(directory) || '.'} cannot be read: ${messageOf(error)}`)
  }
  if (!found) return undefined
  const given = found.config.compilerOptions ?? {}
  const { baseUrl, paths = {}, types = [] } = given
  // If `paths` is inherited, get-tsconfig keeps the base directory of those paths under a symbol key.
  const [inherited] = Object.getOwnPropertySymbols(given).map(key => (given as Record<symbol, string>)[key])
  const base = resolve(dirname(found.path), baseUrl ?? inherited ?? '.')
  const targets = Object.entries({ ...(baseUrl !== undefined && { '*': ['*'] }), ...paths })
  return {
    path: found.path,
    options: { strict: false, ...Object.fromEntries(Object.entries(given).filter(([name]) => CHECKING.test(name))) },
    types,
    paths: Object.fromEntries(targets.map(([name, list]) => [name, list.map(target => resolve(base, target))])),
  }
}
