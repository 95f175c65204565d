import { setTimeout as sleep } from 'node:timers/promises'
import { expect, onTestFinished } from 'vitest'
import { JavaClient } from '../support/client.js'
import { each, range, uniqueName } from '../support/millrace.js'
import { SERVICE, TopicJob } from '../support/topic-job.js'
import { until } from '../support/wait.js'

const KEYS = 24
const PER_TICK = 60
const isBad = n => n % 211 === 0

/** A pipeline with a table, fed without pause while faults happen, and then judged by Java's consumer. */
export class Flow {
  replicas = new Map()
  sent = 0
  feeding = true

  static async start(kafka, { brokers = kafka.brokers, replicas = 2, aborting = false } = {}) {
    const flow = new Flow()
    const four = { partitions: 4 }
    flow.job = await TopicJob.create(kafka.client, [], {
      source: SERVICE,
      kafka: { brokers, sessionTimeoutMs: 4000, transactionTimeoutMs: 4000 },
      steps: [
        each(
          "v.count = context.table('counts').increment(String(record.key)); if (v.n % 211 === 0) throw new Error('counted, then failed')",
        ),
      ],
      topics: { in: four, changelog: four, out: { partitions: 3 } },
    })
    for (const replica of range(replicas)) flow.add(replica)
    flow.fed = flow.feed(new JavaClient(kafka.brokers), aborting)
    onTestFinished(() => flow.stopFeeding())
    return flow
  }

  add(replica) {
    this.replicas.set(replica, this.job.start(undefined, { MILLRACE_INSTANCE_ID: `replica-${replica}` }))
  }

  async feed(client, aborting) {
    const [real, doomed] = aborting ? range(2).map(() => client.transaction(uniqueName())) : []
    const recordsFrom = (first, sign) =>
      range(PER_TICK).map(index => ({ key: `k${index % KEYS}`, value: { n: sign * (first + index) } }))
    for (; this.feeding; this.sent += PER_TICK) {
      await doomed?.begin()
      await doomed?.send(this.job.in, recordsFrom(1, -1))
      await real?.begin()
      await (real ?? client).send(this.job.in, recordsFrom(this.sent, 1))
      await real?.commit()
      await doomed?.abort()
      await sleep(30)
    }
    await client.close()
  }

  stopFeeding() {
    this.feeding = false
    return this.fed
  }

  logs = () => Array.from(this.replicas.values(), replica => replica.stderr.slice(-2000)).join('\n')

  /** Waits until all that has been sent by now has committed. */
  async progress() {
    const { client, name, in: topic } = this.job
    const end = await until(() => client.call('ends', { topic }))
    await until(async () => (await client.call('committed', { group: name })) >= end, this.logs, 120)
  }

  /** Each record must have taken effect once and in order, in the output, the dead letters and the table. */
  async audit() {
    const { job } = this
    await this.stopFeeding()
    const expected = new Map(range(KEYS).map(key => [`k${key}`, []]))
    for (const n of range(this.sent).filter(n => !isBad(n))) {
      const values = expected.get(`k${(n % PER_TICK) % KEYS}`)
      values.push(`{"n":${n},"count":${values.length + 1}}`)
    }
    await until(async () => (await job.client.lag(job.name, job.in)) === 0, this.logs, 120)
    for (const replica of this.replicas.values()) {
      expect(replica.running, replica.stderr).toBe(true)
      expect((await replica.kill('SIGTERM')).status).toBe(0)
    }
    // A dead replica's open transaction hides what follows it until it times out. A last record shows when none is left.
    for (const [topic, count] of [
      [job.out, 3],
      [job.dead, 1],
      [job.changelog, 4],
    ]) {
      await job.client.send(
        topic,
        range(count).map(partition => ({ partition, key: 'end', value: 0 })),
      )
      await until(
        async () => (await job.client.read(topic)).filter(record => String(record.key) === 'end').length === count,
      )
    }
    const read = async topic => (await job.client.read(topic)).filter(record => String(record.key) !== 'end')
    const found = new Map(range(KEYS).map(key => [`k${key}`, []]))
    for (const { key, value } of await read(job.out)) found.get(String(key)).push(String(value))
    for (const [key, values] of expected) expect(found.get(key), key).toEqual(values)
    expect((await read(job.dead)).map(letter => JSON.parse(letter.value).n).sort((a, b) => a - b)).toEqual(
      range(this.sent).filter(isBad),
    )
    expect(new Map((await read(job.changelog)).map(({ key, value }) => [String(key), Number(value)]))).toEqual(
      new Map(Array.from(expected, ([key, values]) => [key, values.length])),
    )
  }
}
