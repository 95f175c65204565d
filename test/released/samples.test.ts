/** What release e60836d stored, as record.ts has recorded it. Each sample must open whole, and give what that release gave. */

import { readFileSync } from 'node:fs'
import { crc32 } from '@node-rs/crc32'
import { parquetReadObjects } from 'hyparquet'
import { describe, expect, test } from 'vitest'
import { systemClock } from '../../src/common/time/clock.js'
import { Folder, range, uniqueName } from '../support/millrace.js'
import { noBroker, sharedBroker } from '../support/topic-job.js'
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

const textOf = name => readFileSync(new URL(`e60836d/${name}.json`, import.meta.url), 'utf8')

const bytesOf = files =>
  Object.fromEntries(Object.entries(files).map(([name, text]) => [name, Buffer.from(text, 'latin1')]))

/** A join numbers its rows as they arrive from either side, and a file's rows have the clock's time as their timestamps. */
const withoutTiming = entries =>
  Object.entries(entries)
    .map(
      ([key, json]) =>
        `${key.replace(/(?<=^step:join (r.*\0|x).{10}).{10}/, '')} ${json.replace(/"timestamp":\d+/, '')}`,
    )
    .sort()

describe.each(Object.entries(PIPELINES))('from files: %s', (name, pipeline) => {
  const { entries, files, results } = JSON.parse(textOf(`files-${name}`))
  const settings = atEnd => ({ 'pipeline.yaml': settingsOf('sample', pipeline, inFolders, atEnd) })

  test('a version 3 checkpoint goes on, with its state, its unread records and its dead letters', async () => {
    const job = new Folder({
      ...FILES,
      ...filesOf(pipeline, 0),
      ...filesOf(pipeline, 1),
      ...bytesOf(files),
      ...settings('keep'),
    })
    await job.run('dlq', 'replay', 'pipeline.yaml')
    job.write({ ...filesOf(pipeline, 2), ...settings('close') })
    await job.execute()
    expect(job.text('out').split('\n').sort()).toEqual(results)
  })

  test('the same input is stored as the same entries', async () => {
    const job = new Folder({ ...FILES, ...filesOf(pipeline, 0), ...settings('keep') })
    expect((await job.start(undefined, { BROKEN: '1' }).done).status).toBe(0)
    const stored = entriesIn(readFileSync(job.path('out/.sample.checkpoint.tables-0'), 'utf8'))
    expect(withoutTiming(stored)).toEqual(withoutTiming(entries))
  })
})

test('an unfinished Parquet file is finished', async () => {
  const job = new Folder({
    ...filesOf(PIPELINES.hopping, 0),
    ...bytesOf(JSON.parse(textOf('files-parquet')).files),
    'pipeline.yaml': {
      name: 'sample',
      source: { directory: 'source' },
      sink: { directory: 'out', format: 'parquet' },
      deadLetter: { directory: 'dead' },
    },
  })
  await job.execute()
  const rows = await parquetReadObjects({ file: new Uint8Array(readFileSync(job.files('out')[0])).buffer })
  expect([job.files('out').length, rows.map(row => Number(row.n))]).toEqual([1, range(12)])
})

describe.skipIf(noBroker)('on topics', () => {
  const shared = sharedBroker()

  /** Offset metadata names topics by digests, and holds their ids. The copies have other names, and their ids are left empty. */
  function forCopy(metadata, topics, original, name) {
    const digestOf = topic => crc32(topic).toString(36)
    const digests = new Map(topics.map(topic => [digestOf(topic.replace(name, original)), digestOf(topic)]))
    const stored = JSON.parse(metadata)
    const ties = Object.keys(stored.ties ?? {}).map(digest => [digests.get(digest), ''])
    return { ...stored, topicId: '', ties: Object.fromEntries(ties) }
  }

  /** Loads a sample into topics and a group of their own, and sends all three parts of the input. */
  async function load(sampleName, pipeline) {
    const [{ client }, name, text] = [shared, uniqueName(), textOf(`topics-${sampleName}`)]
    const original = JSON.parse(text).name
    const { topics, offsets, results } = JSON.parse(text.replaceAll(original, name))
    const sources = sourcesOf(pipeline).map(source => [
      `${name}-${source}`,
      range(3).flatMap(part => partOf(part, source)),
    ])
    const all = { ...topics, ...Object.fromEntries(sources) }
    for (const [topic, records] of Object.entries(all)) {
      await client.create(
        topic,
        PARTITIONS,
        topic.endsWith('.changelog') ? { 'cleanup.policy': 'compact' } : { 'retention.ms': '-1' },
      )
      await client.send(topic, records)
    }
    for (const [topic, partitions] of Object.entries(offsets))
      for (const [partition, metadata] of partitions.entries()) {
        const stored = forCopy(metadata, Object.keys(all), original, name)
        const offset = topic.endsWith('.repartition') ? 0 : stored.offset
        await client.call('move', {
          group: name,
          topic,
          partition,
          number: offset,
          metadata: JSON.stringify({ ...stored, offset }),
        })
      }
    const settings = {
      ...settingsOf(name, pipeline, onTopics(name, 'latest'), 'close'),
      kafka: { brokers: client.brokers },
    }
    const output = async () => (await client.read(`${name}-out`)).map(record => String(record.value)).sort()
    return { job: new Folder({ ...FILES, 'pipeline.yaml': settings }), results, output }
  }

  test.each(Object.entries(PIPELINES))(
    '%s goes on from its offsets, changelogs and unread records',
    async (name, pipeline) => {
      const { job, results, output } = await load(name, pipeline)
      await job.execute()
      if (/join|dedupe|timers/.test(name)) await job.run('dlq', 'replay', 'pipeline.yaml')
      expect(await output()).toEqual(results)
    },
  )

  test('parked records are tried again', async () => {
    const { job, output } = await load('retries', RETRIES)
    await job.execute({ clock: { ...systemClock, now: () => Date.UTC(2100, 0) } })
    expect(await output()).toEqual(
      range(3)
        .flatMap(part => partOf(part).map(record => record.value))
        .sort(),
    )
  })
})
