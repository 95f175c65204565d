/** Finds the parts of a value that would not survive being stored as JSON. */

import { Decimal } from '../../api/decimal.js'
import { MAX_DEPTH } from '../../common/limits.js'
import { exactNumber } from './parse.js'

/** Looks through a value and all that it holds. `judge` describes a part, or gives null to stop there, or undefined to look inside. */
function findIn(
  value: unknown,
  judge: (part: object | bigint) => string | null | undefined,
  depth = 0,
): string | undefined {
  if ((typeof value !== 'object' && typeof value !== 'bigint') || value === null || depth > MAX_DEPTH) return undefined
  const verdict = judge(value)
  if (verdict !== undefined) return verdict ?? undefined
  for (const part of Object.values(value)) {
    const found = findIn(part, judge, depth + 1)
    if (found) return found
  }
  return undefined
}

/** An instance of a class that has only data loses nothing that code could miss. */
function classWithMethods(part: object): string | undefined {
  for (
    let each = Object.getPrototypeOf(part);
    each && Object.getPrototypeOf(each);
    each = Object.getPrototypeOf(each)
  ) {
    if (Array.isArray(each)) return undefined
    if (Reflect.ownKeys(each).length > 1) return `an instance of the class ${part.constructor?.name}`
  }
  return undefined
}

const isPacked = (part: object | bigint): boolean =>
  typeof part === 'bigint' || part instanceof Decimal || part instanceof Date || part instanceof Uint8Array

/** Describes a part that `packValue` would not bring back, if there is one. */
export const lostByPacking = (value: unknown): string | undefined =>
  findIn(value, part => (isPacked(part) ? null : classWithMethods(part as object)))

/** Describes a part that plain JSON would not bring back, and what the part comes back as. */
export const changedByJson = (value: unknown): string | undefined =>
  findIn(value, part => {
    if (part instanceof Date) return 'a Date, which comes back as text'
    if (part instanceof Uint8Array) return 'bytes, which come back as base64 text'
    if (typeof part === 'bigint' || part instanceof Decimal) {
      const back = exactNumber(String(part))
      return typeof back === typeof part
        ? null
        : `a ${typeof part === 'bigint' ? 'bigint' : 'Decimal'}, which comes back as a ${typeof back}`
    }
    const instance = classWithMethods(part)
    return instance && `${instance}, which comes back without its methods`
  })
