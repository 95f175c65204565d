import { MAX_RECORD_BYTES } from '../../common/limits.js'
import type { Plan } from '../../config/plan/plan.js'
import { lenientJson } from '../../formats/json/stringify.js'
import { readExactHeaders, writeHeaders, writeSized } from '../../formats/record-batch/headers.js'
import { type Destinations, type Failure, SOURCE_STEP } from '../../model/piece.js'
import type { RawRecord } from '../../model/raw-record.js'
import { attemptsOf, keyOf, payloadOf } from '../../model/raw-record.js'
import type { FailedContent } from '../../model/stored/content.js'
import { failedContentOf } from '../../model/stored/content.js'
import type { Row } from '../../steps/contract/row.js'
import { headersOf, isInputHeader } from '../dead-letters/as-headers.js'
import { toLine } from '../dead-letters/as-json.js'
import { type DeadLetter, LETTER_VERSIONS, withoutPayload } from '../dead-letters/dead-letter.js'
import type { Job } from '../engine/job.js'
import { continueTrace } from '../engine/record-spans.js'
import type { FileTarget, OutputBuffer } from './output-buffer.js'
import { TopicWriter } from './topic-writer.js'

const MAX_REASON_LENGTH = 4000
const MAX_STACK_LENGTH = 8000

const cut = (text: string, length: number): string =>
  text.length > length ? `${text.slice(0, length).toWellFormed()}…` : text

/** Ever smaller forms of a dead letter, after the forms that a broker has refused. The last form fits any topic that a run accepts at its start. */
function* shorter(whole: DeadLetter, omitted: DeadLetter, refusals: number): Generator<DeadLetter> {
  const source = 'file' in whole.source ? { file: whole.source.file.slice(-100) } : whole.source
  for (const letter of [whole, omitted, { ...omitted, key: null, headers: [], source }].slice(refusals)) {
    yield letter
    yield { ...letter, stack: letter.stack && cut(letter.stack, 500), reason: cut(letter.reason, 500) }
    yield { ...letter, stack: undefined, reason: cut(letter.reason, 200) }
    yield { ...letter, stack: undefined, reason: cut(letter.reason, 20) }
  }
}

export class DeadLetterWriter {
  refused: Job['refusedLetters']
  private readonly file: FileTarget
  private topicWriter: TopicWriter | undefined

  constructor(
    private readonly plan: Plan,
    private readonly buffer: OutputBuffer,
  ) {
    this.file = { directory: plan.settings.deadLetter.directory ?? '', extension: 'jsonl' }
  }

  aim(destinations: Destinations): void {
    const { topic } = this.plan.settings.deadLetter
    this.topicWriter = topic === undefined ? undefined : new TopicWriter(topic, 'none', destinations)
  }

  /** `subject` says what the record is, and goes before the reason if the payload must be left out. */
  write(
    raw: RawRecord,
    failure: Failure,
    defaultPartition: number,
    task: FailedContent['task'],
    subject?: string,
  ): void {
    const letter = this.letterOf(raw, failure)
    const { content } = raw
    continueTrace(letter.headers, raw.span)
    if (content.kind !== 'source') {
      const isWhole = 'envelope' in content && !content.envelope.isIncomplete
      letter.version = content.kind === 'set-aside' ? LETTER_VERSIONS.setAside : LETTER_VERSIONS.staged
      letter.content = failedContentOf({
        task,
        content: 'envelope' in content || content.kind === 'totals' ? content : { kind: 'foreign' },
      })
      letter.replayable = isWhole && !letter.omitted
    } else if (task[0] !== SOURCE_STEP) Object.assign(letter, { version: LETTER_VERSIONS.staged, sourceName: task[0] })
    this.send(letter, defaultPartition, raw, subject)
  }

  /** A rejected aggregate has no input of its own, so it names its batch, and cannot be replayed. */
  writeAggregate({ record }: Row, batch: RawRecord[], failure: Failure, defaultPartition: number): void {
    const key = record.key === null || Buffer.isBuffer(record.key) ? record.key : Buffer.from(lenientJson(record.key))
    const own = { key, value: Buffer.from(lenientJson(record.value)), headers: [], omitted: false }
    this.send(
      { ...this.letterOf(batch[0], failure), ...own, lastPlace: batch[batch.length - 1].place, replayable: false },
      defaultPartition,
      batch[0],
    )
  }

  /** Writes a stored dead letter again, as it is. */
  keep(raw: RawRecord, defaultPartition: number): void {
    const { arena } = this.buffer
    if (!this.topicWriter) {
      arena.copy(raw.bytes, raw.valueStart, raw.valueEnd)
      arena.byte(0x0a)
      this.buffer.add(this.file, 0)
      return
    }
    writeSized(keyOf(raw), arena)
    writeSized(payloadOf(raw), arena)
    arena.copy(raw.bytes, raw.headersStart, raw.headersEnd)
    const now = Date.now()
    this.buffer.add(
      this.topicWriter.target(defaultPartition),
      now - raw.timestamp < this.topicWriter.limits.maxPastMs ? raw.timestamp : now,
    )
  }

  private letterOf(raw: RawRecord, { code, step, reason, stack }: Failure): DeadLetter {
    const omitted = (raw.broken !== undefined && raw.valueStart < 0) || raw.valueEnd - raw.valueStart > MAX_RECORD_BYTES
    return {
      version: LETTER_VERSIONS.plain,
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
      attempts: (attemptsOf(raw) ?? 0) + 1,
      omitted,
      replayable: true,
    }
  }

  private send(whole: DeadLetter, defaultPartition: number, { offset }: RawRecord, subject?: string): void {
    const { buffer, topicWriter } = this
    const omit = (): DeadLetter => withoutPayload(subject ? { ...whole, reason: `${subject}: ${whole.reason}` } : whole)
    if (!topicWriter) {
      // Escapes and base64 can make a line several times its payload, and a line must be readable again.
      const line = (whole.value?.length ?? 0) > MAX_RECORD_BYTES / 2 ? undefined : toLine(whole)
      buffer.arena.text(`${line && Buffer.byteLength(line) <= MAX_RECORD_BYTES ? line : toLine(omit())}\n`)
      buffer.add(this.file, 0)
      return
    }
    const target = topicWriter.target(defaultPartition)
    for (const letter of shorter(whole, omit(), this.refused?.get(offset) ?? 0)) {
      if ((letter.value?.length ?? 0) > target.maxBytes) continue
      buffer.rollBack()
      writeSized(letter.key, buffer.arena)
      writeSized(letter.value, buffer.arena)
      writeHeaders(headersOf(letter), buffer.arena)
      if (topicWriter.fits(buffer)) break
    }
    buffer.add(target, whole.time)
  }
}
