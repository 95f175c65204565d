import { existsSync } from 'node:fs'
import { mapValues } from '../../common/collections.js'
import type { Module } from '../../common/host/module.js'
import { shortPath } from '../../common/host/paths.js'
import type { KafkaSettings, RegistrySettings } from '../../common/settings/connections.js'
import type { KeyPath, SettingsSource } from '../../common/settings/source.js'
import { suggest } from '../../common/text/suggest.js'
import { avroSchemas } from '../../formats/avro/format.js'
import type { Report } from '../../formats/kind.js'
import {
  FORMATS,
  formatNamed,
  formatOfFile,
  languageOf,
  languageOfText,
  type Reading,
  usesRegistry,
  type Writing,
} from '../../formats/kinds.js'
import type { SchemaLanguage } from '../../formats/schema.js'
import { DEFAULT_SINK } from '../../model/piece.js'
import { allSteps, type StepPlan } from '../../steps/contract/kind.js'
import { compileExpression } from '../../steps/runtime/expression.js'
import { loadSettings } from '../load.js'
import { type Resources, sizeResources } from '../machine.js'
import type { Graph, SourceNode } from '../plan/graph.js'
import { follow, lastCodeOf } from '../plan/graph.js'
import type { DatasetPlan, Plan, SinkPlan, TopicUse } from '../plan/plan.js'
import { waysOf } from '../plan/ways.js'
import type { ReadingSettings, Settings, SinkSettings } from '../schema.js'
import { buildGraph } from './graph.js'
import { isModulePath, Modules, stopBundler } from './modules.js'
import { compileSchema } from './schemas.js'
import { Staging } from './stages.js'
import { compileSteps } from './steps.js'

const sinkPath = (name: string): KeyPath => (name === DEFAULT_SINK ? ['sink'] : ['sinks', name])

function frozen<Data>(data: Data): Data {
  if (typeof data !== 'object' || data === null || Object.isFrozen(data) || data instanceof Uint8Array) return data
  for (const part of Object.values(Object.freeze(data))) frozen(part)
  return data
}

/** The languages of the schemas that results may bring to the sinks. A window or a join does not pass on its input's schema. */
function schemaLanguagesOf(graph: Graph, readingOf: (source: SourceNode) => Reading): SchemaLanguage[] {
  const ofSource = ({ schema, format }: Reading): SchemaLanguage | undefined =>
    schema ? languageOfText(schema) : (formatNamed(format).schemas ?? formatNamed(format).givesSchemas)
  const ofStep = ({ outputSchema, findsSchemas }: StepPlan): SchemaLanguage | undefined => {
    if (outputSchema) return languageOfText(outputSchema)
    return findsSchemas ? avroSchemas : undefined
  }
  const ends = follow<(SchemaLanguage | undefined)[]>(graph, (node, inputs) => {
    if (node.kind === 'source') return [ofSource(readingOf(node))]
    return [
      ...new Set([...(node.step.groups?.makesResults ? [] : inputs.flat()), ...allSteps([node.step]).map(ofStep)]),
    ]
  })
  return ends.flat().filter(language => language !== undefined)
}

class Compiler {
  readonly settings: Settings
  readonly modules: Modules
  private readonly resources: Resources

  constructor(
    private readonly file: SettingsSource,
    Bundler: typeof Modules,
  ) {
    this.settings = loadSettings(file)
    this.resources = sizeResources(this.settings)
    this.modules = new Bundler(file, this.settings.dependencies)
  }

  async plan(): Promise<Plan> {
    const { file } = this
    const { steps: _steps, sources, ...rest } = this.settings
    const settings = { ...rest, sources: mapValues(sources, ({ steps: _own, ...source }) => source) }
    const { source } = settings
    const reading = await this.reading(['source'], source, source.topics !== undefined)
    const sinkSettings = Object.entries(settings.sinks)
    const graph = buildGraph(file, await compileSteps(file, this.modules, this.settings))
    const readings: Plan['readings'] = {}
    for (const [name, other] of Object.entries(settings.sources))
      readings[name] = await this.reading(['sources', name], other, other.topics !== undefined)
    const flows = schemaLanguagesOf(graph, ({ id, name }) => (id === 0 ? reading : readings[name]))
    const sinks: SinkPlan[] = []
    if (!file.has(['sink']) && (sinkSettings.length > 0 || lastCodeOf(graph).some(steps => steps.length === 0)))
      file.report(
        ['sink'],
        'this key is required, unless there are no "sinks" and the last step is code of your own that writes the results itself',
      )
    for (const [name, sink] of [[DEFAULT_SINK, settings.sink] as const, ...sinkSettings])
      if (sink) sinks.push(await this.writing(name, sink, reading, flows))
    this.checkKeyFormats(graph)
    const { stages, hasTicks, topicUses } = new Staging(file, this.settings, graph)
    await this.bundleTokenProvider(['kafka'], settings.kafka)
    const registry: RegistrySettings | undefined = settings.schemaRegistry
    if (registry?.tokenProvider)
      registry.tokenModule = await this.modules.named(['schemaRegistry', 'tokenProvider'], registry.tokenProvider)
    const datasets = await this.datasets()
    return {
      ...this.resources,
      file: file.path,
      settings,
      reading,
      readings,
      graph,
      stages,
      hasTicks,
      sinks,
      datasets,
      registry: this.registry(
        [reading, ...Object.values(readings), ...datasets.map(dataset => dataset.reading)],
        sinks,
      ),
      topicUses: this.topicUses(sinks, topicUses),
    }
  }

