import { closeSync, mkdirSync, openSync } from 'node:fs'
import { type FileHandle, mkdir, open } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { basename, dirname, join } from 'node:path'
import { codeOf, DiskFull, Fatal, Invalid, pathFault } from '../../common/errors.js'
import { shortPath } from '../../common/host/paths.js'

/** Where an output file is until all of it has committed. */
export const hiddenPath = (path: string): string => join(dirname(path), `.${basename(path)}.part`)

/** Runs some writes, and turns a file system error into an error that names the cause and the place. */
export async function writing<T>(place: string, work: () => Promise<T>): Promise<T> {
  try {
    return await work()
  } catch (error) {
    const code = codeOf(error) ?? ''
    const message = `cannot write to ${shortPath(place)}`
    if (['ENOSPC', 'EDQUOT', 'EFBIG'].includes(code))
      throw new DiskFull(
        `${message}: the disk is full, or a size limit is reached (${code}). Nothing is lost; free some space.`,
      )
    if (['ENOTDIR', 'EEXIST', 'EISDIR'].includes(code))
      throw new Invalid(`${message}: ${pathFault({ code: code === 'EEXIST' ? 'ENOTDIR' : code })}`)
    if (['EACCES', 'EPERM', 'EROFS'].includes(code))
      throw new Invalid(`${message}: it is not a place that this user can write (${code})`)
    throw /^E[A-Z]+$/.test(code) ? new Fatal(`${message} (${code})`) : error
  }
}

export async function withFile<T>(
  path: string,
  flags: string | number,
  use: (handle: FileHandle) => Promise<T>,
): Promise<T> {
  const handle = await open(path, flags)
  try {
    return await use(handle)
  } finally {
    await handle.close()
  }
}

/** Makes the new names in a directory durable. Windows has no such call. */
export async function syncDirectory(path: string): Promise<void> {
  if (process.platform !== 'win32') await withFile(path, 'r', handle => handle.sync())
}

/** Creates a directory below the existing directory `top`, and makes the new names durable. */
export async function makeDirectories(path: string, top: string): Promise<void> {
  if ((await mkdir(path, { recursive: true })) === undefined) return
  for (let made = path; made.length > top.length; made = dirname(made)) await syncDirectory(dirname(made))
}

/** Takes a lock that the system releases when the process dies. Returns its release function, or undefined if the lock is taken. */
export function tryLock(path: string): (() => void) | undefined {
  // This package's version is pinned: 1.6 crashes Node 20 as it loads.
  const locks: { tryLock(descriptor: number): boolean } = createRequire(import.meta.url)('fs-native-extensions')
  mkdirSync(dirname(path), { recursive: true })
  const descriptor = openSync(path, 'a')
  if (locks.tryLock(descriptor)) return () => closeSync(descriptor)
  closeSync(descriptor)
  return undefined
}
