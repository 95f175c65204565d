import { existsSync } from 'node:fs'
import { extname } from 'node:path'
import { loadSettings } from '../config/load.js'
import { sizeResources } from '../config/machine.js'
import { isCsv, NEEDS_COLUMNS } from '../config/rules.js'
import type { ReadingSettings, Settings, SinkSettings } from '../config/schema.js'
import { type KeyPath, shortPath, type YamlFile } from '../config/yaml-file.js'
import { FORMAT_NAMES, type Reading, type Writing } from '../formats/formats.js'
import type { Module } from '../model/module.js'
import { DEFAULT_SINK } from '../model/piece.js'
import { suggest } from '../text/suggest.js'
import { isModulePath, Modules, stopBundler } from './modules.js'
import { allSteps, type DatasetPlan, type Plan, type TopicUse } from './plan.js'
import { compileSchema } from './schemas.js'
import { compileSteps } from './steps.js'

const FORMAT_BY_EXTENSION: Record<string, string> = {
  '.csv': 'csv',
  '.tsv': 'tsv',
  '.avro': 'avro',
  '.txt': 'text',
  '.json': 'json',
  '.jsonl': 'json',
  '.ndjson': 'json',
}

export const formatOfFile = (path: string): string | undefined =>
  FORMAT_BY_EXTENSION[extname(path.replace(/\.gz$/i, '')).toLowerCase()]

const sinkPath = (name: string): KeyPath => (name === DEFAULT_SINK ? ['sink'] : ['sinks', name])

class Compiler {
  readonly settings: Settings
  readonly modules: Modules

  constructor(private readonly file: YamlFile) {
    this.settings = loadSettings(file)
    this.modules = new Modules(file, this.settings.dependencies)
  }

  async plan(): Promise<Plan> {
    const { file } = this
    const { steps, ...settings } = this.settings
    const { source, batch } = settings
    const reading = await this.reading(['source'], source, source.topics !== undefined)
    const sinks: Writing[] = []
    for (const [name, sink] of Object.entries({ [DEFAULT_SINK]: settings.sink, ...settings.sinks }))
      sinks.push(await this.writing(name, sink, reading))
    sinks.sort((a, b) => Number(b.name === DEFAULT_SINK) - Number(a.name === DEFAULT_SINK))
    const tables = Object.entries(settings.tables).map(([name, table]) => ({
      name,
      topic: source.topics && table?.topic,
    }))
    const plan: Plan = {
      ...sizeResources(this.settings),
      file: file.path,
      settings,
      reading,
      steps: await compileSteps(
        file,
        this.modules,
        steps,
        sinks.map(sink => sink.name),
      ),
      sinks,
      datasets: await this.datasets(),
      tables,
      spread: batch.spread ?? (source.directory !== undefined && tables.length === 0),
      topicUses: this.topicUses(sinks, tables),
      directoryWhere: file.where(['source', 'directory']),
    }
    return { ...plan, registry: this.checkAvro(plan) ? settings.schemaRegistry : undefined }
  }

  private async format(at: KeyPath, format: string): Promise<Module | undefined> {
    if (isModulePath(format)) return this.modules.named([...at, 'format'], format)
    if (!FORMAT_NAMES.includes(format))
      this.file.report([...at, 'format'], `no format named "${format}". ${suggest(format, FORMAT_NAMES)}`)
    return undefined
  }

  private async reading(at: KeyPath, settings: ReadingSettings, onTopic: boolean): Promise<Reading> {
    const { format, encoding, csv, jsonLayout } = settings
    const schema = await compileSchema(this.file, [...at, 'schema'], settings.schema)
    return { format, encoding, csv, jsonLayout, onTopic, schema, module: await this.format(at, format) }
  }

