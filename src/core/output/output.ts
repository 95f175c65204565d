import { hasByteKeys } from '../../config/plan/plan.js'
import type { Registry } from '../../formats/registry/client.js'
import type { Destinations, Failure, Piece, TableWrite, Tally } from '../../model/piece.js'
import type { RawRecord } from '../../model/raw-record.js'
import { dueResultOf } from '../../model/raw-record.js'
import type { SetAside } from '../../steps/contract/row.js'
import { StepFailure } from '../../steps/contract/row.js'
import { previewedOffset } from '../../steps/runtime/run-steps.js'
import type { AttemptResult } from '../engine/attempt.js'
import { withBytes } from '../engine/due-records.js'
import type { Job } from '../engine/job.js'
import type { StageParts } from '../engine/stage-parts.js'
import { RowEncoder } from '../repartition/row-encoder.js'
import { RepartitionWriter } from '../repartition/writer.js'
import type { TaskSnapshot } from '../time/timekeeper.js'
import { ChangelogWriter } from './changelog-writer.js'
import { DeadLetterWriter } from './dead-letter-writer.js'
import { OutputBuffer } from './output-buffer.js'
import { PieceNotes } from './piece-notes.js'
import { Sinks } from './sinks.js'

/** The piece that a worker is building for one stage. */
export class Output {
  private readonly buffer = new OutputBuffer()
  private readonly encoder: RowEncoder
  private readonly deadLetters: DeadLetterWriter
  private readonly changelogs: ChangelogWriter
  private readonly repartitions: RepartitionWriter
  private readonly warned = new Set<string>()
  private notes: PieceNotes
  private job: Pick<Job, 'task' | 'defaultPartition'> = { task: { stage: 0, partition: 0 }, defaultPartition: 0 }

  private constructor(
    private readonly parts: StageParts,
    private readonly sinks: Sinks,
  ) {
    this.encoder = new RowEncoder(parts.decoder, parts.isPreview)
    this.deadLetters = new DeadLetterWriter(parts.plan, this.buffer)
    this.changelogs = new ChangelogWriter(parts.plan, this.buffer)
    this.repartitions = new RepartitionWriter(parts, this.buffer, this.encoder)
    this.notes = new PieceNotes(parts.stage.name, this.warned)
    this.aim(new Map())
  }

  static async create(parts: StageParts, registry: Registry | undefined): Promise<Output> {
    return new Output(parts, await Sinks.create(parts, registry))
  }

  get bytes(): number {
    return this.buffer.arena.at
  }

  aim(destinations: Destinations): void {
    for (const writer of [this.sinks, this.deadLetters, this.changelogs, this.repartitions]) writer.aim(destinations)
  }

  begin(job: Job, metrics: Tally['metrics']): void {
    this.clear()
    this.job = job
    this.notes.tally.metrics = metrics
    this.deadLetters.refused = job.refusedLetters
    this.repartitions.clear()
  }

  register({ exits }: AttemptResult): Iterable<Promise<void>> {
    return this.sinks.register(exits.get(this.parts.program.sinks) ?? [])
  }

  /** Adds all of an attempt's result, or throws a StepFailure and adds none of it. */
  add(result: AttemptResult, writes: TableWrite[]): void {
    const { buffer, repartitions, notes, job } = this
    const { program, enter } = this.parts
    const { exits, raws, failedRows } = result
    const results = exits.get(program.sinks) ?? []
    this.changelogs.check(writes)
    const setAside = failedRows.map(each => each.row.input && this.recordOf(each))
    const mark = buffer.mark()
    try {
      for (const [edge, sender] of program.senders)
        repartitions.send(edge, exits.get(sender) ?? [], raws[0], job.task.partition)
      for (const [sink, written] of this.sinks.write(results, buffer, job.defaultPartition, enter))
        notes.addResults(sink, written)
    } catch (error) {
      buffer.rollBack(mark)
      throw error
    }
    for (const [edge, sender] of program.senders) repartitions.combine(edge, exits.get(sender) ?? [])
    notes.addAttempt(result, results, writes)
    this.writeInputs(result)
    for (const [index, { row, failure }] of failedRows.entries()) {
      const raw = setAside[index]
      if (raw) this.deadLetter(raw, failure)
      else {
        this.deadLetters.writeAggregate(row, raws, failure, job.defaultPartition)
        notes.addDeadLetter(failure, raws[0], result.preview && { kind: 'failure', offset: undefined, failure })
      }
    }
  }

  timeBatch(seconds: number): void {
    this.notes.tally.batchSeconds.push(seconds)
  }

  /** Lays the piece out, in `memory` if that is given and large enough, and starts the next piece. */
  finish(
    next: number,
    writes: TableWrite[],
    snapshot: TaskSnapshot | undefined,
    memory: ArrayBuffer | undefined,
  ): Piece {
    if (snapshot) this.repartitions.finish(snapshot)
    this.changelogs.write(writes, this.job.task.partition)
    const { tally, preview, warnings, completed } = this.notes
    tally.bytesOut = this.bytes
    const piece = { next, ...this.buffer.finish(memory), writes, tally, preview, warnings, completed: [...completed] }
    this.clear()
    return snapshot ? { ...piece, time: snapshot.time, wakeUp: snapshot.wakeUp } : piece
  }

  private recordOf(setAside: SetAside): RawRecord {
    try {
      return this.encoder.setAside(setAside)
    } catch (error) {
      throw new StepFailure(setAside.failure.step, 'encode_failed', error, setAside.row.input)
    }
  }

  /** Writes the inputs that leave the stage as they came: the dead letters, old and new, and those that go back to a later stage. */
  private writeInputs({ raws, failures }: AttemptResult): void {
    for (let index = 0; index < raws.length; index++) {
      const raw = raws[index]
      const { content } = raw
      const failure = failures.size > 0 ? failures.get(index) : undefined
      if (content.kind === 'kept-letter') this.deadLetters.keep(raw, this.job.defaultPartition)
      else if (failure) this.deadLetter(raw, failure)
      else if (content.kind === 'returning') this.repartitions.sendBack(raw, content.task, content.letter)
    }
  }

  private deadLetter(raw: RawRecord, failure: Failure): void {
    const { plan, isPreview } = this.parts
    const { task, defaultPartition } = this.job
    const { content } = raw
    // A dead letter that could not be sent back still belongs to the task in which it first failed.
    const [own, { stage: index, partition }] =
      content.kind === 'returning' ? [{ ...raw, content: content.letter }, content.task] : [raw, task]
    const subject = dueResultOf(raw)?.describe?.()
    this.deadLetters.write(
      withBytes(own, hasByteKeys(plan), failure.step),
      failure,
      defaultPartition,
      [plan.stages[index].name, partition],
      subject,
    )
    this.notes.addDeadLetter(
      failure,
      raw,
      isPreview ? { kind: 'failure', offset: previewedOffset(raw), failure } : undefined,
    )
  }

  private clear(): void {
    this.buffer.rollBack(0)
    this.notes = new PieceNotes(this.parts.stage.name, this.warned)
  }
}
