/** Codecs keep what Millrace stores apart from the types that its code uses, so that a rename cannot change a format. */

import type { Fields } from '../api/fields.js'
import { mapValues } from './collections.js'

/** Turns a value into the JSON data that is stored for it, and back. */
export interface Codec<Value, Stored = unknown> {
  encode(value: Value): Stored
  decode(stored: Stored): Value
}

/** For each field of a type: the name that it is stored under, with a codec if the field is not stored as it is. */
export type StoredNames<Value> = {
  [Name in keyof Required<Value>]: string | [name: string, codec: Codec<NonNullable<Value[Name]>>]
}

/** Stores an object's fields in the order of `names`. A field that is undefined is left out. */
export function objectCodec<Value>(names: StoredNames<Value>): Codec<Value> {
  const fields = Object.entries<string | [string, Codec<unknown>]>(names).map(([name, entry]) =>
    typeof entry === 'string' ? { name, stored: entry } : { name, stored: entry[0], codec: entry[1] },
  )
  return {
    encode(value) {
      const data: Fields = {}
      for (const { name, stored, codec } of fields) {
        const field = (value as Fields)[name]
        if (field !== undefined) data[stored] = codec ? codec.encode(field) : field
      }
      return data
    },
    decode(data) {
      const value: Fields = {}
      for (const { name, stored, codec } of fields) {
        const field = (data as Fields)[stored]
        if (field !== undefined) value[name] = codec ? codec.decode(field) : field
      }
      return value as Value
    },
  }
}

export const listCodec = <Item>(item: Codec<Item>): Codec<Item[]> => ({
  encode: items => items.map(each => item.encode(each)),
  decode: data => (data as unknown[]).map(each => item.decode(each)),
})

/** For an object whose keys are data, such as the names of partitions. */
export const recordCodec = <Item>(item: Codec<Item>): Codec<Record<string, Item>> => ({
  encode: items => mapValues(items, each => item.encode(each)),
  decode: data => mapValues(data as Fields, each => item.decode(each)),
})
