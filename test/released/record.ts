/**
 * Records what a release stores, as the samples that samples.test.ts opens. Give it the release's built command, and a broker:
 *
 *     KAFKA_BROKERS=localhost:9092 npx tsx test/released/record.ts RELEASE/dist/cli/main.js test/released/RELEASE
 */

import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { JavaClient } from '../support/client.js'
import { Folder, uniqueName } from '../support/millrace.js'
import { until } from '../support/wait.js'
import {
  entriesIn,
  FILES,
  filesOf,
  inFolders,
  onTopics,
  PARTITIONS,
  PIPELINES,
  partOf,
  RETRIES,
  settingsOf,
  sourcesOf,
} from './pipelines.js'

const [main, target] = process.argv.slice(2).map(path => resolve(path))
const client = new JavaClient(process.env.KAFKA_BROKERS)

class Release extends Folder {
  constructor() {
    super(FILES, cleanUp => process.on('exit', cleanUp))
  }

  launch(settings, env = {}, command = ['run']) {
    this.write({ 'pipeline.yaml': settings })
    const child = spawn(process.execPath, [main, ...command, 'pipeline.yaml'], {
      cwd: this.root,
      env: { ...process.env, ...env },
      stdio: 'ignore',
    })
    return { done: once(child, 'exit'), kill: signal => child.kill(signal) }
  }

  async finish(...given) {
    const [status] = await this.launch(...given).done
    if (status !== 0) throw new Error(`the release has exited with ${status}`)
  }

  /** All that it has written, with a character for each byte. */
  stored() {
    const names = readdirSync(this.root, { recursive: true }).filter(
      name => /^(out|dead)\//.test(name) && statSync(this.path(name)).isFile(),
    )
    return Object.fromEntries(names.sort().map(name => [name, readFileSync(this.path(name), 'latin1')]))
  }
}

async function fromFiles(pipeline) {
  const release = new Release()
  const settings = atEnd => settingsOf('sample', pipeline, inFolders, atEnd)
  release.write(filesOf(pipeline, 0))
  await release.finish(settings('keep'), { BROKEN: '1' })
  const entries = entriesIn(readFileSync(release.path('out/.sample.checkpoint.tables-0'), 'utf8'))
  release.write(filesOf(pipeline, 1))
  await release.launch(settings('keep'), { DIE: '1' }).done
  const files = release.stored()
  await release.finish(settings('keep'), {}, ['dlq', 'replay'])
  release.write(filesOf(pipeline, 2))
  await release.finish(settings('close'))
  return { entries, files, results: release.text('out').split('\n').sort() }
}

async function unfinishedParquet() {
  const release = new Release()
  const settings = {
    name: 'sample',
    source: { directory: 'source', watch: true },
    sink: { directory: 'out', format: 'parquet', rollMs: 3_600_000 },
    deadLetter: { directory: 'dead' },
    http: { port: 0 },
  }
  release.write(filesOf(PIPELINES.hopping, 0))
  const service = release.launch(settings)
  await until(() => release.stored()['out/.sample.checkpoint']?.includes('"records":12'))
  service.kill('SIGKILL')
  await service.done
  return { files: release.stored() }
}

const plainOf = ({ partition, offset, timestamp, key, value, headers }) => ({
  partition,
  offset,
  timestamp,
  key: key && String(key),
  value: value && String(value),
  headers: headers.map(([name, bytes]) => [name, String(bytes)]),
})

/** The sample is of a moment at which the sources' tasks have read the second part of the input, and the later stage has not. */
async function fromTopics(pipeline) {
  const [release, name, sources] = [new Release(), uniqueName(), sourcesOf(pipeline)]
  const settings = (end, atEnd) => ({
    ...settingsOf(name, pipeline, onTopics(name, end), atEnd),
    kafka: { brokers: client.brokers },
  })
  const internal = `${name}.${pipeline.steps[0].name}.repartition`
  const changelogs = [
    ...pipeline.steps.filter(step => step.name !== 'last').flatMap(step => step.name ?? []),
    ...Object.keys(pipeline.tables ?? {}),
  ].map(each => `${name}.${each}.changelog`)
  const read = async topic => (await client.read(topic)).map(plainOf)
  const each = async (topics, get) =>
    Object.fromEntries(await Promise.all(topics.map(async topic => [topic, await get(topic)])))
  const metadataOf = topic =>
    Promise.all(
      Array.from({ length: PARTITIONS }, (_, partition) => client.call('metadata', { group: name, topic, partition })),
    )
  const send = part => Promise.all(sources.map(source => client.send(`${name}-${source}`, partOf(part, source))))
  /** Gives the records that the part has led to in the internal topic, which a replica purges as it stops. */
  const serve = async part => {
    await send(part)
    const service = release.launch(settings(undefined, 'keep'), { BROKEN: '1' })
    await until(
      async () => (await client.call('committed', { group: name, topic: `${name}-source` })) === 12 * (part + 1),
    )
    await new Promise(resolve => setTimeout(resolve, 2000))
    const records = await read(internal)
    service.kill('SIGTERM')
    await service.done
    return records
  }
  for (const role of [...sources, 'out', 'dead'])
    await client.create(`${name}-${role}`, PARTITIONS, { 'retention.ms': '-1' })
  await serve(0)
  const [topics, offsets] = [
    await each([...changelogs, `${name}-out`, `${name}-dead`], read),
    await each([internal], metadataOf),
  ]
  topics[internal] = (await serve(1)).filter(
    ({ partition, offset }) => offset >= JSON.parse(offsets[internal][partition]).offset,
  )
  Object.assign(
    offsets,
    await each(
      sources.map(source => `${name}-${source}`),
      metadataOf,
    ),
  )
  await send(2)
  if (pipeline !== RETRIES) await release.finish(settings('latest', 'close'))
  if (pipeline !== RETRIES) await release.finish(settings('latest', 'close'), {}, ['dlq', 'replay'])
  return { name, topics, offsets, results: (await read(`${name}-out`)).map(record => record.value).sort() }
}

/** Each record or entry has a line of its own. A stack's folder is blanked out, at the length that a checkpoint has counted. */
function save(name, sample) {
  const format = (value, depth) => {
    if (depth === 0 || typeof value !== 'object') return JSON.stringify(value)
    if (Array.isArray(value)) return `[\n${value.map(item => format(item, 0)).join(',\n')}\n]`
    return `{\n${Object.entries(value)
      .map(([key, item]) => `${JSON.stringify(key)}: ${format(item, depth - 1)}`)
      .join(',\n')}\n}`
  }
  const text = format(sample, 3).replace(/[\w/]*millrace-test-\w+/g, path => '/'.padEnd(path.length, 'x'))
  writeFileSync(join(target, `${name}.json`), `${text}\n`)
}

mkdirSync(target, { recursive: true })
save('files-parquet', await unfinishedParquet())
for (const [name, pipeline] of Object.entries(PIPELINES)) save(`files-${name}`, await fromFiles(pipeline))
for (const [name, pipeline] of Object.entries({ ...PIPELINES, retries: RETRIES }))
  save(`topics-${name}`, await fromTopics(pipeline))
await client.close()
