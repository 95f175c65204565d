import type { Fields } from '../../api/fields.js'
import { BadData } from '../../common/errors.js'
import { MAX_DEPTH, TOO_DEEP } from '../../common/limits.js'

const isPlain = (value: object): boolean => {
  const prototype = Object.getPrototypeOf(value)
  return prototype === Object.prototype || prototype === null
}

/**
 * A copy of a value that shares no list, plain object, Map, Set, date or bytes with the original. An instance of any other class
 * is shared, since its private fields cannot be copied. `structuredClone` would turn a Decimal into a plain object.
 */
export function deepCopy<Value>(value: Value, depth = 0): Value {
  if (typeof value !== 'object' || value === null) return value
  if (depth > MAX_DEPTH) throw new BadData(TOO_DEEP, TOO_DEEP)
  if (Array.isArray(value)) return value.map(item => deepCopy(item, depth + 1)) as Value
  if (isPlain(value)) {
    // Spreading keeps a field named `__proto__`, and the symbols under which XML keeps an element's name and order.
    const copy = { ...value } as Fields
    for (const name in copy) if (typeof copy[name] === 'object') copy[name] = deepCopy(copy[name], depth + 1)
    return copy as Value
  }
  if (value instanceof Uint8Array) return Uint8Array.prototype.slice.call(value) as Value
  if (value instanceof Date) return new Date(value) as Value
  if (value instanceof Map) return new Map(deepCopy([...value], depth + 1)) as Value
  return value instanceof Set ? (new Set(deepCopy([...value], depth + 1)) as Value) : value
}
