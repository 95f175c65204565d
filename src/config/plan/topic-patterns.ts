import type { Plan, SinkPlan, TopicUse } from './plan.js'
import { inputTopicsOf, liveGroupOf, sourceOf, sourceStagesOf, withSources } from './plan.js'
import type { SourceHead, Stage } from './stage.js'

/** Which topics a pipeline's patterns stand for. */

export const wholeName = (pattern: string): RegExp => new RegExp(`^(?:${pattern})$`)

/** This also holds for a backfill's internal topics, and for the topics of steps that the pipeline no longer has. */
const isInternal = (plan: Plan, topic: string): boolean =>
  topic.startsWith(`${liveGroupOf(plan)}.`) && /\.(changelog|repartition)$/.test(topic)

/** Whether a sink's `topicFrom` may name a topic. A topic that has another part in the pipeline never takes results. */
export const mayReceive = (plan: Plan, pattern: RegExp, topic: string): boolean =>
  pattern.test(topic) &&
  /^(?!\.\.?$|__)[\w.-]{1,249}$/.test(topic) &&
  !isInternal(plan, topic) &&
  !plan.topicUses.some(use => use.topic === topic && use.role !== 'sink')

export const routingSinkOf = (plan: Plan, topic: string): SinkPlan | undefined =>
  plan.sinks.find(({ topicPattern }) => topicPattern && mayReceive(plan, wholeName(topicPattern), topic))

type Match = [stage: Stage & { head: SourceHead }, topics: string[]]

/** The topics of each source that has a pattern. A topic that two patterns match goes to the first. */
export function matchesIn(plan: Plan, existing: string[]): Match[] {
  const stages = sourceStagesOf(plan).filter(stage => sourceOf(plan, stage).topicPattern)
  const isMatched = (use: TopicUse): boolean => use.role === 'source' && stages.some(stage => stage.index === use.stage)
  const fixed = { ...plan, topicUses: plan.topicUses.filter(use => !isMatched(use)) }
  const taken = new Set(fixed.topicUses.map(use => use.topic))
  return stages.map(stage => {
    const pattern = wholeName(sourceOf(plan, stage).topicPattern as string)
    const topics = existing.filter(
      topic => pattern.test(topic) && !taken.has(topic) && !isInternal(plan, topic) && !routingSinkOf(fixed, topic),
    )
    for (const topic of topics) taken.add(topic)
    return [stage, topics]
  })
}

export const differsFrom = (plan: Plan, matches: Match[]): boolean =>
  matches.some(([stage, topics]) => String(topics) !== String(inputTopicsOf(plan, stage)))

/** A copy of a plan in which each source that has a pattern reads the topics that the pattern matches. */
export function withMatches(plan: Plan, matches: Match[]): Plan {
  const matched = matches.flatMap(([{ index, head }, topics]) =>
    topics.map(topic => ({ role: 'source' as const, topic, where: head.patternWhere, stage: index })),
  )
  const isReplaced = ({ role, stage }: TopicUse): boolean =>
    role === 'source' && matches.some(([{ index }]) => index === stage)
  return {
    ...withSources(plan, (source, stage) => ({
      ...source,
      topics: matches.find(([{ index }]) => index === stage.index)?.[1] ?? source.topics,
    })),
    topicUses: [...matched, ...plan.topicUses.filter(use => !isReplaced(use))],
  }
}
