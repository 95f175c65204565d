import { readdir, stat } from 'node:fs/promises'
import { join } from 'node:path'
import picomatch from 'picomatch'
import { codeOf, Invalid, pathFault } from '../../common/errors.js'
import { shortPath } from '../../common/paths.js'

export interface ListedFile {
  /** Its path below the directory, with forward slashes. */
  name: string
  path: string
  /** Changes whenever the file does. */
  stamp: string
  changedAt: number
}

export const noMatch = (pattern: string): string => `no file in the source directory matches "${pattern}"`

/** The files that match a pattern, by name. Hidden files, Office's lock files and the `excluded` directories are left out. */
export async function listFiles(directory: string, pattern: string, excluded: string[] = []): Promise<ListedFile[]> {
  const matches = picomatch(pattern)
  const descends = pattern.includes('/') || pattern.includes('**')
  const files: ListedFile[] = []
  async function visit(prefix: string): Promise<void> {
    for (const entry of await readdir(join(directory, prefix), { withFileTypes: true })) {
      const name = prefix + entry.name
      const path = join(directory, name)
      if (/^(\.|~\$)/.test(entry.name) || excluded.includes(path)) continue
      // Anything may vanish between the listing and the look.
      if (entry.isDirectory())
        await (descends && visit(`${name}/`).catch(error => codeOf(error) === 'ENOENT' || Promise.reject(error)))
      else if (matches(name)) {
        const found = await stat(path).catch(error => {
          if (!['ENOENT', 'ELOOP'].includes(codeOf(error) ?? '')) throw new Error(`${name}: ${pathFault(error)}`)
          if (name.includes('\ufffd')) throw new Error(`the name of ${name} is not UTF-8. Rename it.`)
        })
        if (found?.isFile())
          files.push({
            name,
            path,
            stamp: `${found.ino}:${found.size}:${found.mtimeMs}:${found.ctimeMs}`,
            changedAt: found.ctimeMs,
          })
      }
    }
  }
  await visit('').catch(error => {
    throw new Invalid(
      `cannot read the directory ${shortPath(directory)}: ${codeOf(error) === 'ENOENT' ? 'it does not exist' : pathFault(error)}`,
    )
  })
  return files.sort((a, b) => (a.name < b.name ? -1 : 1))
}
