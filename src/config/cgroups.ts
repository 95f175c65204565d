/**
 * The cores and memory that a container may use. Node's own answers will not do: version 20 ignores a CPU quota, and its memory
 * limit may be the soft one, which only says what to reclaim first.
 */

import { readFileSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { join } from 'node:path'
import { MIB } from '../common/limits.js'

export interface Machine {
  cores: number
  /** Infinite if nothing limits it. */
  memoryMb: number
}

function textOf(path: string): string {
  try {
    return readFileSync(path, 'utf8').trim()
  } catch {
    return ''
  }
}

/**
 * The folders of the process's cgroup and of its ancestors, under cgroups v1 or v2, since the tightest of their limits applies. A
 * container may see its own cgroup as the top folder, and then the deeper folders do not exist.
 */
function foldersOf(root: string, controller: string): string[] {
  const lines = textOf(join(root, 'proc/self/cgroup')).matchAll(/^\d+:([^:\n]*):(.*)$/gm)
  return [...lines].flatMap(([, controllers, path]) => {
    if (controllers !== '' && !controllers.split(',').includes(controller)) return []
    const top = join(root, 'sys/fs/cgroup', controllers && controller)
    const names = path.split('/').filter(name => name !== '' && name !== '..')
    return [top, ...names.map((_, last) => join(top, ...names.slice(0, last + 1)))]
  })
}

/** The tightest limit. The kernel spells "no limit" as "max", as -1, or as its largest number. */
const least = (limits: number[]): number => Math.min(...limits.filter(limit => limit > 0 && limit < 2 ** 53))

/** `root` is where the file system begins. */
export function measureMachine(root = '/'): Machine {
  const quotas = foldersOf(root, 'cpu').map(folder => {
    const read = (name: string): string => textOf(join(folder, name))
    const [quota, period] = (read('cpu.max') || `${read('cpu.cfs_quota_us')} ${read('cpu.cfs_period_us')}`).split(' ')
    return Number(quota) / Number(period)
  })
  const limits = foldersOf(root, 'memory').flatMap(folder =>
    ['memory.max', 'memory.limit_in_bytes'].map(name => Number(textOf(join(folder, name)))),
  )
  return {
    cores: Math.min(availableParallelism(), Math.ceil(least(quotas))),
    memoryMb: Math.floor(least(limits) / MIB),
  }
}
