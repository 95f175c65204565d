import type { TaskId } from '../../common/ports.js'
import { NEVER, type TaskTime } from '../../common/time.js'
import type { Plan } from '../../config/compile/plan.js'

/** One stage, over this replica's tasks. */
export interface StageStanding {
  name: string
  /** The least of them. Unset if there is none yet. */
  watermark?: number
  /** The source partition that holds it back. */
  holder?: string
  isIdle: boolean
  entries: Record<string, number>
  parked: Record<string, number>
}

/** The committed time of each of this replica's tasks. */
export class TaskTimes {
  private readonly stages: Map<number, TaskTime>[]

  constructor(private readonly plan: Plan) {
    this.stages = plan.stages.map(() => new Map())
  }

  set({ stage, partition }: TaskId, time: TaskTime | undefined): void {
    if (time) this.stages[stage].set(partition, time)
    else this.stages[stage].delete(partition)
  }

  standings(): StageStanding[] {
    return this.plan.stages.map(({ name, index, steps }) => {
      const times = [...this.stages[index].values()].sort((a, b) => a.watermark - b.watermark)
      const total = (kind: 'entries' | 'parked', has: typeof steps): Record<string, number> =>
        Object.fromEntries(
          has.map(step => [step.name, times.reduce((sum, time) => sum + (time[kind][step.name] ?? 0), 0)]),
        )
      return {
        name,
        watermark: times.find(time => time.watermark > NEVER)?.watermark,
        holder: times[0]?.holder,
        isIdle: times.length > 0 && times.every(time => time.isIdle),
        entries: total(
          'entries',
          steps.filter(step => step.stateShape),
        ),
        parked: total(
          'parked',
          steps.filter(step => step.retry),
        ),
      }
    })
  }

  /** What waits for a watermark that will not move until more input comes. */
  warnings(): string[] {
    const { stages } = this.plan
    if (stages[0].time?.whenIdle !== 'wait') return []
    return this.standings().flatMap(({ isIdle, entries }, index) => {
      const waiting = stages[index].steps.filter(
        ({ name, groups, timers }) => (groups?.makesResults || timers === 'event') && entries[name] > 0,
      )
      return isIdle
        ? waiting.map(
            ({ name }) =>
              `all partitions that feed the step "${name}" are idle, so its watermark cannot advance until newer records arrive. To advance it with the wall clock, set source.time.whenIdle to advance.`,
          )
        : []
    })
  }
}
