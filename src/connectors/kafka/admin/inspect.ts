/** What can be found wrong with a cluster before anything is read. */

import { Invalid, type Problem } from '../../../common/errors.js'
import { sleep } from '../../../common/time/waiting.js'
import type { Plan, TopicUse } from '../../../config/plan/plan.js'
import { inputTopicsOf } from '../../../config/plan/plan.js'
import type { Stage } from '../../../config/plan/stage.js'
import { mayGrow } from '../../../config/plan/stage.js'
import { waysTo } from '../../../config/plan/ways.js'
import type { Reporter } from '../../../model/ports.js'
import type { StepPlan } from '../../../steps/contract/kind.js'
import type { Cluster } from '../client/cluster.js'
import { peekOffsets } from '../group/offsets.js'
import { StateCheck } from '../state/state-check.js'
import { TopicIdCheck, topicsOfStage } from '../state/topic-id-check.js'
import { NEEDED_SETTINGS } from './internal-topics.js'
import { mayJoin, mayRead, mayTransact } from './probes.js'
import { countPartitions, isCompacted, settingsOf, type TopicSettings } from './topics.js'

/** The headers of a dead letter with no payload must fit. */
const LEAST_DEAD_LETTER_BYTES = 1024
const DEFAULT_OFFSET_LIFE_MS = 7 * 24 * 3_600_000

/**
 * Why the cluster is inspected. An `occasional` (bounded) pipeline is warned that its offsets may expire between runs. A `reset`
 * skips the checks of the group's offsets and state, since it repairs them. Before `creation`, a missing topic is no fault.
 */
export type Purpose = 'steady' | 'occasional' | 'reset' | 'creation'

function faultsOf(
  { role, topic, stage }: TopicUse,
  settings: TopicSettings,
  count: number,
  sourceCount: number | undefined,
): string[] {
  const name = `the topic "${topic}"`
  const faults: (string | false)[] = []
  if (role === 'dead letters') {
    faults.push(
      isCompacted(settings) && `${name} is compacted, which would lose dead letters. Set its cleanup.policy to delete.`,
    )
    faults.push(
      Number(settings.get('max.message.bytes')) < LEAST_DEAD_LETTER_BYTES &&
        `${name} needs a max.message.bytes of at least ${LEAST_DEAD_LETTER_BYTES}`,
    )
  }
  if (role === 'repartition') {
    const wrong = Object.entries(NEEDED_SETTINGS.repartition).filter(
      ([key, value]) => settings.get(key) !== String(value),
    )
    faults.push(
      wrong.length > 0 &&
        `${name} could lose unread records. Set its ${wrong.map(each => each.join(' to ')).join(', and ')}.`,
    )
  }
  if (role === 'changelog') {
    faults.push(
      settings.get('cleanup.policy') !== 'compact' &&
        `${name} must have the cleanup.policy compact, and no other, or the table would lose keys`,
    )
    faults.push(
      sourceCount !== undefined &&
        count !== sourceCount &&
        `${name} has ${count} partitions, but must have ${sourceCount}, as ${stage ? 'its stage’s internal topic' : 'the source'} has`,
    )
  }
  return faults.filter(fault => fault !== false)
}

function compactionWarning({ name, groups }: StepPlan, topic: string): string {
  const fate =
    groups?.by === undefined
      ? 'have no key, which such a topic refuses, so each will be a dead letter'
      : 'are keyed by their group alone, so compaction will keep only the latest for each key'
  return `the topic "${topic}" is compacted, but the results of the step "${name}" ${fate}. To keep them all, give each result a key of its own in a later step, or write to a topic that is not compacted.`
}

export class Inspection {
  private readonly problems: Problem[] = []
  private readonly counts = new Map<string, number>()
  private readonly settings = new Map<string, TopicSettings>()
  private readonly uses: TopicUse[]
  private denied = false

  constructor(
    private readonly cluster: Cluster,
    private readonly plan: Plan,
    private readonly reporter: Reporter,
    private readonly signal: AbortSignal,
  ) {
    this.uses = plan.topicUses
  }

  /** Throws Invalid with every problem that it finds. `groupId` is the consumer group that reads the source. */
  async run(groupId: string, transactionalId: string, purpose: Purpose): Promise<void> {
    await this.findTopics(purpose === 'creation')
    const sources = this.uses.filter(use => use.role === 'source' && this.counts.has(use.topic))
    for (const stage of this.plan.stages) {
      const own = sources.filter(use => use.stage === stage.index)
      if (stage.tables.length > 0 && new Set(own.map(use => this.counts.get(use.topic))).size > 1)
        this.problems.push({
          where: own[0].where,
          message: 'with tables, all source topics must have the same number of partitions',
        })
    }
    for (const use of this.uses) {
      const count = this.counts.get(use.topic)
      if (count === undefined) continue
      await this.attempt(use.where, async () => {
        // A source's settings serve only for warnings, so the right to see them is not needed.
        const found = await settingsOf(this.cluster, [use.topic]).catch(error =>
          use.role === 'source' && error instanceof Invalid ? undefined : Promise.reject(error),
        )
        if (!found)
          this.reporter.warn(
            `without DescribeConfigs on the topic "${use.topic}", its retention and leader elections are not checked`,
          )
        const settings = found?.get(use.topic) ?? new Map()
        this.settings.set(use.topic, settings)
        for (const message of faultsOf(use, settings, count, this.neededCount(use, count)))
          this.problems.push({ where: use.where, message })
      })
    }
    await this.checkRights(groupId, transactionalId)
    if (sources.length > 0 && !this.denied && purpose !== 'reset')
      await this.attempt(undefined, () => this.checkGroup(groupId))
    if (this.problems.length > 0) throw new Invalid(this.problems)
    if (purpose !== 'creation') this.warn(sources, purpose === 'occasional')
  }

