import { readFileSync } from 'node:fs'
import { isAbsolute, relative } from 'node:path'
import { Invalid, pathFault } from '../errors.js'
import { decodeText } from '../text/encoding.js'

/** A path as the user would type it. */
export function shortPath(path: string): string {
  const near = relative(process.cwd(), path)
  return near === '' || near.startsWith('..') || isAbsolute(near) ? path : near
}

export function readText(path: string): string {
  let bytes: Buffer
  try {
    bytes = readFileSync(path)
  } catch (error) {
    throw new Invalid(`cannot read ${shortPath(path)}: ${pathFault(error)}`)
  }
  const text = decodeText(bytes)
  if (text === undefined) throw new Invalid(`${shortPath(path)} is not UTF-8 or UTF-16. Save it as UTF-8.`)
  return text.replace(/\r\n?/g, '\n')
}
