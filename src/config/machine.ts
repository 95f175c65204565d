import { readFileSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { MIB } from '../common/limits.js'
import type { Settings } from './schema.js'

interface Machine {
  cores: number
  memoryMb: number
}

export interface Resources {
  workers: number
  /** Infinite if nothing limits it. */
  memoryMb: number
  workerMemoryMb: number
  fetchBudgetBytes: number
}

const MAIN_THREAD_MB = 128
/** A worker's young generation, buffers and code, beside its heap limit. */
const WORKER_OVERHEAD_MB = 48
const LEAST_WORKER_MB = 64

function numbersIn(path: string): number[] {
  try {
    return readFileSync(path, 'utf8').trim().split(' ').map(Number)
  } catch {
    return []
  }
}

/** What this process may use. Node 20 does not count a container's CPU quota, so it is read from the cgroup. */
export function measureMachine(cgroup = '/sys/fs/cgroup'): Machine {
  const [quota, period] = ['cpu.max', 'cpu/cpu.cfs_quota_us', 'cpu/cpu.cfs_period_us'].flatMap(file =>
    numbersIn(`${cgroup}/${file}`),
  )
  const cores = Math.min(availableParallelism(), quota > 0 ? Math.ceil(quota / period) : Number.POSITIVE_INFINITY)
  // With no limit, some versions of Node give 0, and others the largest number that the kernel has.
  const limit = process.constrainedMemory()
  return { cores, memoryMb: limit && limit < 2 ** 53 ? Math.floor(limit / MIB) : Number.POSITIVE_INFINITY }
}

/** Fills in the settings whose defaults depend on the machine. */
export function sizeResources({ workers: given, resources }: Settings, machine: Machine = measureMachine()): Resources {
  const memoryMb = resources.memoryMb ?? machine.memoryMb
  const spareMb = memoryMb - MAIN_THREAD_MB
  const affordable = Math.floor(spareMb / ((resources.workerMemoryMb ?? LEAST_WORKER_MB) + WORKER_OVERHEAD_MB))
  const workers = given ?? Math.max(1, Math.min(machine.cores, affordable))
  const fittingMb = Math.max(LEAST_WORKER_MB, Math.floor(spareMb / workers) - WORKER_OVERHEAD_MB)
  return {
    workers,
    memoryMb,
    workerMemoryMb: resources.workerMemoryMb ?? Math.min(512, fittingMb),
    fetchBudgetBytes: (resources.fetchBudgetMb ?? Math.max(16, 8 * workers)) * MIB,
  }
}
