import { lend } from '../../dist/common/host/module.js'
import { SettingsSource } from '../../dist/common/settings/source.js'
import { compile } from '../../dist/config/compile/compile.js'
import { Modules } from '../../dist/config/compile/modules.js'
import { batchOf } from './broker/batches.js'
import { Broker } from './broker/broker.js'
import { newDisk } from './memory-store.js'
import { Network } from './network.js'
import { Replica } from './replica.js'

export const GROUP = 'job'

/** A broker with the topics `out` and `dead`, and the replicas that are started against it. */
export class Deployment {
  replicas = []
  /** What the replicas have logged, and what has been done to them. */
  lines = []
  /** Those that have been lent to a plan, which holds them only weakly. */
  modules = []

  /** `partitions` is by source topic. */
  constructor(world, partitions) {
    this.world = world
    this.broker = new Broker(world)
    this.network = new Network(world, this.broker)
    for (const [topic, count] of Object.entries({ ...partitions, out: 1, dead: 1 }))
      this.broker.create(topic, count, { 'retention.ms': '-1' })
  }

  /** A step's `transformer` or `reducer` is a key of `modules`, whose values are used as they are, with no bundler. */
  async plan(settings, modules = {}) {
    this.modules.push(modules)
    const pipeline = {
      name: GROUP,
      sink: { topic: 'out' },
      deadLetter: { topic: 'dead' },
      workers: 1,
      ...settings,
      source: { topics: ['in'], ...settings.source },
      kafka: { brokers: 'broker', sessionTimeoutMs: 2000, transactionTimeoutMs: 1500, ...settings.kafka },
    }
    const file = new SettingsSource(pipeline, 'pipeline')
    class Lent extends Modules {
      named = async (_at, name) => lend(modules[name])
    }
    const { plan } = await compile(file, Lent)
    file.throwProblems()
    return plan
  }

  note(text) {
    this.lines.push(`${(this.world.elapsedMs / 1000).toFixed(3).padStart(8)}  ${text}`)
  }

  start(plan, { disk = newDisk(false), instanceId = undefined } = {}) {
    const name = `replica ${this.replicas.length}`
    const log = (level, message) => this.note(`${name} ${level}: ${message}`)
    this.note(`${name} starts`)
    this.replicas.push(new Replica(this, plan, { disk, instanceId, log }))
    return this.replicas.at(-1)
  }

  /** Appends `{ key, value, timestamp }` records to a partition, as one batch. A value that is not null becomes JSON. */
  send(topic, partition, records) {
    const encoded = records.map(({ value, ...rest }) => ({ ...rest, value: value && JSON.stringify(value) }))
    this.broker.logOf({ topic, partition }).append(batchOf(encoded))
  }

  results() {
    return this.broker.read('out').map(record => JSON.parse(record.value))
  }

  deadLetters() {
    return this.broker.read('dead').map(({ value, headers }) => ({
      value: JSON.parse(value),
      isReplayable: headers['millrace.replayable'] !== 'false',
      stage: JSON.parse(headers['millrace.carried'] ?? '{}').task?.[0] ?? headers['millrace.source.name'] ?? 'source',
      ...Object.fromEntries(['code', 'step', 'reason'].map(name => [name, headers[`millrace.error.${name}`]])),
    }))
  }

  /** The entries that a table's or a step's changelog holds, as `[partition, key, value]`. */
  entries(name) {
    const records = this.broker.read(`${GROUP}.${name}.changelog`)
    const last = new Map(records.map(record => [`${record.partition} ${record.key}`, record]))
    return [...last.values()].flatMap(({ partition, key, value }) =>
      value ? [[partition, key, JSON.parse(value)]] : [],
    )
  }

  committed(topic, partition) {
    return this.broker.group(GROUP).offsets.get(`${topic}-${partition}`)?.offset ?? 0
  }
}
