/** Works out each record's grouping key, and says when a key is unlikely to mean what its user thinks. */

import { isUtf8 } from 'node:buffer'
import { formatPath, getField, hasFields } from '../../api/fields.js'
import { asBuffer } from '../../common/bytes/buffer-pool.js'
import { looksFramed } from '../../formats/hints.js'
import type { AnyRecord, Pass } from '../contract/row.js'
import { type Evaluate, evaluator } from '../runtime/each-row.js'
import type { Expression } from '../runtime/expression.js'
import { groupOf } from './key.js'

const NUMBER = /^-?\d+$/

/** The values at the ends of a list or an object. */
const partsOf = (key: unknown): unknown[] =>
  Array.isArray(key) || (hasFields(key) && Object.getPrototypeOf(key) === Object.prototype)
    ? Object.values(key).flatMap(partsOf)
    : [key]

const isPresent = (part: unknown): boolean =>
  typeof part === 'number' || (typeof part === 'string' && !part.includes('undefined'))

export class KeyFinder {
  private readonly evaluate: Evaluate
  private readonly fields: (readonly string[])[]
  /** The expression gives the word "undefined" on purpose. */
  private readonly saysUndefined: boolean
  private readonly mixture: string
  private hasHadNumber = false
  private hasHadDigits = false

  constructor(
    private readonly step: string,
    by: Expression,
  ) {
    this.evaluate = evaluator(by)
    this.fields = by.fields ?? []
    this.saysUndefined = by.code.includes('undefined')
    this.mixture = `some keys of the step "${step}" are numbers and others are text, and 7 is never the same key as "7". If they should be, convert them in its "by", as with String(…).`
  }

  /** Null if the key is missing. So is a key that is made only of missing fields, which would put unrelated records together. */
  groupOf(record: AnyRecord, pass: Pass): string | null {
    const key = this.evaluate(record)
    if (typeof key === 'number') this.hasHadNumber = true
    else if (typeof key === 'string') this.hasHadDigits ||= NUMBER.test(key)
    else if (key instanceof Uint8Array) this.checkBytes(key, pass)
    if (this.hasHadNumber && this.hasHadDigits) pass.warn(this.mixture)
    const group = groupOf(key)
    // A missing part is written as null, left out of an object, or spelt out in text.
    const mayLack = group !== null && (typeof key === 'string' ? key.includes('undefined') : typeof key === 'object')
    return mayLack && this.isMissing(key, record, pass) ? null : group
  }

  private isMissing(key: unknown, { value }: AnyRecord, pass: Pass): boolean {
    if (Array.isArray(key) && key.every(isPresent)) return false
    const parts = partsOf(key)
    const isSpeltOut = (part: unknown): boolean =>
      !this.saysUndefined && typeof part === 'string' && part.includes('undefined')
    if (!parts.some(part => part === undefined || isSpeltOut(part))) return false
    const missing = this.fields.filter(path => getField(value, path) === undefined)
    const isSpelt = missing.length > 0 && missing.length === this.fields.length
    if (parts.every(part => part === undefined || part === null || (isSpelt && isSpeltOut(part)))) return true
    if (missing.length > 0 || parts.includes(undefined))
      pass.warn(
        `in some records, a part of the key of the step "${this.step}" is missing${missing.length > 0 ? ` (${formatPath(missing[0])})` : ''}, so they are grouped by its other parts alone. If that is meant, give the part a default, as with ?? null.`,
      )
    return false
  }

  private checkBytes(key: Uint8Array, pass: Pass): void {
    if (key[0] !== 0 && isUtf8(key)) return
    const advice = looksFramed(asBuffer(key))
      ? 'If they come from a schema registry, set keyFormat on their source, or the schema’s id is a part of each key.'
      : 'Convert them in its "by", as with key.toString("hex").'
    pass.warn(
      `the step "${this.step}" groups by binary keys, which match only the same bytes. Where a result’s value holds one, it is text or base64. ${advice}`,
    )
  }
}
