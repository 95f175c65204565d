import { Decimal } from '../../api/decimal.js'
import { stringifyJson } from '../../formats/json/stringify.js'
import type { RecordType, ValueType } from '../../formats/types/value-type.js'

/** Writes the types of values as TypeScript. */

const TAKEN = ['Buffer', 'Decimal', 'Record']

export const pascalCase = (name: string): string =>
  name.replace(/(?:^|[^\p{L}\p{Nd}]+)(.?)/gu, (_, first: string) => first.toUpperCase()).replace(/^(?=\d|$)/, 'Type')

export class Declarations {
  private readonly names = new Map<RecordType, string>()
  private readonly taken = new Set(TAKEN)
  private readonly parts: string[] = []
  private usesDecimal = false

  /** `origin` says where the type comes from. */
  alias(name: string, types: ValueType[], origin: string): void {
    const text = [...new Set(types.map(type => this.spell(type)))].join(' | ')
    this.parts.push(`/** ${origin.replaceAll('*/', '* /')} */\nexport type ${name} = ${text}`)
  }

  reserve(name: string): void {
    this.taken.add(name)
  }

  toString(): string {
    const imports = this.usesDecimal ? ["import type { Decimal } from 'millrace'"] : []
    return ['// Written by `millrace types`. Run that again when a schema changes.', ...imports, ...this.parts].join(
      '\n\n',
    )
  }

  private spell(type: ValueType): string {
    switch (type.kind) {
      case 'integer':
        return type.bits === 64 ? 'number | bigint' : 'number'
      case 'float':
      case 'number':
        return 'number'
      case 'decimal':
        this.usesDecimal = true
        return 'Decimal'
      case 'bytes':
        return 'Buffer'
      case 'any':
        return 'unknown'
      case 'null':
      case 'boolean':
        return type.kind
      case 'enum':
        return type.symbols.map(symbol => this.literal(symbol)).join(' | ') || 'never'
      case 'list': {
        const items = this.spell(type.items)
        return items.includes(' | ') ? `(${items})[]` : `${items}[]`
      }
      case 'map':
        return `Record<string, ${this.spell(type.values)}>`
      case 'union':
        return [...new Set(type.types.map(branch => this.spell(branch)))].join(' | ') || 'never'
      case 'record':
        return type.isTag ? `{ ${this.members(type)} }` : this.declare(type)
      default:
        return 'string'
    }
  }

  private literal(value: unknown): string {
    if (value instanceof Decimal) return this.spell({ kind: 'decimal' })
    return typeof value === 'bigint' ? `${value}n` : stringifyJson(value)
  }

  private members({ fields, isOpen }: RecordType): string[] {
    const keyOf = (name: string): string => (/^[A-Za-z_$][\w$]*$/.test(name) ? name : JSON.stringify(name))
    const own = fields.map(({ name, type, optional }) => `${keyOf(name)}${optional ? '?' : ''}: ${this.spell(type)}`)
    return isOpen ? [...own, '[other: string]: unknown'] : own
  }

  private declare(type: RecordType): string {
    let name = this.names.get(type)
    if (name !== undefined) return name
    const base = pascalCase(type.name?.split('.').at(-1) ?? 'Fields')
    name = base
    for (let count = 2; this.taken.has(name); count++) name = `${base}${count}`
    this.taken.add(name)
    this.names.set(type, name)
    const members = this.members(type).map(member => `  ${member}\n`)
    this.parts.push(`export interface ${name} {\n${members.join('')}}`)
    return name
  }
}
