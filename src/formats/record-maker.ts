import type { Fields } from '../api/fields.js'

/**
 * Gives a function that makes an object with these fields from their values. It is one object literal, the only form
 * that V8 builds at once: fields added by name soon turn an object into a hash table, and a spread copy gets a hidden
 * class of its own as soon as a step adds to it. The names go into it as JSON strings, so none can be anything but a name.
 */
export function recordMaker(
  names: readonly string[],
  optional: boolean[] = [],
  placeOf = (index: number): number => index,
): (values: readonly unknown[]) => Fields {
  const keyOf = (name: string): string => (name === '__proto__' ? '["__proto__"]' : JSON.stringify(name))
  const sure = optional.includes(true) ? optional.indexOf(true) : names.length
  const fields = names.slice(0, sure).map((name, index) => `${keyOf(name)}: values[${placeOf(index)}]`)
  // From the first field that may be absent, each is added under a constant name, which keeps the object quick too.
  const rest = names
    .map((name, index) => `if (values[${index}] !== undefined) record[${JSON.stringify(name)}] = values[${index}]`)
    .slice(sure)
  const body = [`const record = { ${fields.join(', ')} }`, ...rest, 'return record'].join(';\n')
  return new Function('values', body) as (values: readonly unknown[]) => Fields
}