  private async findTopics(mayBeMissing: boolean): Promise<void> {
    const missing = new Map<TopicUse, string>()
    // A topic that was created a moment ago may not have reached this broker yet.
    for (let tries = 0; tries === 0 || (tries < 3 && missing.size > 0); tries++) {
      await sleep(tries * 150, this.signal)
      await this.cluster.refresh(this.uses.map(use => use.topic))
      missing.clear()
      for (const use of this.uses) {
        const count = countPartitions(this.cluster, use.topic)
        if (typeof count === 'number') this.counts.set(use.topic, count)
        else if (!use.isInternal && !mayBeMissing) missing.set(use, count)
      }
    }
    for (const [{ where }, message] of missing) this.problems.push({ where, message })
  }

  private async checkRights(groupId: string, transactionalId: string): Promise<void> {
    const { cluster } = this
    const before = this.problems.length
    await this.attempt(undefined, () => mayTransact(cluster, transactionalId))
    const transacts = this.problems.length === before
    if (this.plan.settings.source.topics) await this.attempt(undefined, () => mayJoin(cluster, groupId))
    for (const { role, topic, where } of this.uses.filter(use => this.counts.has(use.topic))) {
      if (role !== 'sink' && role !== 'dead letters') await this.attempt(where, () => mayRead(cluster, topic))
      if (role !== 'source' && transacts) await this.attempt(where, () => mayTransact(cluster, transactionalId, topic))
    }
    this.denied = this.problems.length > before
  }

  /**
   * The partition count that a changelog must have, which is the count of its stage's input. Undefined if that count is not
   * known, or if `run` would grow the changelog itself.
   */
  private neededCount({ stage: index = 0, isInternal }: TopicUse, count: number): number | undefined {
    const stage = this.plan.stages[index]
    const [needed, ...others] = new Set(inputTopicsOf(this.plan, stage).map(topic => this.counts.get(topic)))
    return others.length > 0 || (isInternal && mayGrow(stage) && count < Number(needed)) ? undefined : needed
  }

  /** A running replica may commit between our requests, so a fault counts only if it is found twice. */
  private async checkGroup(groupId: string): Promise<void> {
    const { cluster, plan, reporter, signal } = this
    const existing = (topics: string[]): string[] => topics.filter(topic => this.counts.has(topic))
    const findFault = async (stage: Stage): Promise<string | undefined> => {
      const all = topicsOfStage(plan, stage, groupId)
      const stageTopics = { ...all, sources: existing(all.sources), changelogs: existing(all.changelogs) }
      const partitions = stageTopics.sources.flatMap(topic => cluster.partitionsOf(topic))
      const { stored, pending } = await peekOffsets(cluster, groupId, partitions, signal)
      if (pending.length > 0) return undefined
      return new TopicIdCheck(cluster, stageTopics, reporter, signal).findFault(partitions, stored)
    }
    const state = new StateCheck(cluster, plan, groupId, reporter, signal)
    for (const find of [() => state.findFault(), ...plan.stages.map(stage => () => findFault(stage))]) {
      const fault = (await find()) && (await find())
      if (fault) throw new Invalid(fault)
    }
  }

  private warn(sources: TopicUse[], lasting: boolean): void {
    for (const [topic, settings] of this.settings) {
      if (settings.get('unclean.leader.election.enable') === 'true')
        this.reporter.warn(`the topic "${topic}" allows unclean leader elections, which can lose committed records`)
    }
    for (const { name, topic = '' } of this.plan.sinks) {
      if (!isCompacted(this.settings.get(topic) ?? new Map())) continue
      for (const { steps } of waysTo(this.plan, name)) {
        const keying = steps.findLast(
          ({ groups, module }) => groups?.makesResults || groups?.setsKey || module?.builtIn === 'set-key',
        )
        if (keying?.groups?.makesResults) this.reporter.warn(compactionWarning(keying, topic))
      }
    }
    if (lasting) for (const { topic } of sources) warnIfOutlived(topic, this.settings.get(topic), this.reporter)
  }

  private async attempt(where: string | undefined, check: () => Promise<void>): Promise<void> {
    try {
      await check()
    } catch (error) {
      if (!(error instanceof Invalid)) throw error
      this.problems.push(...error.problems.map(problem => ({ where, ...problem })))
    }
  }
}

export function warnIfOutlived(topic: string, settings: TopicSettings | undefined, reporter: Reporter): void {
  const retentionMs = Number(settings?.get('retention.ms'))
  if (
    !settings ||
    !(retentionMs < 0 || retentionMs > DEFAULT_OFFSET_LIFE_MS || settings.get('cleanup.policy') === 'compact')
  )
    return
  reporter.warn(
    `the topic "${topic}" keeps records longer than brokers keep an idle group’s offsets (offsets.retention.minutes, 7 days by default). A run after that would read them again.`,
  )
}
