import { asBuffer, takeBuffer } from '../../common/bytes/buffer-pool.js'
import { Invalid } from '../../common/errors.js'
import { allSettled } from '../../common/time/waiting.js'
import { laterStagesOf, type Plan, sourceStagesOf, stepsOf } from '../../config/plan/plan.js'
import type { Stage } from '../../config/plan/stage.js'
import { isLastStage, readsSource, repartitionTopicOf } from '../../config/plan/stage.js'
import { stateDigestsOf } from '../../config/plan/state-digests.js'
import { Resumption } from '../../core/time/resume.js'
import { AT, writeInt64 } from '../../formats/record-batch/layout.js'
import type { InputPartition } from '../../model/chunk.js'
import { wrapFeed } from '../../model/feeds.js'
import type { Piece, TableWrite } from '../../model/piece.js'
import type { Feed, Position, Session, Sink, Source } from '../../model/ports.js'
import { NEVER, type TaskTime } from '../../model/time.js'
import type { Segment, StoredStages } from './stored-stages.js'
import type { TableLog } from './table-log.js'

const LEFT_OPEN =
  'Windows, joins and timers have been left open, so that the rows of such a file will not be late. Fix or remove it, and run again for their results.'
/** The sources wait while this many segments are unread. */
const MAX_SEGMENTS = 16

export const resumptionOf = (plan: Plan, { tasks }: StoredStages): Resumption =>
  new Resumption(
    plan,
    plan.stages.flatMap(stage => [tasks[stage.name]?.time ?? []].flat().map(time => ({ stage, time }))),
  )

const fileOf = ({ stage, from }: Segment): string => `${stage}-${from}`

export interface StageStorage {
  /** What the next commit will store. */
  stored: StoredStages
  changed(): void
  write(name: string, bytes: Buffer): Promise<void>
  read(name: string): Promise<Buffer>
  remove(name: string): Promise<void>
  keepOnly(names: string[]): Promise<void>
}

interface LocalStagesParts {
  plan: Plan
  /** One for each stage that reads a source; or, for a replay, one for the dead letters. */
  sources: Source[]
  storage: StageStorage
  tables?: TableLog
  isReplay: boolean
}

/**
 * Runs a plan's stages with no broker. Each stage has one task. This class stands in for the internal topics: as a sink it stores
 * the records that stages send, which commit with the checkpoint, and as a source it gives those records to the later stages.
 */
export class LocalStages implements Source, Sink {
  private unsent = new Map<Stage, Buffer[]>()
  private committed: Segment[] = []
  private feed: Feed | undefined

  constructor(private readonly parts: LocalStagesParts) {}

  async reset(): Promise<void> {
    this.unsent = new Map()
  }

  async write(pieces: Piece[]): Promise<void> {
    for (const { topic, bytes } of pieces.flatMap(piece => piece.batches)) {
      const stage = this.parts.plan.stages.find(each => repartitionTopicOf(each) === topic)
      if (stage && !this.unsent.has(stage)) this.unsent.set(stage, [])
      if (stage) this.unsent.get(stage)?.push(Buffer.from(asBuffer(bytes)))
    }
  }

  async commit(): Promise<void> {
    const { storage } = this.parts
    const { tasks, segments } = storage.stored
    for (const [{ name }, batches] of this.unsent) {
      const from = segments.findLast(each => each.stage === name)?.to ?? tasks[name]?.next ?? 0
      const segment = { stage: name, from, to: from }
      for (const batch of batches) {
        writeInt64(batch, segment.to, 0)
        segment.to += batch.readInt32BE(AT.count)
      }
      await storage.write(fileOf(segment), Buffer.concat(batches))
      segments.push(segment)
    }
    this.unsent.clear()
  }

  async flush(): Promise<void> {}

  async close(): Promise<void> {
    await Promise.all(this.parts.sources.map(source => source.close()))
  }

  /** Resolves once every pushed chunk has been through every stage, apart from segments that are held up. */
  async quiet(signal: AbortSignal): Promise<void> {
    const feed = this.feed as Feed
    while (!signal.aborted && !(feed.isSettled() && this.committed.every(segment => this.isHeldUp(segment))))
      await feed.changed()
    signal.throwIfAborted()
  }

