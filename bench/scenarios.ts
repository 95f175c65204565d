// What the benchmark runs. A scenario with a `peer` is run in turn with Kafka Streams.

import { appendFileSync, mkdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { parse } from 'yaml'
import { toCsv, trips } from '../scripts/trips.js'
import { openDuck, sqlText } from '../src/common/host/duckdb.js'
import { compiled, end, launch } from '../test/support/java.js'
import { findRegistry } from '../test/support/servers.js'
import { until } from '../test/support/wait.js'
import { Rig, usageOf } from './rig.js'

const RECORDS = Number(process.env.RECORDS ?? 1_000_000)
const TABLE_KEYS = 5_000_000
const SAMPLE = trips(5000)
const ROUTED = parse(readFileSync('examples/taxi/files.yaml', 'utf8')).steps
const ISSUERS = ROUTED[0].route[0].steps[0].params
const MODULE = [{ transformer: resolve('bench/card-type.js'), params: ISSUERS }]

export const rig = new Rig()
const inputs = new Set()

async function input(partitions = 8, count = RECORDS) {
  const topic = `trips-${partitions}-${count}`
  if (inputs.has(topic)) return topic
  inputs.add(await rig.client.create(topic, partitions))
  await rig.client.send(
    topic,
    SAMPLE.map(value => ({ key: value.medallion, value })),
    {},
    count / SAMPLE.length,
  )
  return topic
}

const between = (topic, { name, out, dead }, { source, sink, ...more }) => ({
  name,
  source: { topics: [topic], ...source },
  sink: { topic: out, ...sink },
  deadLetter: { topic: dead },
  ...more,
})

async function job(settings, { partitions = 8, count = RECORDS, topic = undefined } = {}) {
  const [from, names] = [topic ?? (await input(partitions, count)), await rig.names(partitions)]
  return rig.drain(names, await rig.millrace(between(from, names, settings)), count)
}

function kafkaStreams(job, topic, { name, out, dead }, more = ISSUERS) {
  const jvm = ['-Xmx1g', '-XX:+UseParallelGC', '-cp', compiled('bench/Baseline.java')]
  return launch('java', [...jvm, 'Baseline', job, rig.home, rig.kafka.brokers, name, topic, out, dead, ...more])
}

async function peerJob(kind, topic) {
  const names = await rig.names()
  return rig.drain(names, kafkaStreams(kind, topic, names), RECORDS)
}

const nested = ({ medallion, hack_license, payment_type, credit_card, ...trip }, index) => ({
  cab: { medallion, hack_license, vendor: trip.vendor_id },
  payment: {
    payment_type,
    ...(credit_card && { credit_card }),
    amounts: { fare: +trip.fare_amount, tip: +trip.tip_amount, total: +trip.total_amount },
  },
  stops: ['pickup', 'dropoff'].map(end => ({
    at: trip[`${end}_datetime`],
    place: { lon: +trip[`${end}_longitude`], lat: +trip[`${end}_latitude`] },
  })),
  passengers: +trip.passenger_count,
  ...(index % 5 === 0 && { note: 'said "à bientôt"' }),
  ...(index % 3 === 0 && { tags: ['night', 'shared'].slice(0, index % 4) }),
})

/** A topic of the sample, made once. */
async function topicOf(topic, count, recordOf) {
  if (inputs.has(topic)) return topic
  inputs.add(await rig.client.create(topic, 8, { 'retention.ms': -1 }))
  await rig.client.send(topic, SAMPLE.map(recordOf), {}, count / SAMPLE.length)
  return topic
}

const nestedInput = () =>
  topicOf('nested', RECORDS, (trip, index) => ({ key: trip.medallion, value: nested(trip, index) }))

const EPOCH = Date.UTC(2024, 0, 15)
const timed = (trip, id) => ({ key: trip.medallion, timestamp: EPOCH + id, value: { id, ...trip } })

/** Counts and adds up trips by the minute, a millisecond apart. Records a day later close the last windows. */
function windows(by, count = RECORDS) {
  const closers = Array.from({ length: 128 }, (_, n) => ({
    partition: n % 8,
    timestamp: EPOCH + 86_400_000,
    value: { hack_license: `end${n}`, rate_code: `end${n}`, medallion: `end${n}`, trip_time_in_secs: '0' },
  }))
  const run = start => async () => {
    const names = await rig.names(8, { 'retention.ms': -1 })
    const topic = await topicOf(`${names.name}-in`, count, timed)
    const wanted = new Set()
    for (let n = 0; n < count; n++) wanted.add(`${Math.floor(n / 60_000)} ${SAMPLE[n % SAMPLE.length][by]}`)
    // Sent any earlier, these would move Kafka Streams' clock on while a slower partition still had records to give.
    let isOver = false
    const close = async () => {
      const isRead = async () => (await rig.client.call('committed', { group: names.name, topic })) >= count
      await until(async () => (await isRead()) || sleep(50), 'the input to be read', 600)
      // It looks for closed windows only as records come, and at most once a second.
      await until(async () => {
        await rig.client.send(topic, closers)
        await sleep(200)
        return isOver
      })
    }
    const measured = rig.toResults(names, await start(topic, names), count, wanted.size).finally(() => (isOver = true))
    const [figures] = await Promise.all([measured, close()])
    await rig.client.call('delete', { topic })
    return figures
  }
  const aggregate = { count: 'count', sum: { sum: 'Number(value.trip_time_in_secs)' } }
  const settings = {
    source: { time: { grace: '6h' } },
    steps: [{ name: 'minutes', window: { by: `value.${by}`, size: '1m', aggregate } }],
  }
  return {
    own: run((topic, names) => rig.millrace(between(topic, names, settings))),
    peer: run((topic, names) => kafkaStreams('window', topic, names, [by])),
  }
}

/** Each trip meets its twin from another topic. */
function joins(count = RECORDS / 10) {
  const run = start => async () => {
    const [left, right] = [await topicOf('left', count, timed), await topicOf('right', count, timed)]
    const names = await rig.names(8, { 'retention.ms': -1 })
    return rig.toResults(names, await start(left, right, names), 2 * count, count)
  }
  const steps = [{ name: 'pairs', join: { with: 'other', by: { left: 'value.id', right: 'value.id' }, within: '1s' } }]
  return {
    own: run((left, right, names) =>
      rig.millrace(between(left, names, { steps, sources: { other: { topics: [right] } } })),
    ),
    peer: run((left, right, names) => kafkaStreams('join', left, names, [right])),
  }
}

async function delay(start) {
  const names = await rig.names()
  const topic = await rig.client.create(`${names.name}-in`, 8)
  const accepted = SAMPLE.filter(trip => trip.payment_type !== 'CRD' || trip.credit_card !== '')
  return rig.delay(topic, names, await start(topic, names), accepted)
}

async function withSchemas(format, schemaOf) {
  const registry = await findRegistry()
  try {
    const [fields, schemaRegistry, names] = [Object.keys(SAMPLE[0]), { url: registry.url }, await rig.names()]
    const converter = await rig.millrace(
      between(await input(), names, { schemaRegistry, sink: { format, schema: schemaOf(fields) } }),
    )
    await rig.measure(converter, RECORDS, converter.recordsIn)
    // Its input has transaction markers, so offsets would count more than records.
    const [own, sink] = [await rig.names(), { schema: schemaOf([...fields, 'credit_card_type']) }]
    const child = await rig.millrace(
      between(names.out, own, { schemaRegistry, steps: MODULE, source: { format }, sink }),
    )
    return await rig.drain(own, child, RECORDS, child.recordsIn)
  } finally {
    await registry.stop()
  }
}

export const scenarios = {
  flat: { own: () => job({ steps: MODULE }), peer: async () => peerJob('flat', await input()) },
  nested: {
    own: async () =>
      job({ steps: [{ transformer: resolve('bench/nested.js'), params: ISSUERS }] }, { topic: await nestedInput() }),
    peer: async () => peerJob('nested', await nestedInput()),
  },
  windows: windows('hack_license'),
  'hot-key': windows('rate_code'),
  join: joins(),
  delay: {
    own: () => delay((topic, names) => rig.millrace(between(topic, names, { steps: MODULE }))),
    peer: () => delay((topic, names) => kafkaStreams('delay', topic, names)),
  },
  routed: () => job({ steps: ROUTED }),
  'windows-ten-times': windows('hack_license', 10 * RECORDS).own,
  avro: () =>
    withSchemas('avro', names => ({
      type: 'record',
      name: 'Trip',
      fields: names.map(name => ({ name, type: 'string' })),
    })),
  protobuf: () =>
    withSchemas(
      'protobuf',
      names =>
        `syntax = "proto3"; message Trip { ${names.map((name, at) => `string ${name} = ${at + 1};`).join(' ')} }`,
    ),
  async 'parquet-1gb'() {
    const directory = join(rig.home, 'parquet')
    mkdirSync(join(directory, 'in'), { recursive: true })
    writeFileSync(join(directory, 'sample.csv'), toCsv(SAMPLE))
    // A digest in each row keeps the file from compressing to nothing.
    const rounds = 1350
    const { connection } = await openDuck({ threads: '2' })
    await connection.run(`COPY (SELECT trip.*, sha256(random()::VARCHAR) || sha256(random()::VARCHAR) AS digest
      FROM range(${rounds}), read_csv(${sqlText(join(directory, 'sample.csv'))}, all_varchar = true) AS trip)
      TO ${sqlText(join(directory, 'in/trips.parquet'))} (COMPRESSION uncompressed)`)
    const note = `${Math.round(statSync(join(directory, 'in/trips.parquet')).size / 1e6)} MB read`
    const child = await rig.millrace({
      name: 'parquet',
      source: { directory: 'parquet/in', format: 'parquet', watch: true },
      steps: [{ set: { '/seen': true } }],
      sink: { directory: 'parquet/out', format: 'parquet' },
      deadLetter: { directory: 'parquet/dead' },
    })
    return {
      ...(await rig
        .measure(child, rounds * SAMPLE.length, child.recordsIn)
        .finally(() => rmSync(directory, { recursive: true }))),
      note,
    }
  },
  '200-partitions': () => job({ steps: ROUTED }, { partitions: 200 }),
  'ten-times-the-backlog': () => job({ steps: ROUTED }, { count: 10 * RECORDS }),
  'one-partition': () => job({ steps: MODULE }, { partitions: 1 }),
  'one-partition-spread': () => job({ steps: MODULE, batch: { spread: true } }, { partitions: 1 }),
  async 'csv-1gb'() {
    const [directory, text] = [join(rig.home, 'csv'), toCsv(SAMPLE)]
    const rounds = Math.ceil(1e9 / text.length)
    mkdirSync(join(directory, 'in'), { recursive: true })
    writeFileSync(join(directory, 'in/trips.csv'), text)
    for (let round = 1; round < rounds; round++)
      appendFileSync(join(directory, 'in/trips.csv'), text.slice(text.indexOf('\n') + 1))
    const source = { directory: 'csv/in', format: 'csv', watch: true }
    const child = await rig.millrace({
      name: 'csv',
      source,
      steps: ROUTED,
      sink: { directory: 'csv/out' },
      deadLetter: { directory: 'csv/dead' },
    })
    return rig
      .measure(child, rounds * SAMPLE.length, child.recordsIn)
      .finally(() => rmSync(directory, { recursive: true }))
  },
  async table() {
    const [topic, names] = [await rig.client.create('ticks', 8), await rig.names()]
    await rig.client.send(
      topic,
      SAMPLE.map((_, index) => ({ partition: index % 8, value: {} })),
      {},
      TABLE_KEYS / SAMPLE.length,
    )
    // Every record has a key of its own, and they come in no order.
    const code =
      'export default (records, context) => { for (const r of records) r.value.count = context.table("t").increment(`key-${Math.imul(r.origin.offset, 0x9e3779b1) >>> 0}`); return { results: records } }'
    const settings = between(topic, names, {
      steps: [{ code }],
      tables: { t: null },
      resources: { stateDirectory: `${names.name}-state` },
    })
    const figures = await rig.drain(names, await rig.millrace(settings, { MILLRACE_INSTANCE_ID: 'one' }), TABLE_KEYS)
    await rig.client.create(names.out, 8)
    const restart = async signal => {
      await rig.client.send(
        topic,
        SAMPLE.slice(0, 8).map((_, partition) => ({ partition, value: {} })),
      )
      const [started, child] = [performance.now(), await rig.millrace(settings, { MILLRACE_INSTANCE_ID: 'one' })]
      await until(async () => (await child.recordsIn()) === 8 || sleep(50), 'the table to be ready', 600)
      const note = `${((performance.now() - started) / 1000).toFixed(1)} s and ${Math.round(usageOf(child).own / 1e6)} MB`
      await end(child, signal)
      return note
    }
    const [stopped, killed] = [await restart('SIGKILL'), await restart('SIGTERM')]
    rmSync(join(rig.home, `${names.name}-state`), { recursive: true })
    return {
      ...figures,
      note: `ready in ${stopped} after a stop, ${killed} after a kill, ${await restart('SIGTERM')} with no copy`,
    }
  },
  async 'rolling-restart'() {
    const [topic, names] = [await rig.client.create('steady', 6), await rig.names(6)]
    const settings = between(topic, names, { steps: ROUTED, workers: 1 })
    await rig.client.call('configure', { topic: names.out, config: { 'message.timestamp.type': 'LogAppendTime' } })
    const start = async id => {
      const child = await rig.millrace(settings, { MILLRACE_INSTANCE_ID: id })
      await until(child.isReady)
      return child
    }
    const replicas = new Map([
      ['a', await start('a')],
      ['b', await start('b')],
      ['c', await start('c')],
    ])
    let feeding = true
    const feed = async () => {
      while (feeding)
        await Promise.all([
          rig.client.send(
            topic,
            SAMPLE.slice(0, 60).map((value, index) => ({ partition: index % 6, key: String(index), value })),
          ),
          sleep(30),
        ])
    }
    const fed = feed()
    for (const [id, child] of [...replicas]) {
      await sleep(2000)
      await end(child, 'SIGTERM')
      replicas.set(id, await start(id))
    }
    await sleep(2000)
    feeding = false
    await Promise.all([fed, ...Array.from(replicas.values(), child => end(child, 'SIGTERM'))])
    const last = new Map()
    let longest = 0
    for (const { key, timestamp } of await rig.client.read(names.out)) {
      longest = Math.max(longest, timestamp - (last.get(String(key)) ?? timestamp))
      last.set(String(key), timestamp)
    }
    return { note: `longest gap in any key’s output: ${longest} ms` }
  },
}
