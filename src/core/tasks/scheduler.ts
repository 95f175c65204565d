import { takeBuffer } from '../../common/bytes/buffer-pool.js'
import { MIB } from '../../common/limits.js'
import { systemClock } from '../../common/time/clock.js'
import type { Destinations, Piece } from '../../model/piece.js'
import type { Job } from '../engine/job.js'
import type { Slot } from '../workers/pool.js'
import type { JobOutcome, JobRequest } from '../workers/thread.js'
import type { Budget } from './budget.js'
import type { SessionDependencies } from './dependencies.js'
import type { Work } from './work.js'

/** A trip to a worker and back costs more than a few records do, so small jobs travel together. */
const TOGETHER = { jobs: 8, bytes: 128 * 1024 }

interface Listener {
  piece(work: Work, piece: Piece): void
  outcome(work: Work, outcome: JobOutcome): void
}

/** Gives waiting work to free workers, oldest first. */
export class Scheduler {
  private readonly unfinished = new Set<Work>()
  /** Of output to input, lately. A job's buffer is sized to carry its output back. */
  private growth = 1

  constructor(
    private readonly dependencies: SessionDependencies,
    private readonly budget: Budget,
    private readonly destinations: Destinations,
    private readonly listener: Listener,
  ) {}

  add(work: Work): void {
    this.unfinished.add(work)
  }

  run(): void {
    const { slots } = this.dependencies.pool
    // Memory is measured for the whole process, so a record that may have filled it runs with nothing beside it.
    let lone: Work | undefined
    for (const work of this.unfinished) {
      if (work.state === 'done' || work.state === 'dropped') this.unfinished.delete(work)
      else if (work.isolation.needsSolitude && this.isInTurn(work)) lone ??= work
    }
    for (const slot of slots) {
      if (lone && slots.some(each => each.busy)) return
      const chosen = slot.busy ? [] : this.choose(slot, lone ? [lone] : this.unfinished)
      if (chosen.length === 0) continue
      if (!slot.isFit) void slot.revive()
      else
        void slot.run(
          chosen.map(work => this.start(work, slot)),
          this.destinations,
          lone !== undefined,
        )
    }
  }

  /** One item, or several small ones. Those that any worker could take, or that hold suspects, go singly. */
  private choose(slot: Slot, candidates: Iterable<Work>): Work[] {
    const chosen: Work[] = []
    let bytes = 0
    for (const work of candidates) {
      const { worker } = work.task
      if (work.state !== 'waiting' || !this.isInTurn(work) || (worker ?? slot.index) !== slot.index) continue
      if (work.isolation.suspects || worker === undefined) return chosen.length > 0 ? chosen : [work]
      bytes += work.chunk.bytes.length
      if (chosen.push(work) === TOGETHER.jobs || bytes >= TOGETHER.bytes) break
    }
    return chosen
  }

  private isInTurn(work: Work): boolean {
    const { state, worker, queue } = work.task
    const isFirst = queue[0] === work
    const isHeld = !work.tick && !work.task.takesInput
    return state === 'running' && !isHeld && (isFirst || worker === undefined) && this.budget.mayRun(isFirst)
  }

  private start(work: Work, slot: Slot): JobRequest {
    const { state, batchSize, commitSize, refusals, clock } = this.dependencies
    const { task, chunk, next: from, isolation, tick } = work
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
      onPiece: piece => this.listener.piece(work, piece),
      onOutcome: outcome => {
        if (outcome.kind === 'unstarted' && job.state.unstored) state.unseen(job.task)
        if (outcome.kind === 'ended' && outcome.isComplete && from === chunk.from) this.noteGrowth(work, outcome.piece)
        this.listener.outcome(work, outcome)
      },
    }
  }

  private noteGrowth({ chunk }: Work, { batches, blocks }: Piece): void {
    if (chunk.bytes.length < MIB / 16) return
    const bytes = [...batches, ...blocks].reduce((sum, each) => sum + each.bytes.length, 0)
    this.growth = Math.min(8, bytes / chunk.bytes.length)
  }
}
