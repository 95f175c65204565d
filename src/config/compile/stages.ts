/** Cuts the steps into stages, and gives each table and each step's state its place. */

import { MAX_TOPIC_LENGTH } from '../../common/limits.js'
import type { KeyPath, SettingsSource } from '../../common/settings/source.js'
import { suggest } from '../../common/text/suggest.js'
import { millisecondsOf } from '../../common/time/duration.js'
import { SOURCE_STEP } from '../../model/piece.js'
import { allSteps, type StepPlan } from '../../steps/contract/kind.js'
import {
  liveGroupOf,
  type Plan,
  type Stage,
  stateTableOf,
  type TimePlan,
  type TopicUse,
  timesTableOf,
} from '../plan/plan.js'
import { DEFAULT_TIME, type Settings, type SourceSettings } from '../schema.js'

export const internalTopicOf = (group: string, name: string, role: 'changelog' | 'repartition'): string =>
  `${group}.${name}.${role}`

export class Staging {
  readonly stages: Stage[] = []
  readonly topicUses: TopicUse[] = []
  private readonly hasTime: boolean

  constructor(
    private readonly file: SettingsSource,
    private readonly settings: Settings,
    private readonly steps: StepPlan[],
  ) {
    this.hasTime = settings.source.time !== undefined || steps.some(step => step.needsTime)
    let stage = this.addSource(SOURCE_STEP, ['source'], settings.source)
    for (const step of steps) {
      if (step.groups) stage = this.addGrouping(step, stage)
      stage.steps.push(step)
      if (step.stateShape) {
        const topic = this.internal(step.name, 'changelog', stage, step.where)
        stage.tables.push({ name: stateTableOf(step.name), step: step.name, topic })
      }
    }
    for (const name of Object.keys(settings.tables)) this.addTable(name)
    for (const name of Object.keys(settings.sources))
      if (!steps.some(step => step.groups?.with === name))
        file.report(['sources', name], 'no join reads it. Name it in a join’s "with".')
    const { spread } = settings.batch
    const isSequential = this.hasTicks || this.stages[0].tables.length > 0
    if (spread && isSequential)
      file.report(['batch', 'spread'], 'cannot be on with tables or event time, whose batches must run in order')
    this.stages[0].spread = !isSequential && (spread ?? settings.source.directory !== undefined)
  }

  get hasTicks(): Plan['hasTicks'] {
    return (
      this.hasTime ||
      this.steps.some(step => step.stateShape) ||
      Object.values(this.settings.tables).some(table => table?.ttl)
    )
  }

  private add(name: string, more: Partial<Stage>): Stage {
    const stage = { index: this.stages.length, name, steps: [], tables: [], spread: false, ...more }
    this.stages.push(stage)
    return stage
  }

  private addSource(name: string, at: KeyPath, source: SourceSettings): Stage {
    const stage = this.add(name, {
      time: this.hasTime ? this.timeOf(at, source) : undefined,
      patternWhere: this.file.where([...at, 'topicPattern']),
      directoryWhere: this.file.where([...at, 'directory']),
    })
    for (const [index, topic] of source.topics?.entries() ?? [])
      this.topicUses.push({
        role: 'source',
        topic,
        where: this.file.where([...at, 'topics', index]),
        stage: stage.index,
      })
    return stage
  }

  private timeOf(at: KeyPath, { time = DEFAULT_TIME, directory }: SourceSettings): TimePlan {
    const { atEnd, whenIdle } = this.settings.source.time ?? DEFAULT_TIME
    const key = [...at, 'time'].join('.')
    if (directory && !time.field && !this.file.has([...at, 'time', 'field']))
      this.file.report(
        time === DEFAULT_TIME ? at : [...at, 'time'],
        `files have no timestamps, so ${key}.field must name the field that holds each record’s time`,
      )
    const [graceMs, maxAheadMs, idleAfterMs] = [time.grace, time.maxAhead, time.idleAfter].map(millisecondsOf)
    return { ...time, atEnd, whenIdle, key, graceMs, maxAheadMs, idleAfterMs }
  }

