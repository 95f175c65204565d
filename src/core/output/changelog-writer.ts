import { type Plan, tablesOf } from '../../config/plan/plan.js'
import { writeSized } from '../../formats/record-batch/headers.js'
import { type Destinations, type TableWrite, tableStep } from '../../model/piece.js'
import { StepFailure } from '../../steps/contract/row.js'
import type { OutputBuffer } from './output-buffer.js'
import { TopicWriter } from './topic-writer.js'

/** Encodes table writes as the records of their changelogs. */
export class ChangelogWriter {
  private topics = new Map<string, TopicWriter>()

  constructor(
    private readonly plan: Plan,
    private readonly buffer: OutputBuffer,
  ) {}

  aim(destinations: Destinations): void {
    this.topics = new Map(
      tablesOf(this.plan).flatMap(({ name, topic }) =>
        topic ? [[name, new TopicWriter(topic, 'none', destinations)]] : [],
      ),
    )
  }

  /** Throws if a changelog would refuse one of the writes. */
  check(writes: TableWrite[]): void {
    for (const [table, key, value] of writes) {
      const changelog = this.topics.get(table)
      if (!changelog || 3 * (key.length + (value?.length ?? 0)) + 100 < changelog.limits.maxBatchBytes) continue
      const { step } = tablesOf(this.plan).find(each => each.name === table) ?? {}
      this.encode(key, value)
      try {
        changelog.checkSize(
          this.buffer,
          step ? `an entry of the state of "${step}"` : `a value for the table "${table}"`,
        )
      } catch (error) {
        throw new StepFailure(step ?? tableStep(table), 'too_large', error)
      } finally {
        this.buffer.rollBack()
      }
    }
  }

  write(writes: TableWrite[], partition: number): void {
    const now = Date.now()
    for (const [table, key, value] of writes) {
      const changelog = this.topics.get(table)
      if (!changelog) continue
      this.encode(key, value)
      this.buffer.add(changelog.target(partition), now)
    }
  }

  private encode(key: string, value: string | null): void {
    writeSized(key, this.buffer.arena)
    writeSized(value, this.buffer.arena)
    this.buffer.arena.varint(0)
  }
}
