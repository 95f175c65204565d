/** What a pipeline file must satisfy beyond the types of its keys. */

import { resolve } from 'node:path'
import iconv from 'iconv-lite'
import { getField, parsePath } from '../api/fields.js'
import type { KafkaSettings, RegistrySettings } from '../common/settings/connections.js'
import type { KeyPath, SettingsSource } from '../common/settings/source.js'
import { FORMATS, formatNamed } from '../formats/kinds.js'
import { DEFAULT_SINK, SOURCE_STEP } from '../model/piece.js'
import { DEFAULT_TIME, type Settings, type SourceSettings } from './schema.js'

function onlyFor(file: SettingsSource, path: KeyPath, keys: string[], kind: string): void {
  for (const key of keys) if (file.has([...path, key])) file.report([...path, key], `applies only to ${kind}`)
}

function checkKafka(file: SettingsSource, path: KeyPath, { sasl, ssl }: KafkaSettings): void {
  const credentials = sasl?.mechanism === 'oauthbearer' ? [] : (['username', 'password'] as const)
  const needed = sasl?.tokenUrl ? (['clientId', 'clientSecret'] as const) : credentials
  if (sasl?.mechanism === 'oauthbearer')
    file.requireOneOf([...path, 'sasl'], sasl, ['token', 'tokenUrl', 'tokenProvider'])
  else onlyFor(file, [...path, 'sasl'], ['tokenProvider', 'extensions'], 'the mechanism oauthbearer')
  for (const key of needed)
    if (sasl && sasl[key] === undefined) file.report([...path, 'sasl', key], 'this key is required')
  if (typeof ssl === 'object' && !ssl.cert !== !ssl.key)
    file.report([...path, 'ssl'], 'mutual TLS needs both cert and key')
}

function checkRegistry(file: SettingsSource, registry: RegistrySettings): void {
  const path = ['schemaRegistry']
  file.requireOneOf(path, registry, ['url', 'urls'])
  if (!registry.cert !== !registry.key) file.report(path, 'mutual TLS needs both cert and key')
  if (registry.tokenUrl || registry.tokenProvider)
    file.requireOneOf(path, registry, ['username', 'token', 'tokenUrl', 'tokenProvider'])
  if (!registry.tokenUrl) onlyFor(file, path, ['clientId', 'clientSecret', 'scope'], 'a tokenUrl')
  for (const key of ['clientId', 'clientSecret'] as const)
    if (registry.tokenUrl && registry[key] === undefined) file.report([...path, key], 'this key is required')
}

function checkEncoding(file: SettingsSource, path: KeyPath, encoding: string | undefined): void {
  if (encoding !== undefined && !iconv.encodingExists(encoding)) {
    file.report(
      [...path, 'encoding'],
      `unknown encoding "${encoding}". Common ones: windows-1252, iso-8859-1, shift_jis.`,
    )
  }
}

function checkSource(file: SettingsSource, at: KeyPath, source: SourceSettings): void {
  file.requireOneOf(at, source, ['topics', 'topicPattern', 'directory'])
  // A pattern's topics are filled in later, from the cluster's list of topics.
  if (source.topicPattern) source.topics = []
  checkEncoding(file, at, source.encoding)
  if (source.topics) {
    onlyFor(file, at, ['pattern', 'watch', 'settleMs', 'checkpoint', 'encoding', 'jsonLayout'], 'a directory')
    if (new Set(source.topics).size < source.topics.length) file.report([...at, 'topics'], 'a topic is listed twice')
  } else if (source.directory) onlyFor(file, at, ['start', 'end', 'group', 'onMissingOffset'], 'topics')
  if (source.time?.format && !source.time.field) onlyFor(file, [...at, 'time'], ['format'], 'a time in a "field"')
  if (source.time?.format) onlyFor(file, [...at, 'time'], ['unit'], 'a number since the epoch, which has no "format"')
  if (Date.parse(source.start) >= Date.parse(source.end ?? '')) file.report([...at, 'end'], 'must be after the start')
}

/** Settings that apply to the whole run are set on `source`. Another source may repeat them, but not differ. */
function checkSources(file: SettingsSource, { source, sources }: Settings): void {
  checkSource(file, ['source'], source)
  const read = [...(source.topics ?? [])]
  for (const [name, other] of Object.entries(sources)) {
    const at = ['sources', name]
    checkSource(file, at, other)
    if (name === SOURCE_STEP) file.report(at, `"${SOURCE_STEP}" is the name of the main source`)
    if (other.topics ? source.directory : other.directory && source.topics)
      file.report(at, `must have ${source.topics ? 'topics' : 'a directory'}, as source has`)
    const twice = other.topics?.find(topic => read.includes(topic))
    if (twice)
      file.report(
        [...at, 'topics'],
        `"${twice}" is read by another source, and sources share one consumer group, so a topic can be in only one of them`,
      )
    read.push(...(other.topics ?? []))
    for (const path of [
      '/end',
      '/group',
      '/watch',
      '/checkpoint',
      '/onMissingOffset',
      '/time/atEnd',
      '/time/whenIdle',
    ].map(parsePath)) {
      const wanted = getField({ time: DEFAULT_TIME, ...source }, path)
      if (file.has([...at, ...path]) && getField(other, path) !== wanted)
        file.report(
          [...at, ...path],
          `applies to all sources, so it cannot differ here. Set it as source.${path.join('.')}.`,
        )
    }
  }
}

