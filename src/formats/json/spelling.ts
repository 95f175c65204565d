/** JavaScript has one number for 3 and 3.0, where many readers have two. This gives a result its input's spellings back. */

import type { Fields } from '../../api/fields.js'
import type { ByteWriter } from '../../common/bytes/byte-writer.js'
import { MIB } from '../../common/limits.js'
import { exactNumber } from './parse.js'
import { stringifyJson } from './stringify.js'

/** Finds a number whose fraction ends in a zero, or that has an exponent. It may find text inside a string too. */
const ODD_NUMBER = /[:,[]\s*-?\d+(?:\.\d*0|(?:\.\d+)?[eE][+-]?\d+)\s*[,}\]]/
const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|[[\]{}]|[^\s,:[\]{}"]+/g
const MAX_RESPELT_BYTES = MIB

/** A number's text, or the spellings inside an object or list, by key or index. */
type Spellings = string | Map<string, Spellings>

/** The numbers in some valid JSON that JavaScript would spell another way. */
function spellingsIn(text: string): Spellings | undefined {
  const tokens = text.match(TOKEN) as string[]
  let at = 0
  const value = (): Spellings | undefined => {
    const token = tokens[at++]
    if (token !== '{' && token !== '[')
      return /^[-\d]/.test(token) && String(Number(token)) !== token ? token : undefined
    let found: Map<string, Spellings> | undefined
    for (let index = 0; tokens[at] !== '}' && tokens[at] !== ']'; index++) {
      const key = token === '{' ? tokens[at++] : undefined
      const inner = value()
      if (inner) (found ??= new Map()).set(key ? JSON.parse(key) : String(index), inner)
    }
    at++
    return found
  }
  return value()
}

function spell(value: unknown, spellings: Spellings | undefined): string {
  if (value === undefined) return 'null'
  if (typeof spellings === 'string') return isSpeltBy(value, spellings) ? spellings : stringifyJson(value)
  if (!spellings || typeof value !== 'object' || value === null || typeof (value as Fields).toJSON === 'function')
    return stringifyJson(value)
  if (Array.isArray(value)) return `[${Array.from(value, (item, index) => spell(item, spellings.get(String(index))))}]`
  if (value instanceof Uint8Array) return stringifyJson(value)
  const present = Object.entries(value).filter(([, field]) => field !== undefined)
  return `{${present.map(([name, field]) => `${JSON.stringify(name)}:${spell(field, spellings.get(name))}`)}}`
}

const isSpeltBy = (value: unknown, text: string): boolean =>
  typeof value === 'number' && Object.is(value, Number(text)) && typeof exactNumber(text) === 'number'

/**
 * `value` has just been written to `out`, from `mark` on, and was made from the valid JSON between `start` and `end`.
 * Each number that still has its place and its value is given the spelling that it had there.
 */
export function respell(
  value: unknown,
  bytes: Buffer,
  start: number,
  end: number,
  out: ByteWriter,
  mark: number,
): void {
  const length = end - start
  if (length > MAX_RESPELT_BYTES) return
  if (out.at - mark === length && bytes.compare(out.bytes, mark, out.at, start, end) === 0) return
  const text = bytes.toString('utf8', start, end)
  const spellings = ODD_NUMBER.test(text) ? spellingsIn(text) : undefined
  if (!spellings) return
  out.at = mark
  out.text(spell(value, spellings))
}
