import type { Plan } from '../../config/plan/plan.js'
import { sourcesMeeting } from '../../config/plan/plan.js'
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
  /** By stage: the least watermark among the sources whose records meet that stage's. */
  private least: number[] = []
  private readonly partners: number[][]

  constructor(plan: Pick<Plan, 'stages'>) {
    this.partners = plan.stages.map(stage => sourcesMeeting(plan, stage).map(({ index }) => index))
  }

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
    const least = this.partners.map(() => Number.POSITIVE_INFINITY)
    for (const [id, backlog] of this.backlogs) {
      const { task, watermarks } = backlog
      const watermark = task.time?.inputs.byName[id]?.watermark ?? NEVER
      if (watermark > watermarks[0]) backlog.watermarks = [watermark, watermarks[0], watermarks[1]]
      if (task.queue.length > 0 || this.holds(id)) backlog.readAt = now
      if (task.state === 'running' && task.takesInput && now - backlog.readAt < PATIENCE_MS && watermark > NEVER)
        for (const stage of this.partners[task.stage]) least[stage] = Math.min(least[stage], watermark)
    }
    this.least = least
  }

  holds(input: string): boolean {
    const backlog = this.backlogs.get(input)
    return backlog !== undefined && backlog.watermarks[2] > this.least[backlog.task.stage]
  }
}