function checkOutputs(file: SettingsSource, settings: Settings): void {
  const { source, sink, sinks, deadLetter, tables } = settings
  if (DEFAULT_SINK in sinks) file.report(['sinks', DEFAULT_SINK], `"${DEFAULT_SINK}" is the name of the main sink`)
  if (!file.has(['sink']) && source.tombstones === 'pass')
    file.report(['source', 'tombstones'], 'there is no sink to pass them to. Use transform or drop.')
  const named = Object.entries(sinks).map(([name, each]) => ({ path: ['sinks', name], ...each }))
  const results = [...(sink ? [{ path: ['sink'], ...sink }] : []), ...named]
  const changelogs = Object.entries(source.topics ? tables : {}).map(([name, table]) => ({
    path: ['tables', name],
    ...table,
  }))
  const outputs: { path: KeyPath; topic?: string; directory?: string }[] = [
    ...results,
    { path: ['deadLetter'], ...deadLetter },
  ]
  file.requireOneOf(['deadLetter'], deadLetter, ['topic', 'directory'])
  for (const { path, ...each } of results) {
    file.requireOneOf(path, each, ['topic', 'topicFrom', 'directory'])
    if (!each.topicFrom) onlyFor(file, path, ['topicPattern'], 'topicFrom')
    else if (!file.has([...path, 'topicPattern']))
      file.report(
        [...path, 'topicFrom'],
        'needs a topicPattern beside it, so that records cannot choose just any topic',
      )
  }
  const all: typeof outputs = [...outputs, ...changelogs]
  for (const [index, { path, topic, directory }] of all.entries()) {
    const at = [...path, topic ? 'topic' : 'directory']
    const same = (other?: string): boolean => !!directory && !!other && resolve(other) === resolve(directory)
    if (
      [source, ...Object.values(settings.sources)].some(
        each => (topic && each.topics?.includes(topic)) || same(each.directory),
      )
    ) {
      file.report(at, 'is also the source, so the pipeline would read its own output')
    }
    const twin = all.slice(0, index).find(other => (topic && other.topic === topic) || same(other.directory))
    // Two sinks may share a topic. Nothing else may share anything, since readers could not tell the records apart.
    if (twin && (directory || index >= results.length)) file.report(at, `is already used by ${twin.path.join('.')}`)
  }
  for (const { path, directory, compression, format } of results) {
    if (!directory) onlyFor(file, path, ['partitionBy'], 'a directory')
    if (!directory || compression === 'none' || formatNamed(format ?? '').fileCodecs?.includes(compression)) continue
    const allowed = FORMATS.flatMap(({ name, fileCodecs }) =>
      fileCodecs ? `${name} files, with ${fileCodecs.join(', ')}` : [],
    )
    file.report([...path, 'compression'], `in a directory only these are compressed: ${allowed.join('; ')}`)
  }
}

export function checkRules(file: SettingsSource, settings: Settings): void {
  checkKafka(file, ['kafka'], settings.kafka)
  if (settings.schemaRegistry) checkRegistry(file, settings.schemaRegistry)
  checkSources(file, settings)
  checkOutputs(file, settings)
  for (const [name, dataset] of Object.entries(settings.datasets)) {
    const path = ['datasets', name]
    file.requireOneOf(path, dataset, ['file', 'topic'])
    checkEncoding(file, path, dataset.encoding)
    if (dataset.kafka) checkKafka(file, [...path, 'kafka'], dataset.kafka)
    if (dataset.file && !dataset.key && !file.has([...path, 'key']))
      file.report(path, 'needs a key, such as "key: /id"')
    if (dataset.topic) onlyFor(file, path, ['key'], 'a file. A topic’s records have keys of their own')
    else onlyFor(file, path, ['keyFormat', 'keySchema', 'keyMessage'], 'a topic. A file’s rows are keyed by "key"')
    if (name.toLowerCase() === 'input')
      file.report(
        path,
        '"input" is reserved for the table of input records in SQL steps. Give the dataset another name.',
      )
  }
  for (const [name, service] of Object.entries(settings.services))
    file.requireOneOf(['services', name], service, ['url', 'urls', 'srv'])
  if (settings.commitIntervalMs * 2 > settings.kafka.transactionTimeoutMs) {
    file.report(['commitIntervalMs'], 'must be at most half of kafka.transactionTimeoutMs')
  }
}
