/** What the main process and its child processes need to know of each other. */

import { readFileSync, writeFileSync } from 'node:fs'

/** A process's own memory. Pages of the store and of programs can be dropped at any time, and so do not count. */
export function residentBytes(pid: number): number {
  try {
    const [, kilobytes] = /^RssAnon:\s*(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, 'latin1')) ?? []
    if (kilobytes) return 1024 * Number(kilobytes)
  } catch {}
  return pid === process.pid ? process.memoryUsage.rss() : 0
}

/** How often memory is checked. A step can fill about 2 GB a second, so the margin below a limit must outlast one tick. */
export const MEMORY_TICK_MS = 10

export const die = (): boolean => process.kill(process.pid, 'SIGKILL')

/** Called in a child process, to make it end when its parent does. */
export function serveParent(): void {
  // A terminal signals the whole group, and the parent decides when its children stop.
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => {})
  process.on('disconnect', die)
  try {
    // If the kernel must kill a process to free memory, it should pick this child.
    writeFileSync('/proc/self/oom_score_adj', '1000')
  } catch {}
}
