import type { Piece } from '../../model/piece.js'
import type { Session } from '../../model/ports.js'
import type { LoopDependencies } from './dependencies.js'
import type { Task } from './task.js'
import type { Work } from './work.js'

/** Holds tasks back, for a while after an outage or for good after too many failures, and says why. */
export class Pauses {
  session: Session | undefined
  private readonly timers = new Set<() => void>()
  private readonly troubled = new Set<string>()

  constructor(
    private readonly dependencies: Pick<LoopDependencies, 'plan' | 'clock' | 'reporter'>,
    private readonly onResume: () => void,
  ) {}

  /** If the source can read again, the task holds no memory while it waits. */
  wait(work: Work, reason: string, retryAfterMs: number | undefined): void {
    const { task } = work
    const { reporter, clock } = this.dependencies
    reporter.retried()
    this.trouble(work, `waiting at ${work.describePlace()}: ${reason}`)
    if (task.state === 'waiting') return
    task.state = 'waiting'
    const rereads = this.session?.pause !== undefined && task.queue[0] === work && work.purpose === 'input'
    if (rereads) {
      task.inputOf(work.chunk.input).isolation = work.isolation
      this.pause(task)
    }
    const cancel = clock.after(task.backoff.nextMs(retryAfterMs), () => {
      this.timers.delete(cancel)
      if (task.state !== 'waiting') return
      task.state = 'running'
      if (rereads)
        for (const { position } of task.inputs.values()) this.session?.resume?.(position.input, position.next)
      this.onResume()
    })
    this.timers.add(cancel)
  }

  /** Whether the task waits out an outage, has been stopped, or has parked all that it may. */
  holdsUp({ inputs, outlook }: Task): boolean {
    return outlook?.isFull === true || [...inputs.keys()].some(id => this.troubled.has(id))
  }

  /** A piece with records has come of this work. */
  progressed({ task, chunk }: Work): void {
    if (task.state !== 'running' || !this.troubled.delete(chunk.input.id)) return
    task.backoff.reset()
    this.dependencies.reporter.recovered(chunk.input.id)
  }

  /** Says when a task has parked so many records that it takes no more. */
  heedParked({ task }: Work): void {
    const subject = `parked records of ${[...task.inputs.keys()].join(', ')}`
    const { reporter } = this.dependencies
    if (!task.outlook?.isFull) {
      if (this.troubled.delete(subject)) reporter.recovered(subject)
      return
    }
    this.troubled.add(subject)
    reporter.trouble(
      subject,
      'the records waiting for a retry have reached retry.maxParked, so input is paused until some succeed or become dead letters',
    )
  }

  /** The worker has gone on past the limit, so none of the task's partitions may see what it wrote to the state there. */
  stop(work: Work, { counted, next }: Piece): void {
    const limit = `deadLetter.stopAfter (${this.dependencies.plan.settings.deadLetter.stopAfter})`
    this.trouble(
      work,
      `stopped at ${work.describePlace(next - 1)}: failures in a row at "${counted?.step}" have reached ${limit}. Fix the cause or raise the limit, and restart.`,
    )
    work.task.state = 'stopped'
    this.pause(work.task)
  }

  close(): void {
    for (const cancel of this.timers) cancel()
    for (const subject of this.troubled) this.dependencies.reporter.recovered(subject)
  }

  private pause(task: Task): void {
    for (const { position } of task.inputs.values()) this.session?.pause?.(position.input)
    task.drop()
  }

  private trouble({ chunk }: Work, reason: string): void {
    this.troubled.add(chunk.input.id)
    this.dependencies.reporter.trouble(chunk.input.id, reason)
  }
}