  private async bundleTokenProvider(at: KeyPath, kafka: KafkaSettings | undefined): Promise<void> {
    const name = kafka?.sasl?.tokenProvider
    if (name) kafka.tokenModule = await this.modules.named([...at, 'sasl', 'tokenProvider'], name)
  }

  private reporter(at: KeyPath): Report {
    return (message, key) => this.file.report(key ? [...at, key] : at, message)
  }

  private async format(at: KeyPath, format: string): Promise<Module | undefined> {
    if (isModulePath(format)) return this.modules.named([...at, 'format'], format)
    const names = FORMATS.map(kind => kind.name)
    if (!names.includes(format))
      this.file.report([...at, 'format'], `no format named "${format}". ${suggest(format, names)}`)
    return undefined
  }

  private async reading(at: KeyPath, settings: ReadingSettings, onTopic: boolean): Promise<Reading> {
    const { format } = settings
    const { file } = this
    const { keyFormat = 'bytes', framing } = settings
    const reading = {
      ...settings,
      onTopic,
      memoryMb: this.resources.memoryMb,
      schema: await compileSchema(
        file,
        [...at, 'schema'],
        settings.schema,
        formatNamed(format).givesSchemas ? 'avro' : format,
        settings.message,
      ),
      keySchema: await compileSchema(file, [...at, 'keySchema'], settings.keySchema, keyFormat, settings.keyMessage),
      module: await this.format(at, format),
    }
    this.checkPlace(at, format, onTopic)
    if (!settings.schema || reading.schema) formatNamed(format).checkReading?.(reading, this.reporter(at))
    if (onTopic && framing === 'none' && formatNamed(keyFormat).schemas && !settings.keySchema)
      file.report([...at, 'framing'], 'with no framing, keys need a "keySchema"')
    return reading
  }

  private checkPlace(at: KeyPath, format: string, onTopic: boolean): void {
    const { needsFiles, extensions } = formatNamed(format)
    if (onTopic ? needsFiles : extensions.length === 0)
      this.file.report(
        [...at, 'format'],
        `${format} is a format for ${onTopic ? 'files, not topics' : 'topics, not files'}`,
      )
  }

  /** `flows` has the languages of the schemas that results may bring with them. */
  private async writing(name: string, sink: SinkSettings, source: Reading, flows: SchemaLanguage[]): Promise<SinkPlan> {
    const { file } = this
    const at = sinkPath(name)
    const inherits =
      !sink.directory &&
      !formatNamed(source.format).needsFiles &&
      (formatNamed(source.format).isInherited?.(source, sink) ?? true)
    const { format = inherits ? source.format : 'json', keyFormat = this.settings.source.keyFormat } = sink
    const writing = {
      ...sink,
      name,
      format,
      keyFormat,
      topicOf: sink.topicFrom ? compileExpression(file, [...at, 'topicFrom'], sink.topicFrom) : undefined,
      partitions: Object.entries(sink.partitionBy ?? {}).map(([column, text]) => ({
        column,
        of: compileExpression(file, [...at, 'partitionBy', column], text),
        isField: new RegExp(String.raw`^\s*value\??\.${column}\s*$`).test(text),
      })),
      framing: sink.framing ?? (format === source.format ? source.framing : undefined),
      schema: await compileSchema(file, [...at, 'schema'], sink.schema, format, sink.message),
      keySchema: await compileSchema(file, [...at, 'keySchema'], sink.keySchema, keyFormat, sink.keyMessage),
      module: format === source.format ? source.module : await this.format(at, format),
    }
    const report = this.reporter(at)
    const { planWriting, schemas } = formatNamed(format)
    const hasSchema = flows.some(language => language === (schemas ?? language)) || file.has([...at, 'schema'])
    this.checkPlace(at, format, sink.directory === undefined)
    planWriting?.(writing, { source, hasSchema, report })
    if (sink.useLatest && (sink.schema || sink.directory || !usesRegistry(writing)))
      report('applies only to a topic whose schema comes from the registry, and not from "schema"', 'useLatest')
    if (sink.message && !sink.schema && !sink.useLatest)
      report('needs a "schema" to pick from, or "useLatest"', 'message')
    if (sink.subject && sink.subjectStrategy !== 'topic')
      report('give either "subject" or "subjectStrategy"', 'subject')
    const keySchemas = formatNamed(keyFormat).schemas
    if (!sink.directory && keySchemas && keyFormat !== this.settings.source.keyFormat && !sink.keySchema)
      report(`${keySchemas.name} keys need a keySchema`)
    return writing
  }

