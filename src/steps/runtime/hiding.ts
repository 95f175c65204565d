/** What `mask` and `remove` have in common: a field that they cannot reach must not go through unseen. */

import { formatPath, getField, hasFields } from '../../api/fields.js'
import type { Row, Step } from '../contract/row.js'

const isIndex = (name: string): boolean => /^(0|[1-9]\d*)$/.test(name)

/** A value on a path's way that may contain the field unseen, and how many parts of the path lead to that value. */
interface Obstacle {
  depth: number
  what: 'text' | 'bytes' | 'a list'
}

/** Text and bytes may hold an encoded object, unless they are empty. */
function obstacleInScalar(value: unknown, depth: number): Obstacle | undefined {
  if (typeof value === 'string' && value.trim() !== '') return { depth, what: 'text' }
  return value instanceof Uint8Array && value.length > 0 ? { depth, what: 'bytes' } : undefined
}

function obstacleIn(value: unknown, path: readonly string[], from = 0): Obstacle | undefined {
  let found = value
  for (let depth = from; depth < path.length; depth++) {
    if (!hasFields(found) && !Array.isArray(found)) return obstacleInScalar(found, depth)
    if (Array.isArray(found) && !isIndex(path[depth])) {
      const rest = path.slice(depth)
      const hides = found.some(item => obstacleIn(item, path, depth) ?? getField(item, rest) !== undefined)
      return hides ? { depth, what: 'a list' } : undefined
    }
    found = getField(found, [path[depth]])
  }
  return undefined
}

/** Whether one of the step's paths takes in the whole obstacle, with whatever it contains. */
const isCovered = ({ depth }: Obstacle, path: readonly string[], paths: (readonly string[])[]): boolean =>
  paths.some(other => other.length <= depth && other.every((name, at) => name === path[at]))

/** Rejects the records in which one of the paths may be hidden, before the step gets them. */
export function hidingStep(step: Step, paths: (readonly string[])[]): Step {
  const texts = paths.map(path => formatPath(path))

  /** The reason to reject a value, if there is one. Sets `matched` for each path that is found before that. */
  function faultIn(value: unknown, matched: boolean[]): string | undefined {
    for (let index = 0; index < paths.length; index++) {
      const path = paths[index]
      if (getField(value, path) !== undefined) {
        matched[index] = true
        continue
      }
      const obstacle = obstacleIn(value, path)
      if (!obstacle || isCovered(obstacle, path, paths)) continue
      const place = formatPath(path.slice(0, obstacle.depth)) || 'the value'
      return `${place} is ${obstacle.what}, which may contain ${texts[index]}. Parse or flatten it in an earlier step, or apply this step to all of it.`
    }
    return undefined
  }

  return {
    ...step,
    run(rows, pass, counts) {
      const matched = paths.map(() => false)
      const isClear = (row: Row): boolean => {
        const fault = faultIn(row.record.value, matched)
        if (fault === undefined) return true
        if (!row.input?.failure) counts.rejected++
        pass.reject(row, step.name, fault)
        return false
      }
      const clear = rows.filter(isClear)
      for (const [index, text] of texts.entries()) if (matched[index]) pass.matched(step.name, text)
      return clear.length > 0 ? step.run(clear, pass, counts) : clear
    },
  }
}
