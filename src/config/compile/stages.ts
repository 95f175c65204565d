/** Cuts the graph into stages, and gives each table and each step's state its place. */

import { MAX_TOPIC_LENGTH } from '../../common/limits.js'
import type { KeyPath, SettingsSource } from '../../common/settings/source.js'
import { millisecondsOf } from '../../common/time/duration.js'
import type { Graph, SourceNode, StepNode } from '../plan/graph.js'
import { stepNodesOf } from '../plan/graph.js'
import type { TopicUse } from '../plan/plan.js'
import { internalTopicOf, liveGroupOf, stateTableOf, timesTableOf } from '../plan/plan.js'
import type { RepartitionHead, Stage, TimePlan } from '../plan/stage.js'
import type { Settings, SourceSettings } from '../schema.js'
import { DEFAULT_TIME } from '../schema.js'
import { stageOfTable } from './table-place.js'

export class Staging {
  readonly stages: Stage[] = []
  readonly topicUses: TopicUse[] = []
  readonly hasTicks: boolean
  private readonly hasTime: boolean
  /** By node: the stages that the node runs in. Only a step that follows a merge has several. */
  private readonly homes: Stage[][] = []

  constructor(
    private readonly file: SettingsSource,
    private readonly settings: Settings,
    private readonly graph: Graph,
  ) {
    const steps = stepNodesOf(graph).map(node => node.step)
    this.hasTime =
      [settings.source, ...Object.values(settings.sources)].some(source => source.time) ||
      steps.some(step => step.needsTime)
    this.hasTicks =
      this.hasTime || steps.some(step => step.stateSettings) || Object.values(settings.tables).some(table => table?.ttl)
    for (const node of graph.nodes)
      this.homes.push(node.kind === 'source' ? [this.addSource(node)] : this.addStep(node))
    for (const edge of graph.toSinks) for (const stage of this.homes[edge.from]) stage.toSinks.push(edge)
    for (const name of Object.keys(settings.tables)) this.addTable(name)
    const { spread } = settings.batch
    const isSequential = this.hasTicks || this.stages.some(stage => stage.tables.length > 0)
    if (spread && isSequential)
      file.report(['batch', 'spread'], 'cannot be on with tables or event time, whose batches must run in order')
    for (const stage of this.stages) stage.spread = !isSequential && (spread ?? settings.source.directory !== undefined)
  }

  private add(name: string, head: Stage['head']): Stage {
    const stage = {
      index: this.stages.length,
      name,
      head,
      body: [],
      inputs: [],
      outputs: [],
      toSinks: [],
      tables: [],
      spread: false,
    }
    this.stages.push(stage)
    return stage
  }

  private addSource({ id, name }: SourceNode): Stage {
    const { file, settings } = this
    const [at, source] = id === 0 ? [['source'], settings.source] : [['sources', name], settings.sources[name]]
    const stage = this.add(name, {
      kind: 'source',
      node: id,
      time: this.hasTime ? this.timeOf(at, source) : undefined,
      patternWhere: file.where([...at, 'topicPattern']),
      directoryWhere: file.where([...at, 'directory']),
    })
    for (const [index, topic] of source.topics?.entries() ?? [])
      this.topicUses.push({ role: 'source', topic, where: file.where([...at, 'topics', index]), stage: stage.index })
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

  private addStep(node: StepNode): Stage[] {
    const { step, inputs } = node
    const { name, where, groups } = step
    const homes = groups
      ? [this.addGrouping(node, { ...step, groups })]
      : [...new Set(inputs.flatMap(edge => this.homes[edge.from]))]
    if (!groups) for (const stage of homes) stage.body.push(node)
    if (step.stateSettings)
      homes[0].tables.push({
        name: stateTableOf(name),
        step: name,
        topic: this.internal(name, 'changelog', homes[0].index, where),
      })
    return homes
  }

  private addGrouping({ id, inputs }: StepNode, step: RepartitionHead['step']): Stage {
    const { name, where } = step
    if (Object.hasOwn(this.settings.sources, name))
      this.file.problems.push({ where, message: `"${name}" is the name of a source. Give the step another.` })
    // No topic can have a name in brackets, so the records on their way between stages are never taken for a sink's.
    const topic = this.internal(name, 'repartition', this.stages.length, where) ?? `(${name})`
    const stage = this.add(name, { kind: 'repartition', node: id, step, topic })
    for (const edge of inputs) {
      for (const sender of this.homes[edge.from]) {
        const crossing = { ...edge, sender: sender.index, receiver: stage.index }
        sender.outputs.push(crossing)
        stage.inputs.push(crossing)
      }
    }
    return stage
  }

  private addTable(name: string): void {
    const { file, settings } = this
    const at = ['tables', name]
    const { topic: own, ttl, step } = settings.tables[name] ?? {}
    const { index, tables } =
      stageOfTable(file, this.graph, { name, step }, node => this.homes[node.id][0]) ?? this.stages[0]
    if (own && settings.source.topics)
      this.topicUses.push({ role: 'changelog', topic: own, where: file.where([...at, 'topic']), stage: index })
    const topic = settings.source.topics && (own ?? this.internal(name, 'changelog', index, file.where(at)))
    tables.push({ name, topic, ttlMs: ttl === undefined ? undefined : millisecondsOf(ttl) })
    if (ttl) tables.push({ name: timesTableOf(name), timesOf: name })
  }

  /** Undefined from directories. */
  private internal(name: string, role: 'changelog' | 'repartition', stage: number, where: string): string | undefined {
    const { settings } = this
    if (!settings.source.topics) return undefined
    const topic = internalTopicOf(liveGroupOf({ settings }), name, role)
    const fault =
      topic.length > MAX_TOPIC_LENGTH
        ? 'is longer than Kafka allows. Shorten its name or the group’s.'
        : this.topicUses.some(use => use.topic === topic) && 'is already in use. Give it another name.'
    if (fault) this.file.problems.push({ where, message: `its internal topic, "${topic}", ${fault}` })
    this.topicUses.push({ role, topic, where, stage, isInternal: true })
    return topic
  }
}
