import { takeBuffer } from '../../common/bytes/buffer-pool.js'
import { MIB } from '../../common/limits.js'
import { systemClock } from '../../common/time/clock.js'
import type { Destinations, Piece } from '../../model/piece.js'
import type { Job } from '../engine/job.js'
import type { Slot } from '../workers/pool.js'
import type { JobOutcome, JobRequest } from '../workers/thread.js'
import type { Budget } from './budget.js'
import type { SessionDependencies } from './dependencies.js'
import type { Task } from './task.js'
import type { Work } from './work.js'

/** A trip to a worker and back costs more than a few records do, so small jobs travel together. */
const TOGETHER = { jobs: 8, bytes: 128 * 1024 }

interface Listener {
  piece(task: Task, work: Work, piece: Piece): void
  outcome(task: Task, work: Work, outcome: JobOutcome): void
}

type Queued = [work: Work, task: Task]

/** Gives waiting work to free workers, oldest first. */
export class Scheduler {
  private readonly unfinished = new Map<Work, Task>()
  /** The recent ratio of output to input. A job's buffer is sized to carry its output back. */
  private growth = 1

  constructor(
    private readonly dependencies: SessionDependencies,
    private readonly budget: Budget,
    private readonly destinations: Destinations,
    private readonly listener: Listener,
  ) {}

  add(task: Task, work: Work): void {
    this.unfinished.set(work, task)
  }

  run(): void {
    const { slots } = this.dependencies.pool
    for (const work of this.unfinished.keys())
      if (work.state === 'done' || work.state === 'dropped') this.unfinished.delete(work)
    const exclusive = this.findExclusive()
    for (const slot of slots) {
      if (exclusive && slots.some(each => each.busy)) return
      const chosen = slot.busy ? [] : this.choose(slot, exclusive ? [exclusive] : this.unfinished)
      if (chosen.length > 0) this.give(slot, chosen, exclusive !== undefined)
    }
  }

  /** Memory is measured for the whole process, so a record that may have filled the memory runs with nothing beside it. */
  private findExclusive(): Queued | undefined {
    for (const queued of this.unfinished) if (queued[0].isolation.isExclusive && this.isInTurn(queued)) return queued
    return undefined
  }

  /** One item, or several small items. An item that any worker could take, or that holds suspects, goes alone. */
  private choose(slot: Slot, candidates: Iterable<Queued>): Queued[] {
    const chosen: Queued[] = []
    let bytes = 0
    for (const queued of candidates) {
      const [work, { worker }] = queued
      if (work.state !== 'waiting' || !this.isInTurn(queued) || (worker ?? slot.index) !== slot.index) continue
      if (work.isolation.suspects || worker === undefined) return chosen.length > 0 ? chosen : [queued]
      bytes += work.chunk.bytes.length
      if (chosen.push(queued) === TOGETHER.jobs || bytes >= TOGETHER.bytes) break
    }
    return chosen
  }

  private give(slot: Slot, chosen: Queued[], isExclusive: boolean): void {
    if (!slot.isFit) void slot.revive()
    else
      void slot.run(
        chosen.map(queued => this.start(queued, slot)),
        this.destinations,
        isExclusive,
      )
  }

  private isInTurn([work, { state, worker, queue, takesInput }]: Queued): boolean {
    const isFirst = queue[0] === work
    return (
      state === 'running' &&
      (takesInput || work.tick !== undefined) &&
      (isFirst || worker === undefined) &&
      this.budget.mayRun(isFirst)
    )
  }

  private start([work, task]: Queued, slot: Slot): JobRequest {
    const { state, batchSize, commitSize, refusals, clock } = this.dependencies
    const { chunk, next: from, isolation, tick } = work
    const room = Math.ceil(chunk.bytes.length * Math.max(1, this.growth * 1.05)) + 512
    const bytes = takeBuffer(room).subarray(0, chunk.bytes.length)
    chunk.bytes.copy(bytes)
    const advice = refusals.adviceFor(chunk, from)
    const job: Job = {
      ...advice,
      bytes,
      framing: chunk.framing,
      from,
      to: chunk.to,
      task: task.stateOf(chunk),
      defaultPartition: task.partition,
      state: state.viewFor(task.stateOf(chunk), slot.thread),
      input: chunk.input.id,
      time: task.time,
      tick,
      clockAheadMs: clock === systemClock ? 0 : clock.now() - Date.now(),
      ageMs: performance.now() - work.queuedAt,
      maxRecords: batchSize.records,
      maxOutputBytes: commitSize.bytes,
      suspects: isolation.suspects,
      poison: advice ? new Map([...(advice.poison ?? []), ...(isolation.poison ?? [])]) : isolation.poison,
    }
    work.state = 'running'
    return {
      job,
      onPiece: piece => this.listener.piece(task, work, piece),
      onOutcome: outcome => {
        if (outcome.kind === 'unstarted' && job.state.unstored) state.invalidateWorkerCopy(job.task)
        if (outcome.kind === 'ended' && outcome.isComplete && from === chunk.from) this.noteGrowth(work, outcome.piece)
        this.listener.outcome(task, work, outcome)
      },
    }
  }

  private noteGrowth({ chunk }: Work, { batches, blocks }: Piece): void {
    if (chunk.bytes.length < MIB / 16) return
    const bytes = [...batches, ...blocks].reduce((sum, each) => sum + each.bytes.length, 0)
    this.growth = Math.min(8, bytes / chunk.bytes.length)
  }
}
