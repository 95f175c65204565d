import type { Plan } from '../compile/plan.js'
import { headersOf, isInputHeader } from '../dead-letters/as-headers.js'
import { toLine } from '../dead-letters/as-json.js'
import { LETTER_VERSION, type Letter, withoutPayload } from '../dead-letters/letter.js'
import { readExactHeaders, writeHeaders, writeSized } from '../kafka/records/headers.js'
import { keyOf, payloadOf, type RawRecord } from '../model/chunk.js'
import { MAX_RECORD_BYTES } from '../model/limits.js'
import type { Destinations, Failure } from '../model/piece.js'
import type { Row } from '../steps/row.js'
import { traceText } from '../steps/run-steps.js'
import type { Job } from './job.js'
import type { FileTarget, Outbox } from './outbox.js'
import { TopicOutlet } from './topic-outlet.js'

const MAX_REASON_LENGTH = 4000
const MAX_STACK_LENGTH = 8000

const cut = (text: string, length: number): string =>
  text.length > length ? `${text.slice(0, length).toWellFormed()}…` : text

/** Ever smaller forms of a letter, after those that were refused. The last fits any topic that a run accepts at its start. */
function* shorter(whole: Letter, refusals: number): Generator<Letter> {
  const source = 'file' in whole.source ? { file: whole.source.file.slice(-100) } : whole.source
  const omitted = withoutPayload(whole)
  for (const letter of [whole, omitted, { ...omitted, key: null, headers: [], source }].slice(refusals)) {
    yield letter
    yield { ...letter, stack: letter.stack && cut(letter.stack, 500), reason: cut(letter.reason, 500) }
    yield { ...letter, stack: undefined, reason: cut(letter.reason, 200) }
    yield { ...letter, stack: undefined, reason: cut(letter.reason, 20) }
  }
}

export class LetterWriter {
  refused: Job['refusedLetters']
  private readonly file: FileTarget
  private outlet: TopicOutlet | undefined

  constructor(
    private readonly plan: Plan,
    private readonly outbox: Outbox,
  ) {
    this.file = { directory: plan.settings.deadLetter.directory ?? '', extension: 'jsonl' }
  }

  aim(destinations: Destinations): void {
    const { topic } = this.plan.settings.deadLetter
    this.outlet = topic === undefined ? undefined : new TopicOutlet(topic, 'none', destinations)
  }

  write(raw: RawRecord, failure: Failure, home: number): void {
    this.send(this.letterOf(raw, failure), home, raw)
  }

  /** A rejected aggregate has no input of its own, so it names its batch, and cannot be replayed. */
  writeAggregate({ record }: Row, batch: RawRecord[], failure: Failure, home: number): void {
    const key = record.key === null || Buffer.isBuffer(record.key) ? record.key : Buffer.from(traceText(record.key))
    const own = { key, value: Buffer.from(traceText(record.value)), headers: [], omitted: false }
    this.send(
      { ...this.letterOf(batch[0], failure), ...own, lastPlace: batch[batch.length - 1].place, replayable: false },
      home,
      batch[0],
    )
  }

  /** Writes a stored letter again, as it is. */
  keep(raw: RawRecord, home: number): void {
    const { arena } = this.outbox
    if (!this.outlet) {
      arena.copy(raw.bytes, raw.valueStart, raw.valueEnd)
      arena.byte(0x0a)
      this.outbox.add(this.file, 0)
      return
    }
    writeSized(keyOf(raw), arena)
    writeSized(payloadOf(raw), arena)
    arena.copy(raw.bytes, raw.headersStart, raw.headersEnd)
    const now = Date.now()
    this.outbox.add(this.outlet.target(home), now - raw.timestamp < this.outlet.limits.maxPastMs ? raw.timestamp : now)
  }

  private letterOf(raw: RawRecord, { code, step, reason, stack }: Failure): Letter {
    const omitted = (raw.broken !== undefined && raw.valueStart < 0) || raw.valueEnd - raw.valueStart > MAX_RECORD_BYTES
    return {
      version: LETTER_VERSION,
      pipeline: this.plan.settings.name,
      code,
      step,
      reason: cut(reason, MAX_REASON_LENGTH),
      stack: stack && cut(stack, MAX_STACK_LENGTH),
      time: Date.now(),
      source: raw.source,
      place: raw.place,
      timestamp: raw.timestamp,
      key: keyOf(raw),
      value: omitted ? null : payloadOf(raw),
      headers: readExactHeaders(raw).filter(isInputHeader),
      attempts: typeof raw.replay === 'object' ? raw.replay.attempts + 1 : 1,
      omitted,
      replayable: true,
    }
  }

  private send(whole: Letter, home: number, { offset }: RawRecord): void {
    const { outbox, outlet } = this
    if (!outlet) {
      // Escapes and base64 can make a line several times its payload, and a line must be readable again.
      const line = (whole.value?.length ?? 0) > MAX_RECORD_BYTES / 2 ? undefined : toLine(whole)
      outbox.arena.text(
        `${line && Buffer.byteLength(line) <= MAX_RECORD_BYTES ? line : toLine(withoutPayload(whole))}\n`,
      )
      outbox.add(this.file, 0)
      return
    }
    const target = outlet.target(home)
    for (const letter of shorter(whole, this.refused?.get(offset) ?? 0)) {
      if ((letter.value?.length ?? 0) > target.maxBytes) continue
      outbox.rollBack()
      writeSized(letter.key, outbox.arena)
      writeSized(letter.value, outbox.arena)
      writeHeaders(headersOf(letter), outbox.arena)
      if (outlet.fits(outbox)) break
    }
    outbox.add(target, whole.time)
  }
}
