import type { Chunk } from '../../model/chunk.js'
import { NEVER } from '../../model/time.js'
import type { Task } from './task.js'

/** A partition that has given nothing for this long is not waited for, whatever the cause. */
const PATIENCE_MS = 2000

interface Backlog {
  task: Task
  readAt: number
  /** The partition's watermark now, and before each of the watermark's last two moves. */
  watermarks: [latest: number, earlier: number, earliest: number]
}

/**
 * Holds back the source partitions that run ahead in event time, since all that they give would wait in state for the others.
 * Only partitions with a backlog count, and each may stay two reads ahead, so that the workers have enough to do.
 */
export class Alignment {
  private readonly backlogs = new Map<string, Backlog>()
  private least = Number.POSITIVE_INFINITY

  read(task: Task, { input, behind }: Chunk): void {
    const { watermarks = [NEVER, NEVER, NEVER] } = this.backlogs.get(input.id) ?? {}
    if (behind) this.backlogs.set(input.id, { task, readAt: performance.now(), watermarks })
    else this.backlogs.delete(input.id)
  }

  forget({ inputs }: Task): void {
    for (const id of inputs.keys()) this.backlogs.delete(id)
  }

  review(): void {
    const now = performance.now()
    let least = Number.POSITIVE_INFINITY
    for (const [id, backlog] of this.backlogs) {
      const { task, watermarks } = backlog
      const watermark = task.time?.inputs.byName[id]?.watermark ?? NEVER
      if (watermark > watermarks[0]) backlog.watermarks = [watermark, watermarks[0], watermarks[1]]
      if (task.queue.length > 0 || this.holds(id)) backlog.readAt = now
      if (task.state === 'running' && task.takesInput && now - backlog.readAt < PATIENCE_MS && watermark > NEVER)
        least = Math.min(least, watermark)
    }
    this.least = least
  }

  holds(input: string): boolean {
    return (this.backlogs.get(input)?.watermarks[2] ?? NEVER) > this.least
  }
}
