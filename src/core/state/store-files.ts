/** Detects that the store's files have been deleted, or their disk has filled, while the store is in use. */

import { closeSync, openSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { codeOf, DiskFull, messageOf, StoreLost } from '../../common/errors.js'
import { shortPath } from '../../common/host/paths.js'

export const [DATA, LOCKS] = ['data.mdb', 'lock.mdb']

/** A store's directory, and the inode numbers that tell its files from later files with the same names. */
export interface StorePlace {
  directory: string
  identity: string
}

const identityOf = (directory: string): string =>
  [DATA, LOCKS].map(name => statSync(join(directory, name), { bigint: true, throwIfNoEntry: false })?.ino).join()

/** Creates the files if need be, and holds them open, so that the system cannot reuse their inode numbers. */
export function claimStore(directory: string): StorePlace & { release(): void } {
  const held = [DATA, LOCKS].map(name => openSync(join(directory, name), 'a'))
  const release = (): void => {
    for (const descriptor of held) closeSync(descriptor)
  }
  return { directory, identity: identityOf(directory), release }
}

/** LMDB would make a new and empty store in place of one that has been deleted. */
export function checkStore({ directory, identity }: StorePlace): void {
  if (identityOf(directory) !== identity)
    throw new StoreLost(
      `the state store in ${shortPath(directory)} was deleted while it was in use, as by a clean-up of temporary files. Nothing is lost: start again, and it will be rebuilt. To prevent this, see that resources.stateDirectory names a place that nothing cleans.`,
    )
}

/** Names the cause of a failed write, where the files show it. LMDB reports a write that a limit has cut short as an I/O error. */
export function explainWrite(place: StorePlace, error: unknown): unknown {
  if (!/^E[A-Z]+$/.test(codeOf(error) ?? '') && typeof (error as { code?: unknown }).code !== 'number') return error
  checkStore(place)
  if (!/space|quota|too large|input\/output/i.test(messageOf(error))) return error
  return new DiskFull(
    `cannot write to the state store in ${shortPath(place.directory)}: its disk is full or failing, or a quota or file size limit has been reached. Nothing is lost; free some space there, or set resources.stateDirectory to a larger disk`,
  )
}
