import { Rejection } from '../../api/reject.js'
import { BadData, Outage } from '../../common/errors.js'
import type { Plan, SinkPlan } from '../../config/plan/plan.js'
import { mayReceive, wholeName } from '../../config/plan/topic-patterns.js'
import { lenientJson } from '../../formats/json/stringify.js'
import { type Destinations, sinkStep } from '../../model/piece.js'
import { type Row, StepFailure } from '../../steps/contract/row.js'
import { type Evaluate, evaluator } from '../../steps/runtime/each-row.js'
import type { Expression } from '../../steps/runtime/expression.js'
import type { OutputBuffer } from './output-buffer.js'
import type { ResultWriter, SinkWriter } from './sink-writer.js'

/** A sink whose `topicFrom` names a topic for each result. */
export class RoutedSink implements ResultWriter {
  readonly step: string
  readonly registers = true
  private readonly nameOf: Evaluate
  private readonly pattern: RegExp
  private readonly writers = new Map<string, SinkWriter>()
  private destinations: Destinations = new Map()

  /** A dry run has no cluster, and assumes that every topic exists. */
  constructor(
    private readonly plan: Plan,
    private readonly sink: SinkPlan,
    private readonly create: (writing: SinkPlan) => Promise<SinkWriter>,
    private readonly isDryRun: boolean,
  ) {
    this.step = sinkStep(sink.name)
    this.nameOf = evaluator(sink.topicOf as Expression)
    this.pattern = wholeName(sink.topicPattern as string)
  }

  aim(destinations: Destinations): void {
    this.destinations = destinations
    for (const [topic, writer] of this.writers) {
      if (destinations.has(topic)) writer.aim(destinations)
      else this.writers.delete(topic)
    }
  }

  get caveats(): (string | undefined)[] {
    return [...this.writers.values()].flatMap(writer => writer.caveats)
  }

  warningOfAge(): undefined {}

  /** Throws an Outage while the result's topic does not exist. */
  prepare(row: Row): Promise<void> | undefined {
    const topic = this.topicOf(row)
    row.topic = topic
    const known = this.writers.get(topic)
    if (known) return known.prepare(row)
    if (!this.isDryRun && !this.destinations.has(topic))
      throw new Outage(
        `waiting for the topic "${topic}", which does not exist, or which we may not describe. Create it.`,
      )
    return this.create({ ...this.sink, topic }).then(writer => {
      writer.aim(this.destinations)
      this.writers.set(topic, writer)
      return writer.prepare(row)
    })
  }

  write(row: Row, buffer: OutputBuffer, defaultPartition: number, now: number): void {
    ;(this.writers.get(row.topic as string) as SinkWriter).write(row, buffer, defaultPartition, now)
  }

  private topicOf(row: Row): string {
    try {
      const topic = this.nameOf(row.record)
      if (typeof topic === 'string' && (this.writers.has(topic) || mayReceive(this.plan, this.pattern, topic)))
        return topic
      const why =
        typeof topic === 'string' && this.pattern.test(topic)
          ? 'is not one that results can go to: it is an invalid or reserved name, or the pipeline uses it for something else'
          : 'is outside topicPattern'
      throw new BadData(`the topic ${lenientJson(topic ?? null).slice(0, 300)} ${why}`, `a name from topicFrom ${why}`)
    } catch (error) {
      const code = error instanceof Rejection ? 'rejected' : 'encode_failed'
      throw new StepFailure(this.step, code, error, row.input)
    }
  }
}
