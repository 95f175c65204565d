import { Decimal } from '../../api/decimal.js'
import { hasFields } from '../../api/fields.js'
import { kindOf } from '../types/mismatch.js'
import { narrow, wholeNumber } from '../types/numbers.js'
import type { ValueType } from '../types/value-type.js'
import { MAX_PRECISION } from './columns.js'

/** Finds the type that holds all of a file's values exactly. */

/** An object with more fields than this is more likely a map. */
const MAX_NESTED_FIELDS = 500

export class Inference {
  private readonly kinds = new Set<string>()
  private readonly fields = new Map<string, Inference>()
  private items: Inference | undefined
  /** For the numbers seen: their digits on each side of the point, and which types hold them all. */
  private wholeDigits = 1
  private scale = 0
  private fits = { signed: true, unsigned: true, double: true }

  add(value: unknown, isTop = false): void {
    if (value === null || value === undefined) return
    const kind = value instanceof Date ? 'date' : kindOf(value)
    this.kinds.add(kind)
    if (kind === 'number' || kind === 'decimal') this.addNumber(value as number | bigint | Decimal)
    else if (Array.isArray(value)) for (const item of value) (this.items ??= new Inference()).add(item)
    else if (hasFields(value)) {
      for (const name in value) {
        let field = this.fields.get(name)
        if (!field && !isTop && this.fields.size >= MAX_NESTED_FIELDS) return void this.kinds.add('wide')
        if (!field) this.fields.set(name, (field = new Inference()))
        field.add(value[name])
      }
    }
  }

  get type(): ValueType {
    const kinds = [...this.kinds].sort().join()
    if (/^(decimal|number|decimal,number)$/.test(kinds)) return this.numberType
    if (kinds === 'list') return { kind: 'list', items: this.items?.type ?? { kind: 'null' } }
    if (kinds === 'object')
      return { kind: 'record', fields: [...this.fields].map(([name, field]) => ({ name, type: field.type })) }
    if (kinds === 'date') return { kind: 'timestamp', digits: 3, zoned: true }
    if (kinds === 'string' || kinds === 'boolean' || kinds === 'bytes') return { kind: kinds }
    return { kind: kinds ? 'any' : 'null' }
  }

  private get numberType(): ValueType {
    const { signed, unsigned, double } = this.fits
    if (!this.kinds.has('decimal') && (signed || unsigned)) return { kind: 'integer', bits: 64, unsigned: !signed }
    if (double) return { kind: 'float', bits: 64 }
    if (this.wholeDigits + this.scale > MAX_PRECISION) return { kind: 'any' }
    return { kind: 'decimal', precision: MAX_PRECISION, scale: this.scale }
  }

  private addNumber(number: number | bigint | Decimal): void {
    const { fits } = this
    fits.signed &&= wholeNumber(number, 64) !== undefined
    fits.unsigned &&= wholeNumber(number, 64, true) !== undefined
    fits.double &&= typeof number === 'number' || (typeof number === 'bigint' && typeof narrow(number) === 'number')
    const size = Math.abs(Number(number))
    this.wholeDigits = Math.max(
      this.wholeDigits,
      Number.isFinite(size) ? Math.floor(Math.log10(size || 1)) + 1 : Number.POSITIVE_INFINITY,
    )
    if (Number.isFinite(size) && !Number.isSafeInteger(number))
      this.scale = Math.max(this.scale, new Decimal(number).scale)
  }
}
