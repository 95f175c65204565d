import { Invalid } from '../../common/errors.js'
import { isTime, TIME_EXAMPLE } from '../schema.js'
import type { Plan } from './plan.js'
import { consumerGroupOf, liveGroupOf } from './plan.js'

export const LIVE_CHANGELOG =
  'a time range would write the changelogs of a live pipeline. To backfill, copy the pipeline file, give the copy its own name, consumer group and changelog topics, and set its source.end.'

export interface RangeFlags {
  from?: string
  to?: string
}

export function timeOfFlag(flag: string, text: string | undefined): number | undefined {
  if (text !== undefined && !isTime(text)) throw new Invalid(`${flag} must be ${TIME_EXAMPLE}`)
  return text === undefined ? undefined : Date.parse(text)
}

/** Makes a plan a backfill, if the flags or an ISO `source.end` ask for one. */
export function withRange(plan: Plan, flags: RangeFlags): Plan {
  const { source } = plan.settings
  const given = [timeOfFlag('--from', flags.from), timeOfFlag('--to', flags.to)].some(time => time !== undefined)
  const start = flags.from ?? (flags.to && source.start === 'latest' ? 'earliest' : source.start)
  const end = flags.to ?? source.end ?? 'latest'
  if (!given && !isTime(end)) return plan
  if (!source.topics) throw new Invalid('--from and --to apply only to topics')
  if (hasOwnChangelogs(plan) && source.end === undefined) throw new Invalid(LIVE_CHANGELOG)
  const range = {
    fromMs: isTime(start) ? Date.parse(start) : Number.NEGATIVE_INFINITY,
    toMs: isTime(end) ? Date.parse(end) : Number.POSITIVE_INFINITY,
  }
  if (range.fromMs >= range.toMs) throw new Invalid('the range must end after it starts')
  const sources = Object.fromEntries(
    Object.entries(plan.settings.sources).map(([name, other]) => [
      name,
      { ...other, start: isTime(start) ? start : other.start },
    ]),
  )
  return withInternalTopics({
    ...plan,
    range,
    settings: { ...plan.settings, sources, source: { ...source, start, end } },
  })
}

/** Whether the pipeline file names any changelog. An internal changelog belongs to its group, so a backfill has its own. */
export const hasOwnChangelogs = ({ topicUses }: Plan): boolean =>
  topicUses.some(use => use.role === 'changelog' && !use.isInternal)

function withInternalTopics(plan: Plan): Plan {
  const rename = <T extends string | undefined>(topic: T): T =>
    plan.topicUses.some(use => use.isInternal && use.topic === topic)
      ? ((consumerGroupOf(plan) + topic?.slice(liveGroupOf(plan).length)) as T)
      : topic
  return {
    ...plan,
    topicUses: plan.topicUses.map(use => ({ ...use, topic: rename(use.topic) })),
    stages: plan.stages.map(stage => ({
      ...stage,
      head: stage.head.kind === 'source' ? stage.head : { ...stage.head, topic: rename(stage.head.topic) },
      tables: stage.tables.map(table => ({ ...table, topic: rename(table.topic) })),
    })),
  }
}