  async open(feed: Feed, signal: AbortSignal): Promise<Session> {
    const { plan, sources, storage, tables, isReplay } = this.parts
    const { stored } = storage
    const resumption = resumptionOf(plan, stored)
    const run = resumption.nextRun(false)
    const timeOf = (stage: Stage, inputs: InputPartition[]): TaskTime | undefined => {
      if (!plan.hasTicks) return undefined
      if (isReplay && readsSource(stage)) return resumption.forReplay()
      const own = { stage, stored: stored.tasks[stage.name]?.time, inputs: inputs.map(input => input.id) }
      return resumption.timeOf({ ...own, tasks: 1, isAdded: false }, run, NEVER)
    }
    this.feed = feed
    this.committed = [...stored.segments]
    await Promise.all([tables?.restore(), storage.keepOnly(stored.segments.map(fileOf))])
    const owners = new Map<string, { stage: Stage; source?: number }>()
    for (const stage of laterStagesOf(plan)) {
      const input = { id: `the input of ${stage.name}`, partition: 0 }
      const { next = 0, failures = [], starts = 0 } = stored.tasks[stage.name] ?? {}
      owners.set(input.id, { stage })
      feed.open({
        stage: stage.index,
        partition: 0,
        positions: [{ input, next, failures, starts }],
        time: timeOf(stage, []),
      })
      feed.ready({ stage: stage.index, partition: 0 })
      this.pump(stage, input, next, feed, signal).catch(error => feed.end(error))
    }
    const reading = new Set(sources.keys())
    const sessions: Session[] = []
    for (const [index, source] of sources.entries()) {
      const stage = sourceStagesOf(plan)[index]
      let inputs: InputPartition[] = []
      const own = wrapFeed(feed, {
        open({ positions }) {
          inputs = positions.map(position => position.input)
          for (const { id } of inputs) owners.set(id, { stage, source: index })
          feed.open({ stage: stage.index, partition: 0, positions, time: timeOf(stage, inputs) })
        },
        ready: () => feed.ready({ stage: stage.index, partition: 0 }),
        wants: input => this.committed.length < MAX_SEGMENTS && feed.wants(input),
        end: reason => {
          if (reason instanceof Invalid && plan.hasTicks && !isReplay)
            feed.end(new Invalid([...reason.problems, { message: LEFT_OPEN }]))
          else if (reason !== 'finished') feed.end(reason)
          else if (plan.hasTicks && !isReplay) for (const input of inputs) feed.endsAt(input, 0)
          else if (reading.delete(index) && reading.size === 0)
            this.quiet(signal).then(
              () => feed.end('finished'),
              error => feed.end(error),
            )
        },
      })
      sessions.push(await source.open(own, signal))
    }
    const bySource = (
      positions: Position[],
      call: (session: Session, own: Position[]) => Promise<void>,
    ): Promise<void> =>
      allSettled(
        sessions.map((session, index) => {
          const own = positions.filter(({ input }) => owners.get(input.id)?.source === index)
          return own.length > 0 ? call(session, own) : undefined
        }),
      )
    const stageOf = ({ input }: Position): Stage => owners.get(input.id)?.stage as Stage
    return {
      addToCommit: async (positions: Position[], writes: TableWrite[]) => {
        for (const position of positions) this.store(stageOf(position), position)
        await allSettled([bySource(positions, (session, own) => session.addToCommit(own, [])), tables?.append(writes)])
      },
      committed: async positions => {
        const read = this.committed.filter(segment => !stored.segments.includes(segment))
        this.committed = [...stored.segments]
        await Promise.all([tables?.compact(), ...read.map(segment => storage.remove(fileOf(segment)))])
        await bySource(positions, (session, own) => session.committed(own))
        const hasEnded = ({ name }: Stage): boolean => (stored.tasks[name]?.time?.endedRun ?? 0) >= run
        if (!isReplay && plan.stages.filter(isLastStage).every(hasEnded)) feed.end('finished')
      },
    }
  }

  private store(stage: Stage, { next, failures, starts, time }: Position): void {
    const { plan, storage } = this.parts
    const { stored } = storage
    const { name } = stage
    const newest = [time, stored.tasks[name]?.time].reduce((a, b) => (a && (!b || a.version >= b.version) ? a : b))
    stored.digests = stateDigestsOf(plan)
    stored.tasks[name] = readsSource(stage) ? { time: newest } : { next, failures, starts, time: newest }
    stored.segments = stored.segments.filter(segment =>
      segment.stage === name ? segment.to > next : plan.stages.some(each => each.name === segment.stage),
    )
    storage.changed()
  }

  /** A segment is held up if its stage has reached `maxParked`. The stage then takes no input until the clock brings a retry. */
  private isHeldUp({ stage }: Segment): boolean {
    const { time } = this.parts.storage.stored.tasks[stage] ?? {}
    return stepsOf(this.parts.plan).some(({ name, retry }) => retry && (time?.parked[name] ?? 0) >= retry.maxParked)
  }

  private async pump(
    stage: Stage,
    input: InputPartition,
    start: number,
    feed: Feed,
    signal: AbortSignal,
  ): Promise<void> {
    for (let next = start; !signal.aborted; ) {
      const segment = this.committed.find(each => each.stage === stage.name && each.to > next)
      if (!segment || !feed.wants(input)) {
        await feed.changed()
        continue
      }
      const contents = await this.parts.storage.read(fileOf(segment))
      const bytes = takeBuffer(contents.length)
      contents.copy(bytes)
      feed.push({
        input,
        bytes,
        framing: { kind: 'topic', topic: repartitionTopicOf(stage) as string, partition: 0 },
        from: next,
        to: segment.to,
        behind: false,
      })
      next = segment.to
    }
  }
}
