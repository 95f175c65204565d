import { formatPath } from '../../api/fields.js'
import type { AvroType } from './types.js'

const describe = (type: AvroType): string =>
  type.kind === 'union' ? type.types.map(describe).join(' or ') || 'nothing' : type.branchName

/** The changes between two schemas that can make them incompatible, each with its field. `*` stands for any item. */
export function differences(
  before: AvroType,
  now: AvroType,
  path: string[] = [],
  seen = new Set<AvroType>(),
): string[] {
  if (seen.has(now)) return []
  seen.add(now)
  const say = (what: string, at = path): string[] => [`${formatPath(at) || 'the value'} ${what}`]
  if (describe(before) !== describe(now)) return say(`was ${describe(before)}, and is now ${describe(now)}`)
  switch (now.kind) {
    case 'record': {
      const changed = now.fields.flatMap(field => {
        const at = [...path, field.name]
        const old = before.fields.find(({ name }) => name === field.name || field.aliases.includes(name))
        if (old) return differences(old.type, field.type, at, seen)
        return field.default === undefined ? say('is new, and has no default', at) : []
      })
      const gone = before.fields.filter(old => old.default === undefined && !now.fields.some(f => f.name === old.name))
      return [...changed, ...gone.flatMap(({ name }) => say('is gone, and had no default', [...path, name]))]
    }
    case 'union':
      return now.types.flatMap((branch, index) => differences(before.types[index], branch, path, seen))
    case 'array':
      return differences(before.itemsType, now.itemsType, [...path, '*'], seen)
    case 'map':
      return differences(before.valuesType, now.valuesType, [...path, '*'], seen)
    case 'enum':
      return String(before.symbols.toSorted()) === String(now.symbols.toSorted()) ? [] : say('has other symbols')
    default:
      return before.size === now.size ? [] : say('has another size')
  }
}
