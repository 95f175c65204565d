import type { Fields } from '../api/fields.js'

/**
 * Gives a function that makes an object with these fields from their values. It is one object literal, the only form
 * that V8 builds at once: fields added by name soon turn an object into a hash table, and a spread copy gets a hidden
 * class of its own as soon as a step adds to it. The names go into it as JSON strings, so none can be anything but a name.
 */
export function recordMaker(names: readonly string[]): (values: readonly unknown[]) => Fields {
  const keyOf = (name: string): string => (name === '__proto__' ? '["__proto__"]' : JSON.stringify(name))
  const fields = names.map((name, index) => `${keyOf(name)}: values[${index}]`)
  return new Function('values', `return { ${fields.join(', ')} }`) as (values: readonly unknown[]) => Fields
}
