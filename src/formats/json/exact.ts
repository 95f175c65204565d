/** Values as JSON, with a list of the places where that loses a type, so that they come back just as they were. */

import { Decimal } from '../../api/decimal.js'
import { copyAlong, type Fields, getField, setField } from '../../api/fields.js'
import { BadData } from '../../common/errors.js'
import { MAX_DEPTH, TOO_DEEP } from '../../common/limits.js'
import type { Patch } from '../../model/content.js'
import { parseJson } from './parse.js'
import { stringifyJson } from './stringify.js'

function findPatches(value: unknown, path: string[], found: Patch[]): void {
  if (typeof value === 'number') {
    if (!(Math.abs(value) <= Number.MAX_SAFE_INTEGER)) found.push([[...path], 'number', String(value)])
  } else if (typeof value === 'bigint') found.push([[...path], 'bigint', String(value)])
  else if (typeof value !== 'object' || value === null) return
  else if (value instanceof Decimal) found.push([[...path], 'decimal', String(value)])
  else if (value instanceof Uint8Array) found.push([[...path], 'bytes'])
  else if (value instanceof Date) found.push([[...path], 'date'])
  else if (path.length >= MAX_DEPTH) throw new BadData(TOO_DEEP, TOO_DEEP)
  else if (typeof (value as Fields).toJSON !== 'function') {
    for (const name of Object.keys(value)) {
      const field = (value as Fields)[name]
      if (typeof field === 'string') continue
      path.push(name)
      findPatches(field, path, found)
      path.pop()
    }
  }
}

export function patchesOf(value: unknown): Patch[] {
  const found: Patch[] = []
  findPatches(value, [], found)
  return found
}

function withField(value: unknown, path: string[], field: unknown): unknown {
  if (path.length > 0) setField(value, path, field)
  return path.length > 0 ? value : field
}

/** The value itself, or a copy with 0 for each number that JSON cannot hold. */
export const writableAsJson = (value: unknown, patches: Patch[]): unknown =>
  patches.reduce(
    (copy, [path, type, text]) =>
      type === 'number' && !Number.isFinite(Number(text)) ? withField(copyAlong(copy, path), path, 0) : copy,
    value,
  )

const REVIVERS: Record<Patch[1], (text: string) => unknown> = {
  bigint: BigInt,
  number: Number,
  decimal: text => new Decimal(text),
  bytes: text => Buffer.from(text, 'base64'),
  date: text => new Date(text),
}

/** Changes a value that has just been parsed. */
export const patched = (value: unknown, patches: Patch[] = []): unknown =>
  patches.reduce(
    (whole, [path, type, text]) => withField(whole, path, REVIVERS[type](text ?? (getField(whole, path) as string))),
    value,
  )

export function packValue(value: unknown): string {
  const patches = patchesOf(value)
  const json = stringifyJson(writableAsJson(value, patches))
  return patches.length > 0 ? `[${json},${JSON.stringify(patches)}]` : `[${json}]`
}

export const unpackValue = (text: string): unknown => patched(...(parseJson(text) as [unknown, Patch[]?]))
