import type { Plan, SinkPlan, Stage, TopicUse } from './plan.js'
import { inputTopicsOf, liveGroupOf, sourceOf, sourceStagesOf } from './plan.js'

/** Which topics a pipeline's patterns stand for. */

export const wholeName = (pattern: string): RegExp => new RegExp(`^(?:${pattern})$`)

/** A backfill's internal topics too, and those of steps that the pipeline no longer has. */
const isInternal = (plan: Plan, topic: string): boolean =>
  topic.startsWith(`${liveGroupOf(plan)}.`) && /\.(changelog|repartition)$/.test(topic)

/** Whether a sink's `topicFrom` may name a topic. One that has another part in the pipeline is never a result's. */
export const mayReceive = (plan: Plan, pattern: RegExp, topic: string): boolean =>
  pattern.test(topic) &&
  /^(?!\.\.?$|__)[\w.-]{1,249}$/.test(topic) &&
  !isInternal(plan, topic) &&
  !plan.topicUses.some(use => use.topic === topic && use.role !== 'sink')

export const routingSinkOf = (plan: Plan, topic: string): SinkPlan | undefined =>
  plan.sinks.find(({ topicPattern }) => topicPattern && mayReceive(plan, wholeName(topicPattern), topic))

/** The topics of each source that has a pattern. One that two patterns match goes to the first. */
export function matchesIn(plan: Plan, existing: string[]): [Stage, string[]][] {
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

export const differsFrom = (plan: Plan, matches: [Stage, string[]][]): boolean =>
  matches.some(([stage, topics]) => String(topics) !== String(inputTopicsOf(plan, stage)))

/** Changes the plan in place, since every part of a run reads its topics from there. */
export function takeMatches(plan: Plan, matches: [Stage, string[]][]): void {
  for (const [stage, topics] of matches) {
    const own = inputTopicsOf(plan, stage)
    own.splice(0, own.length, ...topics)
    const where = stage.patternWhere as string
    plan.topicUses = [
      ...topics.map(topic => ({ role: 'source' as const, topic, where, stage: stage.index })),
      ...plan.topicUses.filter(use => use.role !== 'source' || use.stage !== stage.index),
    ]
  }
}