  /** A sink that names no `keyFormat` takes the main source's, which would change the keys of a source that has another. */
  private checkKeyFormats(graph: Graph): void {
    const { source: main, sources, sink: defaultSink, sinks } = this.settings
    const faults = new Map<string, string>()
    for (const { source, sink: name, steps } of waysOf({ graph })) {
      const [own, sink] = [
        source.id > 0 ? sources[source.name] : main,
        name === DEFAULT_SINK ? defaultSink : sinks[name],
      ]
      const keepsKeys = own.topics && !steps.some(({ groups }) => groups?.makesResults || groups?.setsKey)
      if (keepsKeys && sink && !sink.directory && !sink.keyFormat && own.keyFormat !== main.keyFormat)
        faults.set(
          name,
          `the main source reads keys as ${main.keyFormat}, and the source "${source.name}" as ${own.keyFormat}`,
        )
    }
    for (const [name, fault] of faults)
      this.file.report(
        sinkPath(name),
        `needs a keyFormat, since ${fault}. To keep every key as it is, read all keys as bytes.`,
      )
  }

  private async datasets(): Promise<DatasetPlan[]> {
    const plans: DatasetPlan[] = []
    for (const [name, dataset] of Object.entries(this.settings.datasets)) {
      const at = ['datasets', name]
      const { file, key = '', topic = '', keyFormat, kafka = this.settings.kafka } = dataset
      const format = dataset.format ?? (file ? formatOfFile(file) : 'json')
      await this.bundleTokenProvider([...at, 'kafka'], dataset.kafka)
      if (!format) this.file.report(at, 'needs a format, since the file’s extension does not give one')
      if (file && !existsSync(file)) this.file.report([...at, 'file'], `there is no file ${shortPath(file)}`)
      const reading = await this.reading(at, { ...dataset, format: format ?? 'json' }, !file)
      plans.push({ name, where: this.file.where(at), reading, ...(file ? { file, key } : { topic, kafka, keyFormat }) })
    }
    return plans
  }

  /** The registry's settings, if some format needs a registry. */
  private registry(readings: Reading[], sinks: Writing[]): Plan['registry'] {
    const { source, sources, datasets, schemaRegistry } = this.settings
    const user = [
      ...readings.filter(each => each.onTopic),
      ...[source, ...Object.values(sources)].flatMap(each =>
        each.topics ? [{ ...each, format: each.keyFormat }] : [],
      ),
      ...Object.values(datasets).flatMap(each => (each.topic ? [{ ...each, format: each.keyFormat }] : [])),
      ...sinks.flatMap(sink => (sink.directory ? [] : [sink, { ...sink, format: sink.keyFormat }])),
    ].find(usesRegistry)
    if (user && !this.file.has(['schemaRegistry']))
      this.file.report(['schemaRegistry'], `${languageOf(user.format).name} on a topic needs schemaRegistry.url`)
    return user && schemaRegistry
  }

  private topicUses(sinks: Writing[], ofStages: TopicUse[]): TopicUse[] {
    const { deadLetter } = this.settings
    const use = (role: TopicUse['role'], topic: string | undefined, at: KeyPath): TopicUse[] =>
      topic ? [{ role, topic, where: this.file.where(at) }] : []
    return [
      ...ofStages.filter(each => each.role === 'source'),
      ...sinks.flatMap(({ name, topic }) => use('sink', topic, [...sinkPath(name), 'topic'])),
      ...use('dead letters', deadLetter.topic, ['deadLetter', 'topic']),
      ...ofStages.filter(each => each.role !== 'source'),
    ]
  }
}

let compiling = 0

/** Checks and compiles a pipeline's settings. Problems that leave the rest usable stay in `file`, for the caller to throw. */
export async function compile(file: SettingsSource, Bundler = Modules): Promise<{ plan: Plan; modules: Modules }> {
  compiling++
  try {
    const compiler = new Compiler(file, Bundler)
    return { plan: frozen(structuredClone(await compiler.plan())), modules: compiler.modules }
  } finally {
    if (--compiling === 0) await stopBundler()
  }
}

export async function loadPlan(file: SettingsSource, Bundler = Modules): Promise<Plan> {
  const { plan } = await compile(file, Bundler)
  file.throwProblems()
  return plan
}
