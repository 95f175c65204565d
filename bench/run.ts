// npm run bench [SCENARIO…]. docs/performance.md describes the scenarios and the method.

import { appendFileSync, mkdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { parse } from 'yaml'
import { toCsv, trips } from '../scripts/trips.js'
import { openDuck, sqlText } from '../src/common/duckdb.js'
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

const rig = new Rig()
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

function kafkaStreams(topic, { name, out, dead }) {
  const jvm = ['-Xmx1g', '-XX:+UseParallelGC', '-cp', compiled('bench/Baseline.java')]
  return launch('java', [...jvm, 'Baseline', rig.kafka.brokers, name, topic, out, dead, ...ISSUERS])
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

const scenarios = {
  async 'kafka-streams'() {
    const [topic, names] = [await input(), await rig.names()]
    return rig.drain(names, kafkaStreams(topic, names), RECORDS)
  },
  module: () => job({ steps: MODULE }),
  routed: () => job({ steps: ROUTED }),
  delay: () => delay((topic, names) => rig.millrace(between(topic, names, { steps: MODULE }))),
  'kafka-streams-delay': () => delay(kafkaStreams),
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
    const rounds = 1100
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

const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(scenarios)
if (chosen.some(name => !(name in scenarios)))
  throw new Error(`the scenarios are: ${Object.keys(scenarios).join(', ')}`)
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => rig.stop().finally(() => process.exit(1)))
try {
  await rig.start()
  // The broker's code is compiled as it runs, which would slow whichever scenario came first.
  for (const warmUp of ['routed', 'kafka-streams', 'routed']) await scenarios[warmUp]()
  const results = {}
  for (const name of chosen) console.error(name, (results[name] = await scenarios[name]()))
  console.table(results)
} finally {
  await rig.stop()
}
