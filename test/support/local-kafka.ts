import { once } from 'node:events'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { JavaClient } from './client.js'
import { end, kafkaClasspath, launch } from './java.js'
import { freePort, until } from './wait.js'

/** Apache Kafka on loopback. With several brokers, node 0 is only the controller, so that any broker can die. */
export class LocalKafka {
  home = mkdtempSync(join(tmpdir(), 'millrace-kafka-'))
  processes = new Map()

  /** `listeners` are further ones on the first broker, as `{ name, protocol, port, advertisedPort }`. */
  static async start({ brokers = 1, listeners = [], settings = {}, formatArgs = [], quick = true } = {}) {
    const kafka = new LocalKafka()
    kafka.flags = quick ? ['-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC'] : []
    kafka.nodes = Array.from({ length: brokers }, (_, index) => index + (brokers > 1 ? 1 : 0))
    const ports = new Map()
    for (const node of [-1, ...kafka.nodes]) ports.set(node, await freePort())
    kafka.brokers = kafka.nodes.map(node => `127.0.0.1:${ports.get(node)}`).join(',')
    try {
      for (const node of new Set([0, ...kafka.nodes])) {
        const own = ports.has(node)
          ? [{ name: 'PLAINTEXT', port: ports.get(node) }, ...(node === kafka.nodes[0] ? listeners : [])]
          : []
        const all = {
          ...nodeSettings(node, own, ports.get(-1), brokers),
          'log.dirs': join(kafka.home, `data-${node}`),
          ...settings,
        }
        writeFileSync(
          kafka.configOf(node),
          Object.entries(all)
            .map(([key, value]) => `${key}=${value}\n`)
            .join(''),
        )
        await once(
          kafka.java(
            'kafka.tools.StorageTool',
            'format',
            '-t',
            'TWlsbHJhY2UtdGVzdHMtMQ',
            '-c',
            kafka.configOf(node),
            ...formatArgs,
          ),
          'exit',
        )
        kafka.startNode(node)
      }
      kafka.client = new JavaClient(kafka.brokers)
      await until(async () => (await kafka.client.call('brokers')) === brokers, 'Kafka to start', 120)
      return kafka
    } catch (error) {
      await kafka.stop()
      throw error
    }
  }

  configOf(node) {
    return join(this.home, `${node}.properties`)
  }

  java(...args) {
    return launch('java', ['-Xmx1g', ...this.flags, '-cp', kafkaClasspath(), ...args])
  }

  startNode(node) {
    this.processes.set(node, this.java('kafka.Kafka', this.configOf(node)))
  }

  stopNode(node, signal = 'SIGKILL') {
    return end(this.processes.get(node), signal)
  }

  async stop() {
    await this.client?.close()
    for (const node of this.processes.keys()) await this.stopNode(node)
    rmSync(this.home, { recursive: true, force: true })
  }
}

function nodeSettings(node, listeners, controllerPort, copies) {
  const all = [...listeners, ...(node === 0 ? [{ name: 'CONTROLLER', port: controllerPort }] : [])]
  const addresses = (list, portOf) => list.map(each => `${each.name}://127.0.0.1:${portOf(each)}`).join(',')
  return {
    'node.id': node,
    'broker.rack': `rack-${node}`,
    'process.roles': [listeners.length > 0 && 'broker', node === 0 && 'controller'].filter(Boolean).join(','),
    'controller.quorum.voters': `0@127.0.0.1:${controllerPort}`,
    'controller.listener.names': 'CONTROLLER',
    listeners: addresses(all, each => each.port),
    ...(listeners.length > 0 && {
      'advertised.listeners': addresses(listeners, each => each.advertisedPort ?? each.port),
    }),
    'listener.security.protocol.map': [{ name: 'CONTROLLER' }, ...listeners]
      .map(each => `${each.name}:${each.protocol ?? 'PLAINTEXT'}`)
      .join(','),
    'auto.create.topics.enable': false,
    'default.replication.factor': copies,
    'min.insync.replicas': Math.min(copies, 2),
    'offsets.topic.replication.factor': copies,
    'offsets.topic.num.partitions': 3,
    'transaction.state.log.replication.factor': copies,
    'transaction.state.log.min.isr': Math.min(copies, 2),
    'transaction.state.log.num.partitions': 3,
    'transaction.abort.timed.out.transaction.cleanup.interval.ms': 500,
    'group.initial.rebalance.delay.ms': 0,
    'group.min.session.timeout.ms': 1000,
    'broker.heartbeat.interval.ms': 500,
    'broker.session.timeout.ms': 4000,
    'log.cleaner.backoff.ms': 500,
    'log.cleaner.dedupe.buffer.size': 8_000_000,
    'log.segment.delete.delay.ms': 0,
  }
}
