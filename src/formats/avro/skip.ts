import { BadData } from '../../common/errors.js'
import { MAX_DEPTH, TOO_DEEP } from '../../common/limits.js'
import type { ReadTap } from './taps.js'
import type { AvroType } from './types.js'
import { readIndex } from './wire.js'

/** A value with more open levels than this is taken for damage. */
const MAX_PENDING = 1000 * MAX_DEPTH

/** A record, array or map that has been entered, and how many fields, or items of its block, are still to come. */
interface Level {
  type: AvroType
  left: number
}

/** Gives the record, array or map that starts here; or moves past any other value. */
function skipUnlessNested(type: AvroType, tap: ReadTap): AvroType | undefined {
  switch (type.kind) {
    case 'string':
    case 'bytes':
      return void tap.skipBytes()
    case 'int':
    case 'long':
    case 'enum':
      return void tap.readExactLong()
    case 'union':
      return skipUnlessNested(type.types[readIndex(tap, type.types.length, 'union')], tap)
    case 'null':
      return undefined
    case 'boolean':
      return void tap.skipFixed(1)
    case 'float':
      return void tap.skipFixed(4)
    case 'double':
      return void tap.skipFixed(8)
    case 'fixed':
      return void tap.skipFixed(type.size)
    default:
      return type
  }
}

/** The type of a level's next value, if it has one. */
function nextIn(level: Level, tap: ReadTap): AvroType | undefined {
  const { type } = level
  if (type.kind === 'record') return level.left > 0 ? type.fields[type.fields.length - level.left--].type : undefined
  level.left ||= tap.readCount()
  if (level.left-- === 0) return undefined
  if (type.kind === 'array') return type.itemsType
  tap.skipBytes()
  return type.valuesType
}

/** Moves past one value without recursion, so that a value too deep to read can be skipped, and the next value read. */
export function skipValue(root: AvroType, tap: ReadTap): void {
  const levels: Level[] = []
  let next: AvroType | undefined = root
  do {
    const type = next && skipUnlessNested(next, tap)
    if (!next) levels.pop()
    else if (type) {
      const left = type.kind === 'record' ? type.fields.length : 0
      tap.spend(left)
      if (levels.push({ type, left }) > MAX_PENDING) throw new BadData(TOO_DEEP, TOO_DEEP)
    }
    next = levels.length > 0 ? nextIn(levels[levels.length - 1], tap) : undefined
  } while (levels.length > 0)
}
