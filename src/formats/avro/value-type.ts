import type { RecordType, ValueType } from '../types/value-type.js'
import { defaultOf } from './defaults.js'
import { logicalOf } from './logical.js'
import type { AvroField } from './types.js'
import { type AvroType, ORIGINAL_TYPE } from './types.js'
import { converterFor } from './values.js'

const PLAIN: Partial<Record<AvroType['kind'], ValueType>> = {
  null: { kind: 'null' },
  boolean: { kind: 'boolean' },
  int: { kind: 'integer', bits: 32 },
  long: { kind: 'integer', bits: 64 },
  float: { kind: 'float', bits: 32 },
  double: { kind: 'float', bits: 64 },
  string: { kind: 'string' },
  bytes: { kind: 'bytes' },
  fixed: { kind: 'bytes' },
}

/** The sort of JavaScript value. A union's branches of one sort are tagged. */
const sortOf = (type: AvroType): string =>
  logicalOf(type)?.kind ??
  { int: 'number', long: 'number', float: 'number', double: 'number', enum: 'string', fixed: 'bytes', map: 'record' }[
    type.kind as string
  ] ??
  type.kind

function originalOf(type: AvroType): ValueType | undefined {
  const [, unsigned, bits] = /^(u?)int(8|16|32|64)$/.exec(String(type.properties?.[ORIGINAL_TYPE])) ?? []
  return bits ? { kind: 'integer', bits: Number(bits), unsigned: unsigned === 'u' } : undefined
}

export function valueTypeOf(type: AvroType, seen = new Map<AvroType, ValueType>()): ValueType {
  const known = seen.get(type) ?? logicalOf(type)?.type
  if (known) return known
  switch (type.kind) {
    case 'enum':
      return { kind: 'enum', symbols: type.symbols }
    case 'array':
      return { kind: 'list', items: valueTypeOf(type.itemsType, seen) }
    case 'map':
      return { kind: 'map', keys: originalOf(type), values: valueTypeOf(type.valuesType, seen) }
    case 'union': {
      const types = type.types.map((branch): ValueType => {
        const own = valueTypeOf(branch, seen)
        const isTag = type.types.some(other => other !== branch && sortOf(other) === sortOf(branch))
        return isTag ? { kind: 'record', isTag, fields: [{ name: branch.branchName, type: own }] } : own
      })
      return { kind: 'union', types }
    }
    case 'record': {
      const record: RecordType = { kind: 'record', name: type.name, fields: [] }
      seen.set(type, record)
      record.fields = type.fields.map(field => ({
        name: field.name,
        type: valueTypeOf(field.type, seen),
        fallback: plainDefault(field),
      }))
      return record
    }
    default:
      return originalOf(type) ?? (PLAIN[type.kind] as ValueType)
  }
}

function plainDefault(field: AvroField): unknown {
  const wire = defaultOf(field)
  return wire === undefined || wire === null ? undefined : converterFor(field.type, true).toPlain(wire, 0)
}