  private async writing(name: string, sink: SinkSettings, reading: Reading): Promise<Writing> {
    const at = sinkPath(name)
    const columns = sink.csv.columns ?? (reading.onTopic ? reading.csv.columns : undefined)
    // A CSV file's columns are not known in advance, and a topic has no header to give them in.
    const inherits = sink.topic !== undefined && !(isCsv(reading.format) && !columns)
    const format = sink.format ?? (inherits ? reading.format : 'json')
    const writing = {
      ...sink,
      name,
      format,
      keyFormat: sink.keyFormat ?? this.settings.source.keyFormat,
      schema: await compileSchema(this.file, [...at, 'schema'], sink.schema),
      keySchema: await compileSchema(this.file, [...at, 'keySchema'], sink.keySchema),
      module: format === reading.format ? reading.module : await this.format(at, format),
    }
    return sink.topic && isCsv(format) && !sink.schema ? { ...writing, csv: { ...sink.csv, columns } } : writing
  }

  private async datasets(): Promise<DatasetPlan[]> {
    const plans: DatasetPlan[] = []
    for (const [name, dataset] of Object.entries(this.settings.datasets)) {
      const at = ['datasets', name]
      const { file, key = '', topic = '', kafka = this.settings.kafka } = dataset
      const format = dataset.format ?? (file ? formatOfFile(file) : 'json')
      if (!format) this.file.report(at, 'needs a format, since the file’s extension does not give one')
      if (file && !existsSync(file)) this.file.report([...at, 'file'], `there is no file ${shortPath(file)}`)
      const reading = await this.reading(at, { ...dataset, format: format ?? 'json' }, !file)
      plans.push({ name, where: this.file.where(at), reading, ...(file ? { file, key } : { topic, kafka }) })
    }
    return plans
  }

  /** Reports what Avro and CSV output lack, and says whether a registry is needed. */
  private checkAvro({ reading, sinks, steps, datasets, settings }: Plan): boolean {
    const flows =
      reading.format === 'avro' || reading.schema !== undefined || allSteps(steps).some(step => step.outputSchema)
    for (const sink of sinks) {
      const at = sinkPath(sink.name)
      const lacksSchema = !flows && !this.file.has([...at, 'schema'])
      if (sink.format === 'avro' && lacksSchema)
        this.file.report(at, 'Avro output needs a schema. Set "schema" here, or "outputSchema" on a step.')
      if (sink.topic && isCsv(sink.format) && !sink.csv.columns && lacksSchema) this.file.report(at, NEEDS_COLUMNS)
      if (sink.topic && sink.keyFormat === 'avro' && settings.source.keyFormat !== 'avro' && !sink.keySchema)
        this.file.report(at, 'Avro keys need a keySchema')
    }
    const needed =
      [reading, ...datasets.map(dataset => dataset.reading)].some(each => each.onTopic && each.format === 'avro') ||
      (reading.onTopic && settings.source.keyFormat === 'avro') ||
      sinks.some(sink => sink.topic && [sink.format, sink.keyFormat].includes('avro'))
    if (needed && !this.file.has(['schemaRegistry']))
      this.file.report(['schemaRegistry'], 'Avro on a topic needs schemaRegistry.url')
    return needed
  }

  private topicUses(sinks: Writing[], tables: Plan['tables']): TopicUse[] {
    const { source, deadLetter } = this.settings
    const use = (role: TopicUse['role'], topic: string | undefined, at: KeyPath): TopicUse[] =>
      topic ? [{ role, topic, where: this.file.where(at) }] : []
    return [
      ...(source.topics ?? []).flatMap((topic, index) => use('source', topic, ['source', 'topics', index])),
      ...sinks.flatMap(({ name, topic }) => use('sink', topic, [...sinkPath(name), 'topic'])),
      ...use('dead letters', deadLetter.topic, ['deadLetter', 'topic']),
      ...tables.flatMap(({ name, topic }) => use('changelog', topic, ['tables', name, 'topic'])),
    ]
  }
}

let compiling = 0

/** Checks and compiles a pipeline file. Problems that leave the rest usable stay in the file, for the caller to throw. */
export async function compile(file: YamlFile): Promise<{ plan: Plan; modules: Modules }> {
  compiling++
  try {
    const compiler = new Compiler(file)
    return { plan: await compiler.plan(), modules: compiler.modules }
  } finally {
    if (--compiling === 0) await stopBundler()
  }
}

export async function loadPlan(file: YamlFile): Promise<Plan> {
  const { plan } = await compile(file)
  file.throwProblems()
  return plan
}
