import { Invalid } from '../../common/errors.js'
import type { Plan } from '../../config/plan/plan.js'
import { tablesOf } from '../../config/plan/plan.js'
import { repartitionTopicOf } from '../../config/plan/stage.js'
import { routingSinkOf } from '../../config/plan/topic-patterns.js'
import type { Chunk, InputPartition } from '../../model/chunk.js'
import { type Failure, sinkStep, tableStep } from '../../model/piece.js'
import type { Refused } from '../../model/ports.js'
import type { Job } from '../engine/job.js'
import type { Finished } from './commit-queue.js'

/** A refused piece is cut into this many parts. */
const PARTS = 32
/** A dead letter is tried whole, then without its payload, and then without its key and headers too. */
const LETTER_FORMS = 3

/** What is known of one partition or file. Positions are offsets plus the chunk's shift. */
interface Findings {
  cuts: Set<number>
  poison: Map<number, Failure>
  refusedLetters: Map<number, number>
}

function forgetUpTo(known: Set<number> | Map<number, unknown>, last: number): void {
  for (const position of known.keys()) if (position <= last) known.delete(position)
}

const anchorOf = (anchor: Chunk['anchor'], input: InputPartition): NonNullable<Chunk['anchor']> =>
  anchor ?? { name: input.id, shift: 0 }

/**
 * Finds the input whose output a broker refuses, by a rule that we cannot know beforehand. A refusal ends its session.
 * The next session runs the same input in smaller pieces, until the record at fault is alone and becomes a dead letter.
 */
export class Refusals {
  private readonly findings = new Map<string, Findings>()

  constructor(private readonly plan: Plan) {}

  /** Throws Invalid if not even the smallest dead letter is accepted. */
  learn(all: Finished[], { batches }: Refused): void {
    // What a record gives may depend on the table writes of an earlier record, whose writes are about to be undone.
    const unsettled = new Set<string>()
    for (const { piece, anchor, position, stateOwner } of all) {
      const batch = piece.batches.find(each => batches.has(each))
      if (!batch || !piece.tally.offsets) continue
      const refusal = batches.get(batch) as Omit<Failure, 'step'>
      const { name, shift } = anchorOf(anchor, position.input)
      const [first, last] = piece.tally.offsets.map(offset => offset + shift)
      const found = this.findings.get(name) ?? { cuts: new Set(), poison: new Map(), refusedLetters: new Map() }
      this.findings.set(name, found)
      for (let part = 0; part <= PARTS; part++) found.cuts.add(first + Math.ceil(((last + 1 - first) * part) / PARTS))
      const isCertain = batch.alone && first === last && !unsettled.has(JSON.stringify(stateOwner))
      if (this.plan.stages[stateOwner.stage].tables.length > 0) unsettled.add(JSON.stringify(stateOwner))
      if (isCertain) this.blame(found, first, batch.topic, refusal)
    }
  }

  private blame(found: Findings, position: number, topic: string, refusal: Omit<Failure, 'step'>): void {
    const step = this.writerOf(topic)
    const tries = (found.refusedLetters.get(position) ?? 0) + 1
    if (step) found.poison.set(position, { ...refusal, step, hint: refusal.reason })
    else if (tries < LETTER_FORMS) found.refusedLetters.set(position, tries)
    else
      throw new Invalid(
        `${refusal.reason}, even for a dead letter with no payload. Relax the broker’s validation of records on the dead letter topic.`,
      )
  }

  /** What a job on some of a chunk must know. */
  adviceFor(chunk: Chunk, from: number): Pick<Job, 'cuts' | 'poison' | 'refusedLetters'> | undefined {
    const { name, shift } = anchorOf(chunk.anchor, chunk.input)
    const found = this.findings.get(name)
    if (!found) return undefined
    const isInside = (offset: number): boolean => offset >= from && offset < chunk.to
    const own = <T>(all: Map<number, T>): Map<number, T> =>
      new Map(Array.from(all, ([at, each]) => [at - shift, each] as const).filter(([offset]) => isInside(offset)))
    const cuts = Array.from(found.cuts, at => at - shift).filter(isInside)
    return {
      cuts: cuts.sort((a, b) => a - b),
      poison: own(found.poison),
      refusedLetters: own(found.refusedLetters),
    }
  }

  /** Keeps a piece's batches from being joined with others, if a broker may refuse them. */
  mark({ piece, anchor, position }: Finished): void {
    if (this.findings.size > 0 && this.findings.has(anchorOf(anchor, position.input).name))
      for (const batch of piece.batches) batch.alone = true
  }

  committed(all: Finished[]): void {
    if (this.findings.size === 0) return
    for (const { piece, anchor, position } of all) {
      const { name, shift } = anchorOf(anchor, position.input)
      const found = this.findings.get(name)
      if (!found) continue
      forgetUpTo(found.cuts, piece.next + shift)
      for (const known of [found.poison, found.refusedLetters]) forgetUpTo(known, piece.next + shift - 1)
      if (found.cuts.size === 0) this.findings.delete(name)
    }
  }

  /** After anything but a refusal, the topics or their rules may have changed. */
  forget(): void {
    this.findings.clear()
  }

  /** The step that writes to a topic. Undefined for the dead letters' topic. */
  private writerOf(topic: string): string | undefined {
    const sink = this.plan.sinks.find(each => each.topic === topic) ?? routingSinkOf(this.plan, topic)
    const table = tablesOf(this.plan).find(each => each.topic === topic)
    const stage = this.plan.stages.find(each => repartitionTopicOf(each) === topic)
    if (sink) return sinkStep(sink.name)
    return table ? (table.step ?? tableStep(table.name)) : stage?.name
  }
}
