import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { compiled, end, launch } from './java.js'
import { until } from './wait.js'

export const clientClasspath = () => compiled(fileURLToPath(new URL('Client.java', import.meta.url)))

const toWire = field =>
  field === null || field === undefined
    ? null
    : Buffer.from(Buffer.isBuffer(field) || typeof field === 'string' ? field : JSON.stringify(field)).toString(
        'latin1',
      )
const fromWire = text => (text === null ? null : Buffer.from(text, 'latin1'))

/** Java's client, in a process of its own. All that Millrace writes to Kafka is judged through it. */
export class JavaClient {
  waiting = []

  constructor(brokers) {
    this.brokers = brokers
    this.child = launch(
      'java',
      ['-XX:+UseSerialGC', '-XX:TieredStopAtLevel=1', '-cp', clientClasspath(), 'Client', brokers],
      { stdio: ['pipe', 'pipe', 'pipe'] },
    )
    let log = ''
    this.child.stderr.on('data', text => (log = (log + text).slice(-3000)))
    this.child.on('close', () => {
      for (const { reject } of this.waiting.splice(0)) reject(new Error(`the Java client has ended\n${log}`))
    })
    createInterface({ input: this.child.stdout }).on('line', line => {
      const { result, error } = JSON.parse(line)
      const { resolve, reject } = this.waiting.shift()
      if (error) reject(new Error(error))
      else resolve(result)
    })
  }

  call(action, fields = {}) {
    this.child.stdin.write(`${JSON.stringify({ do: action, ...fields })}\n`)
    return new Promise((resolve, reject) => this.waiting.push({ resolve, reject }))
  }

  async create(topic, partitions = 1, config = {}) {
    await this.call('create', { topic, number: partitions, config })
    await until(async () => (await this.call('ends', { topic })) === 0)
    return topic
  }

  /** A record is `{ key, value, headers, timestamp, partition }`, whose fields are bytes, text or JSON values. */
  send(topic, records, config = {}, rounds = 1) {
    const wire = records.map(record => ({
      ...record,
      key: toWire(record.key),
      value: toWire(record.value),
      headers: record.headers?.map(([key, value]) => [key, toWire(value)]),
    }))
    return this.call('send', { topic, records: wire, config, rounds })
  }

  transaction(id) {
    const config = { 'transactional.id': id }
    const step = (name, more = {}) => this.call('transaction', { config, step: name, ...more })
    return {
      begin: () => step('begin'),
      commit: () => step('commit'),
      abort: () => step('abort'),
      send: (topic, records) => this.send(topic, records, config),
      sendOffset: (group, topic, number) => step('offsets', { group, topic, number }),
    }
  }

  async read(topic) {
    return (await this.call('read', { topic })).map(record => {
      const headers = record.headers.map(([key, value]) => [key, fromWire(value)])
      const header = name => headers.find(([key]) => key === `millrace.${name}`)?.[1].toString()
      return { ...record, key: fromWire(record.key), value: fromWire(record.value), headers, header }
    })
  }

  async values(topic) {
    return (await this.read(topic)).map(record => record.value && JSON.parse(record.value))
  }

  async lag(group, topic) {
    return (await this.call('ends', { topic })) - (await this.call('committed', { group }))
  }

  close() {
    return end(this.child)
  }
}
