import { readdir, stat } from 'node:fs/promises'
import { join } from 'node:path'
import picomatch from 'picomatch'
import { codeOf, Invalid, pathFault } from '../../common/errors.js'
import { shortPath } from '../../common/host/paths.js'

export interface ListedFile {
  /** The file's path below the directory, with forward slashes. */
  name: string
  path: string
  /** Changes whenever the file does. */
  stamp: string
  changedAt: number
}

/** Hidden files, Office's lock files, and the markers and work folders of Hadoop, Spark and their relatives. */
const NOT_DATA =
  /^(\.|~\$)|_\$folder\$$|^_(SUCCESS(\.\w+)?|(common_|spark_)?metadata|(started|committed)_\w+|temporary|delta_log|impala_insert_staging)$/

const descends = (pattern: string): boolean => pattern.includes('/') || pattern.includes('**')

export const noMatch = (pattern: string): string =>
  `no file in the source directory matches "${pattern}"${descends(pattern) ? '' : '. To read its folders too, set the pattern to "**".'}`

/** The files that match a pattern, sorted by name. Names that match `NOT_DATA`, and the `excluded` paths, are left out. */
export async function listFiles(directory: string, pattern: string, excluded: string[] = []): Promise<ListedFile[]> {
  const matches = picomatch(pattern)
  const files: ListedFile[] = []
  async function visit(prefix: string): Promise<void> {
    for (const entry of await readdir(join(directory, prefix), { withFileTypes: true })) {
      const name = prefix + entry.name
      const path = join(directory, name)
      if (NOT_DATA.test(entry.name) || excluded.includes(path)) continue
      // A file or folder may vanish after it has been listed.
      if (entry.isDirectory())
        await (descends(pattern) &&
          visit(`${name}/`).catch(error => codeOf(error) === 'ENOENT' || Promise.reject(error)))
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
  // Numbers sort by value: the folder month=2 must come before month=10, or its rows would be late.
  const keyOf = ({ name }: ListedFile): string =>
    `${name.replace(/(?<==)\d+(?=\/)/g, digits => digits.padStart(20, '0'))}\0${name}`
  return files
    .map(file => ({ file, key: keyOf(file) }))
    .sort((a, b) => (a.key < b.key ? -1 : 1))
    .map(each => each.file)
}
