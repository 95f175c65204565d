import { afterAll, beforeAll } from 'vitest'
import { JavaClient } from './client.js'
import { hasJava } from './java.js'
import { Folder, merged, uniqueName } from './millrace.js'

/** `npm test` finds the servers, and names them in the environment. */
export const noBroker = !process.env.KAFKA_BROKERS || !hasJava()
export const noRegistry = noBroker || !process.env.SCHEMA_REGISTRY_URL

/** A Java client for the tests of one suite. */
export function sharedBroker() {
  const shared = {}
  beforeAll(() => {
    shared.client = new JavaClient(process.env.KAFKA_BROKERS)
  })
  afterAll(() => shared.client.close())
  return shared
}

export const asRecords = values => values.map(value => ({ value }))

/** A pipeline between three new topics, which ends at the input's end unless `source.end` is undefined. */
export class TopicJob extends Folder {
  name = uniqueName();
  in = `${this.name}-in`
  out = `${this.name}-out`
  dead = `${this.name}-dead`
  changelog = `${this.name}-changelog`

  /** `topics` gives `partitions` and settings for `in`, `out`, `dead` and, for a table named `counts`, `changelog`. */
  static async create(client, records, { topics = {}, producer = {}, ...settings } = {}) {
    const job = new TopicJob()
    job.client = client
    for (const role of ['in', 'out', 'dead', ...(topics.changelog ? ['changelog'] : [])]) {
      const { partitions = 1, ...config } = topics[role] ?? {}
      await client.create(
        job[role],
        partitions,
        role === 'changelog' ? { 'cleanup.policy': 'compact', ...config } : config,
      )
    }
    job.settings = {
      name: job.name,
      kafka: { brokers: client.brokers },
      source: { topics: [job.in], end: 'latest' },
      sink: { topic: job.out },
      deadLetter: { topic: job.dead },
      tables: topics.changelog ? { counts: { topic: job.changelog } } : {},
      workers: 1,
      http: { port: 0 },
    }
    job.change(settings)
    await client.send(job.in, records, producer)
    return job
  }

  change(settings) {
    this.settings = merged(this.settings, settings)
    this.write({ 'pipeline.yaml': this.settings })
  }

  send(values) {
    return this.client.send(this.in, asRecords(values))
  }

  results() {
    return this.client.values(this.out)
  }

  /** Each dead letter's source offset and code. */
  async failures() {
    return (await this.client.read(this.dead)).map(letter => [
      Number(letter.header('source.offset')),
      letter.header('error.code'),
    ])
  }

  /** Waits until the group has committed all of the input, and readers can see this many results. */
  async caughtUp(service, results) {
    await service.until(
      async () =>
        (await this.client.lag(this.name, this.in)) === 0 && (await this.client.read(this.out)).length >= results,
      90,
    )
  }
}

export const SERVICE = { end: undefined }
