import { Invalid } from '../../common/errors.js'
import { type Clock, systemClock } from '../../common/time/clock.js'
import { type Plan, sourceStagesOf } from '../../config/plan/plan.js'
import { readsSource } from '../../config/plan/stage.js'
import { LocalStages, type StageStorage } from '../../connectors/files/stages.js'
import { noStages } from '../../connectors/files/stored-stages.js'
import type { Chunk, InputPartition } from '../../model/chunk.js'
import type { Piece } from '../../model/piece.js'
import type { Feed, Session, Source } from '../../model/ports.js'
import { startOfTime, sumOf, type TaskTime } from '../../model/time.js'

/** The most times that the clock is moved on to retry parked records, which an outage would keep parked for ever. */
const MAX_WAITS = 500

/** Some records, whose `state` names their source's stage; or a move of the wall clock, or of the watermark. */
export type Move = Chunk | { waitMs: number } | { watermark: number }

export type MovableClock = Clock & { aheadMs: number }

export function movableClock(): MovableClock {
  const clock: MovableClock = { ...systemClock, aheadMs: 0, now: () => Date.now() + clock.aheadMs }
  return clock
}

/** Stage storage in memory. For a replay, `known` is the event time that the real pipeline has reached. */
function inMemory({ stages }: Plan, known: TaskTime | undefined): StageStorage {
  const time = known && { ...startOfTime(), watermark: known.watermark, closedAt: known.closedAt }
  const tasks = Object.fromEntries(stages.flatMap(stage => (readsSource(stage) ? [] : [[stage.name, { time }]])))
  const segments = new Map<string, Buffer>()
  return {
    stored: { ...noStages(), tasks },
    changed() {},
    write: async (name, bytes) => void segments.set(name, bytes),
    read: async name => segments.get(name) as Buffer,
    remove: async name => void segments.delete(name),
    async keepOnly() {},
  }
}

/** The source of a dry run. It makes each move once the move before has had all its effects. */
export class ScriptedSource implements Source {
  readonly stages: LocalStages
  private readonly feeds = new Map<number, Feed>()
  /** When parked records are to be tried again. */
  private wakings: number[] = []

  constructor(
    plan: Plan,
    private readonly moves: Move[],
    private readonly clock: MovableClock,
    private readonly isReplay: boolean,
    known?: TaskTime,
  ) {
    const sourceFor = ({ index, name }: Plan['stages'][number]): Source => ({
      open: async feed => {
        const own = moves.flatMap(move => ('input' in move && this.stageOf(move) === index ? move.input : []))
        const inputs: InputPartition[] =
          own.length > 0 ? [...new Map(own.map(input => [input.id, input])).values()] : [{ id: name, partition: 0 }]
        feed.open({ stage: index, partition: 0, positions: inputs.map(input => ({ input, next: 0, failures: [] })) })
        feed.ready({ stage: index, partition: 0 })
        this.feeds.set(index, feed)
        return { async addToCommit() {}, async committed() {} }
      },
      async close() {},
    })
    const sources = sourceStagesOf(plan)
      .slice(0, isReplay ? 1 : undefined)
      .map(sourceFor)
    this.stages = new LocalStages({ plan, sources, storage: inMemory(plan, known), isReplay })
  }

  async open(feed: Feed, signal: AbortSignal): Promise<Session> {
    const session = await this.stages.open(feed, signal)
    this.play(feed, signal).catch(error => feed.end(error))
    return session
  }

  async close(): Promise<void> {}

  notePiece({ time, wakeUp }: Piece): void {
    if (time && wakeUp?.at !== undefined && sumOf(time.parked) > 0) this.wakings.push(wakeUp.at)
  }

  private stageOf({ state }: Chunk): number {
    return this.isReplay ? 0 : (state?.stage ?? 0)
  }

  private async play(feed: Feed, signal: AbortSignal): Promise<void> {
    const { clock, stages } = this
    for (const move of this.moves) {
      // The loop hands a chunk's memory to the buffer pool, and the caller may want to run it again.
      if ('input' in move) feed.push({ ...move, bytes: Buffer.from(move.bytes), behind: false })
      else if ('waitMs' in move) await this.waitUntil(clock.now() + move.waitMs, signal)
      else feed.moveWatermark(move.watermark)
      await stages.quiet(signal)
    }
    for (const each of this.feeds.values()) each.end('finished')
    for (let waits = 0; waits < MAX_WAITS; ) {
      await feed.changed()
      await stages.quiet(signal)
      if (this.skipToWaking(Number.POSITIVE_INFINITY)) waits++
    }
    throw new Invalid(
      `some records are still parked after ${MAX_WAITS} tries, since their step keeps meeting an outage`,
    )
  }

  /** Moves the clock on to `end`. On the way, each parked record gets the retries that it would have had. */
  private async waitUntil(end: number, signal: AbortSignal): Promise<void> {
    for (let waits = 0; waits < MAX_WAITS && this.skipToWaking(end); waits++) await this.stages.quiet(signal)
    this.clock.aheadMs += Math.max(0, end - this.clock.now())
  }

  private skipToWaking(end: number): boolean {
    const now = this.clock.now()
    this.wakings = this.wakings.filter(at => at > now).sort((a, b) => a - b)
    if (!(this.wakings[0] <= end)) return false
    this.clock.aheadMs += this.wakings[0] - now
    // Calling `ready` for a task that is already running makes the tasks look at the clock at once.
    this.feeds.get(0)?.ready({ stage: 0, partition: 0 })
    return true
  }
}
