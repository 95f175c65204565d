/** Writes a result by copying what it still has in common with its input, at any depth, whether it was changed or copied. */

import { Decimal } from '../../api/decimal.js'
import type { Fields } from '../../api/fields.js'
import type { ByteWriter } from '../../common/bytes/byte-writer.js'
import { HEAD, type Layout, type Parts, SLOT } from './key-paths.js'
import { CLOSE_LIST, CLOSE_OBJECT, COMMA, OPEN_LIST, OPEN_OBJECT } from './scanner.js'
import { respell } from './spelling.js'
import { writeMember } from './stringify.js'

const MAX_LABELS = 1000

const labels = new Map<string, Buffer>()

function labelOf(name: string): Buffer {
  let label = labels.get(name)
  if (label) return label
  label = Buffer.from(`${JSON.stringify(name)}:`)
  if (labels.size < MAX_LABELS) labels.set(name, label)
  return label
}

const isPlainObject = (value: unknown): value is Fields =>
  typeof value === 'object' &&
  value !== null &&
  Object.getPrototypeOf(value) === Object.prototype &&
  !Object.hasOwn(value, 'toJSON')

class Rewriter {
  bytes!: Buffer
  out!: ByteWriter
  /** The input's bytes that are due to be copied. Neighbours are joined, so an unchanged stretch is one copy. */
  from = 0
  to = 0

  flush(): void {
    if (this.to > this.from) this.out.copy(this.bytes, this.from, this.to)
    this.from = this.to = -1
  }

  object(value: Fields, parts: Parts, depth: number): void {
    const { names, indexes } = parts[0] as Layout
    let expected = 0
    let isFirst = true
    for (const name in value) {
      const field = value[name]
      if (field === undefined) continue
      const index = names[expected] === name ? expected : (indexes.get(name) ?? -1)
      const slot = HEAD + SLOT * index
      if (index >= 0) expected = index + 1
      // The bytes before a value have the brace or the comma too.
      if (index >= 0 && isFirst === (index === 0))
        this.member(field, parts, slot, parts[index === 0 ? 1 : slot - 1] as number, depth)
      else {
        this.put(isFirst ? OPEN_OBJECT : COMMA)
        this.out.copy(labelOf(name))
        if (index < 0) writeMember(name, field, depth, this.out)
        else this.member(field, parts, slot, -1, depth)
      }
      isFirst = false
    }
    if (isFirst) this.put(OPEN_OBJECT)
    if (isFirst || names.length === 0) this.put(CLOSE_OBJECT)
    else this.keep(parts[HEAD + SLOT * names.length - 1] as number, parts[2] as number)
  }

  private list(items: unknown[], parts: Parts, depth: number): void {
    if (items.length === 0) this.put(OPEN_LIST)
    for (let index = 0, slot = HEAD; index < items.length; index++, slot += SLOT) {
      if (slot < parts.length)
        this.member(items[index], parts, slot, parts[index === 0 ? 1 : slot - 1] as number, depth)
      else {
        this.put(index === 0 ? OPEN_LIST : COMMA)
        writeMember('', items[index], depth, this.out)
      }
    }
    if (items.length === 0 || parts.length === HEAD) this.put(CLOSE_LIST)
    else this.keep(parts[parts.length - 1] as number, parts[2] as number)
  }

  /** Writes what stands where a slot's value stood, after the input's bytes from `lead` on, unless that is -1. */
  private member(field: unknown, parts: Parts, slot: number, lead: number, depth: number): void {
    const inner = parts[slot + 1] as Parts | number
    const start = typeof inner === 'number' ? inner : (inner[1] as number)
    const end = parts[slot + 2] as number
    const original = parts[slot]
    const isSame =
      typeof field === 'string'
        ? field === original
        : Object.is(field, original) && (typeof field !== 'object' || field === null || field instanceof Decimal)
    if (isSame) this.keep(lead < 0 ? start : lead, end)
    else {
      if (lead >= 0) this.keep(lead, start)
      if (typeof inner === 'number' || !this.descend(field, inner, depth + 1)) {
        this.flush()
        const mark = this.out.at
        writeMember('', field, depth, this.out)
        if (typeof field === 'object') respell(field, this.bytes, start, end, this.out, mark)
      }
    }
  }

  private descend(field: unknown, parts: Parts, depth: number): boolean {
    if (parts[0] !== null && isPlainObject(field)) this.object(field, parts, depth)
    else if (parts[0] === null && Array.isArray(field) && Object.getPrototypeOf(field) === Array.prototype)
      this.list(field, parts, depth)
    else return false
    return true
  }

  private keep(from: number, to: number): void {
    if (from !== this.to) {
      this.flush()
      this.from = from
    }
    this.to = to
  }

  private put(byte: number): void {
    this.flush()
    this.out.byte(byte)
  }
}

/** Writing is synchronous, so one rewriter serves all records. */
const rewriter = new Rewriter()

/** Writes nothing, and gives false, for a value that is no plain object or that JSON cannot hold. */
export function rewrite(value: unknown, original: Parts, bytes: Buffer, out: ByteWriter): boolean {
  if (!isPlainObject(value)) return false
  const mark = out.at
  rewriter.bytes = bytes
  rewriter.out = out
  rewriter.from = rewriter.to = -1
  try {
    rewriter.object(value, original, 1)
    rewriter.flush()
    return true
  } catch {
    // The caller then writes the whole value, which meets the same fault and names its path.
    out.at = mark
    return false
  }
}
