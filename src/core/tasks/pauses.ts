import type { Piece } from '../../model/piece.js'
import type { Session } from '../../model/ports.js'
import type { LoopDependencies } from './dependencies.js'
import type { Task } from './task.js'
import type { Work } from './work.js'

const parkedSubjectOf = ({ inputs }: Task): string => `parked records of ${[...inputs.keys()].join(', ')}`

/** Holds tasks back, for a while after an outage or for good after too many failures, and says why. */
export class Pauses {
  session: Session | undefined
  /** For each waiting task: what cancels the end of its pause. */
  private readonly timers = new Map<Task, () => void>()
  /** The subjects that have been reported as trouble. */
  private readonly troubled = new Set<string>()

  constructor(
    private readonly dependencies: Pick<LoopDependencies, 'plan' | 'clock' | 'reporter'>,
    private readonly onResume: () => void,
  ) {}

  /** If the source can read again, the task holds no memory while it waits. */
  wait(task: Task, work: Work, reason: string, retryAfterMs: number | undefined): void {
    const { reporter, clock } = this.dependencies
    reporter.retried()
    this.trouble(work.chunk.input.id, `waiting at ${work.describePlace()}: ${reason}`)
    if (task.state === 'waiting') return
    task.moveTo('waiting')
    const rereads = this.session?.pause !== undefined && task.queue[0] === work && work.purpose.kind === 'input'
    if (rereads) {
      task.inputOf(work.chunk.input).isolation = work.isolation
      this.pauseReading(task)
      task.drop()
    }
    const resume = (): void => {
      if (task.state !== 'waiting') return
      task.moveTo('running')
      if (rereads)
        for (const { position } of task.inputs.values()) this.session?.resume?.(position.input, position.next)
      this.onResume()
    }
    this.timers.set(task, clock.after(task.backoff.nextMs(retryAfterMs), resume))
  }

  /** Whether the task waits out an outage, has been stopped, or has parked all the records that it may. */
  holdsUp({ inputs, wakeUp }: Task): boolean {
    return wakeUp?.isFull === true || [...inputs.keys()].some(id => this.troubled.has(id))
  }

  /** A piece with records has come of this work. */
  progressed(task: Task, { chunk }: Work): void {
    if (task.state === 'running' && this.recovered(chunk.input.id)) task.backoff.reset()
  }

  /** Says when a task has parked so many records that it takes no more. */
  reviewParked(task: Task): void {
    if (!task.wakeUp?.isFull) this.recovered(parkedSubjectOf(task))
    else
      this.trouble(
        parkedSubjectOf(task),
        'the records waiting for a retry have reached retry.maxParked, so input is paused until some succeed or become dead letters',
      )
  }

  /** The worker has gone on past the limit, so none of the task's partitions may see what the worker has written to the state since. */
  stop(task: Task, work: Work, { counted, next }: Piece): void {
    const limit = `deadLetter.stopAfter (${this.dependencies.plan.settings.deadLetter.stopAfter})`
    this.trouble(
      work.chunk.input.id,
      `stopped at ${work.describePlace(next - 1)}: failures in a row at "${counted?.step}" have reached ${limit}. Fix the cause or raise the limit, and restart.`,
    )
    this.pauseReading(task)
    task.moveTo('stopped')
  }

  /** For a task that is closing. */
  forget(task: Task): void {
    this.timers.get(task)?.()
    this.timers.delete(task)
    for (const subject of [...task.inputs.keys(), parkedSubjectOf(task)]) this.recovered(subject)
  }

  private pauseReading(task: Task): void {
    for (const { position } of task.inputs.values()) this.session?.pause?.(position.input)
  }

  private trouble(subject: string, reason: string): void {
    this.troubled.add(subject)
    this.dependencies.reporter.trouble(subject, reason)
  }

  /** Says whether the subject was in trouble. */
  private recovered(subject: string): boolean {
    const was = this.troubled.delete(subject)
    if (was) this.dependencies.reporter.recovered(subject)
    return was
  }
}
