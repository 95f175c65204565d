const SYNTAX = /^([+-]?)(\d*)(?:\.(\d*))?(?:[eE]([+-]?\d+))?$/
const JSON_SYNTAX = /^-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?$/
const MAX_DIGITS = 100_000

type Operand = Decimal | string | number | bigint

/**
 * An exact decimal number: an Avro decimal, or a JSON number that a double cannot hold. It is written with the digits
 * it was read with. Its methods are exact; JavaScript's own operators see the nearest double.
 */
export class Decimal {
  private readonly text: string

  constructor(value: Operand) {
    const text = String(value)
    if (JSON_SYNTAX.test(text)) {
      this.text = text
      return
    }
    const [, sign, whole = '', fraction = '', exponent] = SYNTAX.exec(text) ?? []
    if (whole + fraction === '') throw new TypeError(`"${text}" is not a decimal number`)
    const digits = (whole.replace(/^0+/, '') || '0') + (fraction && `.${fraction}`)
    this.text = `${sign === '-' ? '-' : ''}${digits}${exponent ? `e${exponent}` : ''}`
  }

  /** `unscaled` × 10^-`scale`. */
  static fromUnscaled(unscaled: bigint, scale: number): Decimal {
    if (scale < -MAX_DIGITS) throw new RangeError('the number has too many digits')
    if (scale < 0) return new Decimal(unscaled * 10n ** BigInt(-scale))
    const digits = String(unscaled < 0n ? -unscaled : unscaled).padStart(scale + 1, '0')
    const point = digits.length - scale
    return new Decimal(`${unscaled < 0n ? '-' : ''}${digits.slice(0, point)}.${digits.slice(point)}`)
  }

  /** Digits after the point. */
  get scale(): number {
    const [, , , fraction = '', exponent = 0] = SYNTAX.exec(this.text) ?? []
    return Math.max(0, fraction.length - Number(exponent))
  }

  /** This number × 10^`scale`, rounded half away from zero. */
  unscaled(scale: number = this.scale): bigint {
    const [, sign, whole, fraction = '', exponent = 0] = SYNTAX.exec(this.text) ?? []
    const shift = scale - fraction.length + Number(exponent)
    if (Math.abs(shift) + this.text.length > MAX_DIGITS) throw new RangeError('the number has too many digits')
    const power = 10n ** BigInt(Math.abs(shift))
    const size = shift >= 0 ? BigInt(whole + fraction) * power : (BigInt(whole + fraction) + power / 2n) / power
    return sign === '-' ? -size : size
  }

  plus(other: Operand): Decimal {
    const that = new Decimal(other)
    const scale = Math.max(this.scale, that.scale)
    return Decimal.fromUnscaled(this.unscaled(scale) + that.unscaled(scale), scale)
  }

  minus(other: Operand): Decimal {
    return this.plus(new Decimal(other).times(-1))
  }

  times(other: Operand): Decimal {
    const that = new Decimal(other)
    return Decimal.fromUnscaled(this.unscaled() * that.unscaled(), this.scale + that.scale)
  }

  /** Rounds half away from zero, to this many digits after the point. -1 rounds to tens. */
  round(scale = 0): Decimal {
    return Decimal.fromUnscaled(this.unscaled(scale), scale)
  }

  /** -1, 0 or 1. */
  compare(other: Operand): number {
    return Math.sign(Number(this.minus(other).unscaled()))
  }

  toString(): string {
    return this.text
  }

  toJSON(): string {
    return this.text
  }

  valueOf(): number {
    return Number(this.text)
  }
}
