// Runs examples/taxi on a fresh sample: from Kafka to Kafka if a broker can be had, and otherwise from files.

import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { cpSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import kafkajs from 'kafkajs'
import { show } from '../dist/index.js'
import { findBroker } from '../test/support/servers.js'
import { toCsv, trips } from './trips.js'

const home = mkdtempSync(join(tmpdir(), 'millrace-demo-'))
process.on('exit', () => rmSync(home, { recursive: true, force: true }))
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1))
cpSync('examples/taxi', home, { recursive: true, filter: path => !/[\\/](out|dead)$|checkpoint/.test(path) })
writeFileSync(join(home, 'input/trips.csv'), toCsv(trips(5000)))

/** Gives what the command prints. */
async function millrace(env, ...args) {
  const options = {
    cwd: home,
    env: { ...process.env, MILLRACE_LOG_LEVEL: 'warn', ...env },
    stdio: ['ignore', 'pipe', 'inherit'],
  }
  const child = spawn(process.execPath, [resolve('dist/cli/main.js'), ...args], options)
  const [parts, [status]] = await Promise.all([child.stdout.toArray(), once(child, 'exit')])
  if (status !== 0) throw new Error(`millrace ${args.join(' ')} ended with exit ${status}`)
  return parts.join('')
}

function firstResults(directory) {
  const [first] = readdirSync(join(home, directory)).filter(name => name.endsWith('.jsonl') && !name.startsWith('.'))
  return readFileSync(join(home, directory, first), 'utf8')
    .split('\n', 8)
    .map(line => JSON.parse(line))
}

async function report(env, pipeline, totals) {
  const results = firstResults('out')
  console.log('\nSome results\n')
  show(
    results.map(({ medallion, payment_type, total_amount, credit_card_type }) => ({
      value: { medallion, payment_type, total_amount, credit_card_type },
    })),
  )
  console.log(`\nDead letters\n\n${await millrace(env, 'dlq', 'list', pipeline, '--limit', '5')}\nTotals\n\n${totals}`)
  await millrace({}, 'run', 'hourly.yaml')
  console.log('Fares by the hour, from examples/taxi/hourly.yaml\n')
  show(firstResults('out/hourly').map(value => ({ value })))
}

async function throughKafka({ brokers, from }) {
  const prefix = `millrace-demo-${Date.now()}-`
  const env = { KAFKA_BROKERS: brokers, PREFIX: prefix }
  const topics = ['trips', 'trips-typed', 'trips-dead'].map(name => prefix + name)
  console.log(`Running examples/taxi on Kafka at ${brokers} (from ${from}), with the topics ${prefix}*`)
  const admin = new kafkajs.Kafka({
    brokers: brokers.split(','),
    logLevel: kafkajs.logLevel.NOTHING,
    retry: { retries: 2 },
  }).admin()
  await admin
    .createTopics({
      topics: topics.map(topic => ({ topic, numPartitions: 4, replicationFactor: -1 })),
      waitForLeaders: false,
    })
    .catch(error => {
      throw new Error(`cannot create topics at ${brokers}: ${error.message}`)
    })
  try {
    const service = readFileSync(join(home, 'pipeline.yaml'), 'utf8')
    writeFileSync(join(home, 'pipeline.yaml'), service.replace('# end: latest', 'end: latest'))
    const source = { topics: [topics[1]], end: 'latest' }
    writeFileSync(
      join(home, 'read.yaml'),
      JSON.stringify({ name: `${prefix}read`, source, sink: { directory: 'out' }, deadLetter: { directory: 'dead' } }),
    )
    await millrace(env, 'run', 'feed.yaml')
    const totals = await millrace(env, 'run', 'pipeline.yaml')
    await millrace(env, 'run', 'read.yaml')
    await report(env, 'pipeline.yaml', totals)
  } finally {
    await admin.deleteTopics({ topics }).finally(() => admin.disconnect())
  }
}

console.log('Looking for a broker …')
const broker = await findBroker()
try {
  if (broker) await throughKafka(broker)
  else {
    console.log(
      'There is no KAFKA_BROKERS, no Docker engine that can run Kafka, and no Java with Maven. Running the same steps from files.',
    )
    await report({}, 'files.yaml', await millrace({}, 'run', 'files.yaml'))
  }
} catch (error) {
  console.error(error.message)
  process.exitCode = 1
} finally {
  await broker?.stop()
}