  private addGrouping(step: StepPlan, before: Stage): Stage {
    const { file, settings, steps } = this
    const report = (message: string): void => void file.problems.push({ where: step.where, message })
    const { with: other, makesResults } = step.groups ?? {}
    const feeders = [before]
    if (other !== undefined && !Object.hasOwn(settings.sources, other))
      report(`there is no "${other}" under sources. ${suggest(other, Object.keys(settings.sources))}`)
    else if (other !== undefined && this.stages.some(each => each.name === other))
      report(`"${other}" is the name of a step, or of a source that another join reads`)
    else if (other !== undefined) feeders.push(this.addSource(other, ['sources', other], settings.sources[other]))
    if (this.stages.some(each => each.name === step.name))
      report(`"${step.name}" is the name of a source. Give the step another.`)
    const updating = makesResults && steps.slice(0, steps.indexOf(step)).find(each => each.groups?.emitsUpdates)
    if (updating)
      report(`would count each update of "${updating.name}" as a record of its own. Set that step’s emit to final.`)
    const stage = this.add(step.name, {})
    // No topic can have this name, so records on their way between stages are never taken for a sink's.
    stage.repartition = this.internal(step.name, 'repartition', stage, step.where) ?? `(${step.name})`
    for (const [side, feeder] of feeders.entries()) feeder.next = { stage: stage.index, name: stage.name, side }
    return stage
  }

  private addTable(name: string): void {
    const { file, settings } = this
    const at = ['tables', name]
    const { topic: own, ttl } = settings.tables[name] ?? {}
    const stage = this.stageOfTable(name)
    if (own && settings.source.topics)
      this.topicUses.push({ role: 'changelog', topic: own, where: file.where([...at, 'topic']), stage: stage.index })
    const topic = settings.source.topics && (own ?? this.internal(name, 'changelog', stage, file.where(at)))
    stage.tables.push({ name, topic, ttlMs: ttl === undefined ? undefined : millisecondsOf(ttl) })
    if (ttl) stage.tables.push({ name: timesTableOf(name), timesOf: name })
  }

  /** The one stage with code that could use the table; or else the one whose code names it. */
  private stageOfTable(name: string): Stage {
    const { file, stages } = this
    const at = ['tables', name]
    const { step: given } = this.settings.tables[name] ?? {}
    const having = (test: (step: StepPlan) => unknown): Stage[] =>
      stages.filter(stage => allSteps(stage.steps).some(test))
    if (given !== undefined) {
      const [stage] = having(step => step.name === given)
      if (!stage)
        file.report(
          [...at, 'step'],
          `no step named "${given}". ${suggest(
            given,
            allSteps(this.steps).map(step => step.name),
          )}`,
        )
      return stage ?? stages[0]
    }
    const coded = having(step => step.module && !step.module.builtIn)
    if (coded.length <= 1) return coded[0] ?? stages[0]
    const naming = (before: string): Stage[] => {
      const pattern = new RegExp(`${before}["'\`]${name.replaceAll('.', '\\.')}["'\`]`)
      return having(step => step.module && pattern.test(`${step.module.code}${(step as { params?: string }).params}`))
    }
    const [stage, ...more] = [naming('table\\(\\s*'), naming('')].find(found => found.length > 0) ?? coded
    if (more.length > 0)
      file.report(
        at,
        'a table belongs to one stage, but steps on both sides of a repartition may use this one. Give each side its own table, or name the step that uses it with "step".',
      )
    return stage
  }

  /** Undefined from directories. */
  private internal(name: string, role: 'changelog' | 'repartition', stage: Stage, where: string): string | undefined {
    const { settings } = this
    if (!settings.source.topics) return undefined
    const topic = internalTopicOf(liveGroupOf({ settings }), name, role)
    const fault =
      topic.length > MAX_TOPIC_LENGTH
        ? 'is longer than Kafka allows. Shorten its name or the group’s.'
        : this.topicUses.some(use => use.topic === topic) && 'is already in use. Give it another name.'
    if (fault) this.file.problems.push({ where, message: `its internal topic, "${topic}", ${fault}` })
    this.topicUses.push({ role, topic, where, stage: stage.index, isInternal: true })
    return topic
  }
}

export const isRepartitionOf = (groupId: string, topic: string): boolean =>
  topic.startsWith(`${groupId}.`) && topic.endsWith('.repartition')
