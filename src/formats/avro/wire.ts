/**
 * avsc reads and writes Avro's binary encoding, as "wire" values: every union but null is wrapped, and no logical type
 * is applied. It refuses many names that Java allows, so it is shown a copy of the schema with names of our own.
 */

import avsc from 'avsc'
import { type Fields, setOwn } from '../../api/fields.js'
import { BadData } from '../../common/errors.js'
import { recordMaker } from '../record-maker.js'
import type { ReadTap, WriteTap } from './taps.js'
import type { AvroType } from './types.js'

/** What we use of an avsc type. */
export interface Wire {
  _read(tap: ReadTap): unknown
  /** The value must fit the type. */
  _write(tap: WriteTap, value: unknown): void
}

const names = new WeakMap<AvroType, string>()
let namedTypes = 0

/** The key that wraps a union's value of this type. */
export function wireTag(type: AvroType): string {
  if (type.name !== undefined && !names.has(type)) names.set(type, `T${++namedTypes}`)
  return names.get(type) ?? type.kind
}

/** Gives the function that makes a record's wire value from those of its fields. */
export const wireRecord = ({ fields }: AvroType): ((values: unknown[]) => Fields) =>
  recordMaker(fields.map((_, index) => `f${index}`))

/** Reads a union's or an enum's index, which must be below `count`. */
export function readIndex(tap: ReadTap, count: number, what: 'union' | 'enum'): number {
  const index = tap.readLong()
  if (index < 0 || index >= count) throw new BadData(`the Avro payload has an invalid ${what} index`)
  return index
}

/** Each definition keeps its `original`, for the hook. */
function renamed(type: AvroType, seen: Set<AvroType>): unknown {
  if (seen.has(type)) return wireTag(type)
  if (type.name !== undefined) seen.add(type)
  const common = { type: type.kind, name: type.name === undefined ? undefined : wireTag(type), original: type }
  switch (type.kind) {
    case 'union':
      // avsc has no empty union. No value fits either form.
      return type.types.length > 0 ? type.types.map(branch => renamed(branch, seen)) : ['null']
    case 'record':
      return {
        ...common,
        fields: type.fields.map((each, index) => ({ name: `f${index}`, type: renamed(each.type, seen) })),
      }
    case 'array':
      return { ...common, items: renamed(type.itemsType, seen) }
    case 'map':
      return { ...common, values: renamed(type.valuesType, seen) }
    case 'enum':
      return { ...common, symbols: ['any'] }
    default:
      return { ...common, size: type.size }
  }
}

type Built = Wire & { itemsType: Wire; valuesType: Wire }

/** Replaces the avsc methods that trust a count, lose the key `__proto__`, round a long or know only our stand-in symbol. */
function overrides({ kind, symbols, fields }: AvroType, built: Built): Partial<Wire> {
  const width = fields?.length ?? 0
  const nested = (read: Wire['_read']): Partial<Wire> => ({
    _read(tap) {
      tap.enter(width)
      const value = read(tap)
      tap.leave()
      return value
    },
  })
  switch (kind) {
    case 'long':
      return { _read: tap => tap.readExactLong(), _write: (tap, value) => tap.writeLong(value as number) }
    case 'enum': {
      const indexes = new Map(symbols.map((symbol, index) => [symbol, index]))
      return {
        _read: tap => symbols[readIndex(tap, symbols.length, 'enum')],
        _write: (tap, symbol) => tap.writeLong(indexes.get(symbol as string) as number),
      }
    }
    case 'array':
      return nested(tap => {
        const items: unknown[] = []
        tap.eachItem(() => items.push(built.itemsType._read(tap)))
        return items
      })
    case 'map':
      return nested(tap => {
        const map: Fields = {}
        tap.eachItem(() => setOwn(map, tap.readString(), built.valuesType._read(tap)))
        return map
      })
    case 'record':
      return nested(tap => built._read(tap))
    default:
      return {}
  }
}

function typeHook(schema: unknown, options: { registry: Fields }): unknown {
  const { original, ...definition } = Object(schema) as { original?: AvroType; name?: string }
  if (!original) return undefined
  // A record that contains itself must find the guarded type, so that type is registered before its fields are built.
  const guarded = Object.create(avsc.Type.prototype)
  const registry = new Proxy(options.registry, {
    set(all, name: string, type) {
      all[name] = name === definition.name ? Object.setPrototypeOf(guarded, type) : type
      return true
    },
  })
  const built = avsc.Type.forSchema(definition as avsc.Schema, { ...options, registry } as object) as unknown as Built
  Object.setPrototypeOf(guarded, built)
  for (const [name, value] of Object.entries(overrides(original, built)))
    Object.defineProperty(guarded, name, { value })
  return guarded
}

export function wireFor(type: AvroType): Wire {
  const options = { wrapUnions: true, registry: {}, typeHook } as Partial<avsc.ForSchemaOptions>
  return avsc.Type.forSchema(renamed(type, new Set()) as avsc.Schema, options) as unknown as Wire
}
