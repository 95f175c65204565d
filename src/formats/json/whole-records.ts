import type { Fields } from '../../api/fields.js'
import type { ByteWriter } from '../../common/byte-writer.js'

import { recordMaker } from '../record-maker.js'
import { ends, type Outline, Outlines, plain, starts } from './outline.js'
import { parseJson } from './parse.js'
import { COMMA, ODD_NUMBER, seen } from './scanner.js'
import { respell } from './spelling.js'
import { writeMember } from './stringify.js'

/** Above this, `JSON.parse` on the whole record is quicker than on each nested value. */
const MAX_NESTED_SHARE = 0.5
/** A string that a step keeps holds on to its whole record's text. */
const MAX_OUTLINED_BYTES = 64 * 1024
const SHORT_NUMBER = /^[-\d.]{1,15}$/
const MAX_LABELS = 1000

interface Shape {
  outline: Outline
  make(values: unknown[]): Fields
}

/** A record's values as they were read. */
export interface Original {
  outline: Outline
  values: unknown[]
  /** Unless this is set, there is nothing for `respell` to do. */
  hasOddNumber: boolean
}

/**
 * The general path's shortcut for records with a known outline. It builds every field, as `JSON.parse` would, and writes
 * a result by copying what is still the same. Both take well under half of V8's time, which looks up every key and every
 * short string in a table on the way in, and escapes them on the way out.
 */
export class WholeRecords {
  /** Of the record that `read` last accepted. */
  original: Original | undefined
  private readonly labels = new Map<string, Buffer>()
  private readonly outlines = new Outlines<Shape>(outline => {
    // An object keeps neither such names in their order, nor `__proto__` as data.
    const isOdd = outline.names.some(name => name === '__proto__' || /^\d+$/.test(name))
    return isOdd || outline.nestedShare > MAX_NESTED_SHARE ? undefined : { outline, make: recordMaker(outline.names) }
  })

  /** Undefined leaves the record to the parser. */
  read(bytes: Buffer, from: number, end: number): Fields | undefined {
    const shape = end - from > MAX_OUTLINED_BYTES ? undefined : this.outlines.match(bytes, from, end)
    if (!shape) return undefined
    const { outline } = shape
    const text = bytes.toString('latin1', from, end)
    const values = new Array<unknown>(outline.names.length)
    for (let member = 0; member < values.length; member++) {
      const start = starts[member]
      if (plain[member] === 1) values[member] = text.substring(start - from + 1, ends[member] - from - 1)
      else {
        const token = text.substring(start - from, ends[member] - from)
        values[member] = SHORT_NUMBER.test(token)
          ? Number(token)
          : parseJson(bytes.toString('utf8', start, ends[member]))
      }
    }
    this.original = outline.breaksLines ? undefined : { outline, values, hasOddNumber: (seen.flags & ODD_NUMBER) !== 0 }
    return shape.make(values)
  }

  /** Writes a value that starts with the record's fields, in their order. For any other it writes nothing, and gives false. */
  write(
    value: unknown,
    { outline, values, hasOddNumber }: Original,
    bytes: Buffer,
    from: number,
    end: number,
    out: ByteWriter,
  ): boolean {
    if (
      typeof value !== 'object' ||
      value === null ||
      Object.getPrototypeOf(value) !== Object.prototype ||
      'toJSON' in value
    )
      return false
    const { names } = outline
    const close = end - outline.tail
    const mark = out.at
    let copied = from + outline.head
    let located = false
    let member = 0
    for (const name in value) {
      const field = (value as Fields)[name]
      if (member < names.length) {
        if (name !== names[member] || field === undefined) break
        const original = values[member++]
        if (
          typeof field === 'string'
            ? field === original
            : Object.is(field, original) && (field === null || typeof field !== 'object')
        )
          continue
        // Few fields change, so their places are found again and not kept for every record.
        if (!located) located = outline.matches(bytes, from, end)
        out.copy(bytes, copied, starts[member - 1])
        copied = ends[member - 1]
        const written = out.at
        writeMember(name, field, 1, out)
        if (hasOddNumber && typeof field === 'object') respell(field, bytes, starts[member - 1], copied, out, written)
      } else {
        if (field === undefined) continue
        out.copy(bytes, copied, close)
        copied = close
        out.byte(COMMA)
        out.copy(this.labelOf(name))
        writeMember(name, field, 1, out)
      }
    }
    if (member < names.length) out.at = mark
    else out.copy(bytes, copied, close + 1)
    return member >= names.length
  }

  private labelOf(name: string): Buffer {
    const label = this.labels.get(name) ?? Buffer.from(`${JSON.stringify(name)}:`)
    if (this.labels.size < MAX_LABELS) this.labels.set(name, label)
    return label
  }
}
