import type { Logger } from 'pino'
import { plural } from '../../common/text/numbers.js'
import type { Tally } from '../../model/piece.js'

const REPEAT_MS = 60_000

type Entry = Tally['deadLetters'][number]

/**
 * Logs the first dead letter of each step and code at once, then a count each minute. Reasons may quote
 * records, so are not logged.
 */
export class DeadLetterLog {
  private readonly kinds = new Map<string, { loggedAt: number; waiting: Entry | undefined }>()

  constructor(private readonly logger: Logger) {}

  add(entries: Entry[]): void {
    for (const entry of entries) {
      const id = `${entry.code} ${entry.step}`
      const kind = this.kinds.get(id) ?? { loggedAt: Number.NEGATIVE_INFINITY, waiting: undefined }
      this.kinds.set(id, kind)
      kind.waiting ??= { ...entry, count: 0 }
      kind.waiting.count += entry.count
    }
  }

  /** Logs what is due by now. */
  flush(now: number): void {
    for (const kind of this.kinds.values()) {
      if (!kind.waiting || now - kind.loggedAt < REPEAT_MS) continue
      const { step, code, count, first } = kind.waiting
      this.logger.warn(
        { step, code, count, first },
        `${plural(count, 'new dead letter')} at "${step}" (${code}), starting at ${first}. For the reasons, run millrace dlq list.`,
      )
      Object.assign(kind, { loggedAt: now, waiting: undefined })
    }
  }
}
