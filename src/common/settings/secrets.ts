import { readFileSync } from 'node:fs'
import { codeOf, Invalid } from '../errors.js'
import type { Secret } from './connections.js'

/** A file is read on each call, so that a rotated secret is picked up. */
export function reveal(secret: Secret): string
export function reveal(secret: Secret | undefined): string | undefined
export function reveal(secret: Secret | undefined): string | undefined {
  if (typeof secret !== 'object') return secret
  try {
    return readFileSync(secret.file, 'utf8').replace(/\r?\n$/, '')
  } catch (error) {
    throw new Invalid(`cannot read the secret file ${secret.file} (${codeOf(error)})`)
  }
}
