import { Outage } from '../../common/errors.js'
import { hasByteKeys } from '../../config/plan/plan.js'
import { lenientJson } from '../../formats/json/stringify.js'
import type { RawRecord } from '../../model/chunk.js'
import { type Failure, type PreviewEvent, SOURCE_STEP } from '../../model/piece.js'
import type { Stamp } from '../../model/time.js'
import { type InputRecord, type Row, StepFailure } from '../../steps/contract/row.js'
import { withBytes } from '../repartition/carried.js'
import type { Draft } from '../time/timekeeper.js'
import type { AttemptDependencies } from './attempt.js'
import { Cuts } from './bisect.js'
import { reactTo, weightOf } from './failures.js'
import { continueTrace } from './record-spans.js'

/** What one reading of a batch gives. */
export interface Batch {
  rows: Row[]
  /** Those that go around the steps. */
  tombstones: Row[]
  skipped: number
  /** The index of the step at which the rows enter, and whether they are that step's own results. */
  entry: number
  areResults: boolean
}

/** A replayed dead letter that belongs to a later stage is only sent back there. */
export const isForwarded = ({ replay, carried }: RawRecord, stages: AttemptDependencies['plan']['stages']): boolean =>
  typeof replay === 'object' && stages.some(stage => stage.repartition && stage.name === carried?.task?.[0])

/** Makes the rows of one batch, as often as its attempt needs them. */
export class BatchReader {
  /** By index. A record that a step has failed has still been read, and has moved its partition's watermark. */
  readonly stamps: (Stamp | undefined)[] = []

  constructor(
    private readonly dependencies: AttemptDependencies,
    private readonly raws: RawRecord[],
    private readonly failures: Map<number, Failure>,
    private readonly warn: (message: string) => void,
  ) {}

  read(draft: Draft | undefined, preview: PreviewEvent[] | undefined): Batch {
    const { plan, stage, tombstoneRefusal: refusal, tombstones, enter, now: clock } = this.dependencies
    const policy = stage.repartition ? undefined : tombstones.policy
    const { raws, failures } = this
    const { range } = plan
    const batch: Batch = { rows: [], tombstones: [], skipped: 0, entry: 0, areResults: false }
    const now = clock()
    enter(SOURCE_STEP)
    for (let index = 0; index < raws.length; index++) {
      const raw = raws[index]
      if (raw.replay === 'kept' || (draft && !this.admits(raw, index, draft, now))) continue
      if (failures.size > 0 && failures.has(index)) continue
      const isTombstone =
        raw.valueStart < 0 && raw.broken === undefined && (!raw.carried || raw.carried.goesAround === true)
      const isOutside =
        range && !raw.replay && !raw.carried && (raw.timestamp < range.fromMs || raw.timestamp >= range.toMs)
      if (isOutside || (isTombstone && policy === 'drop')) batch.skipped++
      else if (isTombstone && refusal)
        failures.set(index, { code: 'rejected', step: SOURCE_STEP, reason: refusal, hint: refusal })
      else {
        const input: InputRecord = {
          raw,
          index,
          failure: undefined,
          spans: undefined,
          original: undefined,
          wasNull: false,
          keySchema: undefined,
        }
        const row = this.rowOf(input)
        if (row && raw.span) continueTrace(row.record.headers, raw.span)
        const goesAround = isTombstone && policy !== 'transform'
        if (row && preview) {
          row.previewed = lenientJson(row.record.value)
          if (!raw.carried && !raw.due) preview.push({ kind: 'input', offset: raw.offset, value: row.previewed })
        }
        if (row && (!draft || this.place(row, input, draft, goesAround, now)))
          (goesAround ? batch.tombstones : batch.rows).push(row)
      }
    }
    return draft ? { ...batch, ...this.entryOf(batch.rows) } : batch
  }

  /** Does what a record asks of its task's time and state, and says whether there is more to it than that. */
  private admits(raw: RawRecord, index: number, draft: Draft, now: number): boolean {
    const { timekeeper, plan } = this.dependencies
    const { due, carried } = raw
    if (due?.closesBeyond) timekeeper?.closedBeyond(draft, due.closesBeyond)
    if (due) return due.take() && (due.result ?? due.parked) !== undefined
    if (carried?.kind === 'report' || carried?.kind === 'broadcast') {
      timekeeper?.hear(draft, raw)
      return false
    }
    const stamp = this.stamps[index]
    if (stamp && !carried && this.failures.has(index)) timekeeper?.observe(draft, stamp.time, now)
    return !isForwarded(raw, plan.stages)
  }

  private rowOf(input: InputRecord): Row | undefined {
    const { decoder, enter } = this.dependencies
    const maker = input.raw.due?.result?.after
    try {
      if (maker) enter(maker)
      return decoder.rowOf(input, this.warn)
    } catch (error) {
      this.fail(new StepFailure(maker ?? SOURCE_STEP, maker ? 'transform_threw' : 'decode_failed', error, input))
      return undefined
    }
  }

  /** Gives a row its time. False if it goes no further for now. */
  private place(row: Row, input: InputRecord, draft: Draft, goesAround: boolean, now: number): boolean {
    const { plan, stage, eventTime, timekeeper, parking } = this.dependencies
    const { raw, index } = input
    const { carried, due } = raw
    let stamp = due?.parked ? due.parked.stamp : carried?.stamp
    try {
      if (eventTime && !carried && !due && !goesAround)
        stamp = timekeeper?.observe(draft, eventTime.of(row.record, now, this.warn), now)
    } catch (error) {
      this.fail(new StepFailure(SOURCE_STEP, 'bad_time', error, input))
      return false
    }
    this.stamps[index] = stamp
    if (plan.stages[0].time) row.stampWith(stamp)
    if (carried) input.taskWatermark = draft.time.watermark
    // What a window or a join takes in never reaches the step that retries.
    const mayWait =
      !due?.parked &&
      !carried?.timer &&
      !draft.time.isReplay &&
      (carried?.after || goesAround || !stage.steps[0]?.groups?.makesResults)
    if (!parking || !mayWait || parking.isEmpty()) return true
    return !parking.joinsQueue(withBytes(raw, hasByteKeys(plan)), stamp, draft.time.passed)
  }

  /** Throws Cuts unless all the rows enter at one place. */
  private entryOf(rows: Row[]): Pick<Batch, 'entry' | 'areResults'> {
    const carriedOf = (row: Row | undefined): RawRecord['carried'] => row?.input?.raw.carried
    const { after, timer } = carriedOf(rows[0]) ?? {}
    if (rows.some(row => carriedOf(row)?.after !== after || carriedOf(row)?.timer !== timer))
      throw new Cuts(
        rows.flatMap(row => ((carriedOf(row)?.after ?? carriedOf(row)?.timer) ? (row.input?.index ?? []) : [])),
      )
    const name = after ?? timer
    const entry =
      name === undefined
        ? 0
        : this.dependencies.stage.steps.findIndex(step => step.name === name && (after || step.timers))
    if (entry < 0)
      throw new StepFailure(
        SOURCE_STEP,
        'decode_failed',
        `it came from the step "${name}", which this stage no longer has`,
        rows[0].input,
      )
    return { entry, areResults: after !== undefined }
  }

  private fail(thrown: StepFailure): void {
    const reaction = reactTo(thrown)
    const { countDecodeFailures } = this.dependencies.plan.settings.deadLetter
    if (reaction instanceof Outage || weightOf(reaction, countDecodeFailures) > 0) throw thrown
    this.failures.set(thrown.culprit?.index as number, reaction)
  }
}
