/** What `mask` and `remove` have in common: a field that they cannot reach must not go through unseen. */

import { formatPath, getField, hasFields } from '../../api/fields.js'
import type { Row, Step } from '../contract/row.js'

const isIndex = (name: string): boolean => /^(0|[1-9]\d*)$/.test(name)

/** What stands in the path's way and may hold the field, if anything does. */
function obstacleIn(value: unknown, path: readonly string[], from = 0): { depth: number; what: string } | undefined {
  let found = value
  for (let depth = from; depth < path.length; depth++) {
    if (typeof found === 'string') return found.trim() === '' ? undefined : { depth, what: 'text' }
    if (found instanceof Uint8Array) return found.length === 0 ? undefined : { depth, what: 'bytes' }
    if (Array.isArray(found) && !isIndex(path[depth])) {
      const rest = path.slice(depth)
      const hides = found.some(item => obstacleIn(item, path, depth) ?? getField(item, rest) !== undefined)
      return hides ? { depth, what: 'a list' } : undefined
    }
    if (!hasFields(found) && !Array.isArray(found)) return undefined
    found = getField(found, [path[depth]])
  }
  return undefined
}

/** Rejects the records in which one of the paths may be hidden, before the step has them. */
export function hidingStep(step: Step, paths: (readonly string[])[]): Step {
  const texts = paths.map(path => formatPath(path))
  return {
    ...step,
    run(rows, pass, counts) {
      const matched = paths.map(() => false)
      const isClear = (row: Row): boolean => {
        for (let index = 0; index < paths.length; index++) {
          const path = paths[index]
          if (getField(row.record.value, path) !== undefined) {
            matched[index] = true
            continue
          }
          const obstacle = obstacleIn(row.record.value, path)
          if (
            !obstacle ||
            paths.some(other => other.length <= obstacle.depth && other.every((name, at) => name === path[at]))
          )
            continue
          const place = formatPath(path.slice(0, obstacle.depth)) || 'the value'
          if (!row.input?.failure) counts.rejected++
          pass.reject(
            row,
            step.name,
            `${place} is ${obstacle.what}, which may contain ${texts[index]}. Parse or flatten it in an earlier step, or apply this step to all of it.`,
          )
          return false
        }
        return true
      }
      const clear = rows.filter(isClear)
      for (const [index, text] of texts.entries()) if (matched[index]) pass.matched(step.name, text)
      return clear.length > 0 ? step.run(clear, pass, counts) : clear
    },
  }
}
