/** Finds a broker and a registry: one named in the environment, or else in Docker, or else from Maven on local Java. */

import { execFileSync } from 'node:child_process'
import { readdirSync } from 'node:fs'
import { cached, end, hasJava, launch, maven } from './java.js'
import { LocalKafka } from './local-kafka.js'
import { freePort, until } from './wait.js'

const APICURIO = '2.3.1.Final'
const CONFLUENT_API = '/apis/ccompat/v6'

/** What `start` gives, or undefined if there is no Docker engine, or it cannot pull or run the image. */
async function inDocker(what, start) {
  const containers = await import('testcontainers')
  if (!(await containers.getContainerRuntimeClient().catch(() => undefined))) return undefined
  return start(containers).catch(error => {
    console.error(`Docker could not start ${what} (${error.message.trim().split('\n')[0]}). Trying the next way.`)
  })
}

async function kafkaInDocker({ GenericContainer, Wait }) {
  const port = await freePort()
  const settings = {
    NODE_ID: 1,
    PROCESS_ROLES: 'broker,controller',
    LISTENERS: `PLAINTEXT://:${port},CONTROLLER://:9093`,
    ADVERTISED_LISTENERS: `PLAINTEXT://localhost:${port}`,
    CONTROLLER_LISTENER_NAMES: 'CONTROLLER',
    CONTROLLER_QUORUM_VOTERS: '1@localhost:9093',
    AUTO_CREATE_TOPICS_ENABLE: false,
    OFFSETS_TOPIC_REPLICATION_FACTOR: 1,
    TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1,
    TRANSACTION_STATE_LOG_MIN_ISR: 1,
    GROUP_INITIAL_REBALANCE_DELAY_MS: 0,
    GROUP_MIN_SESSION_TIMEOUT_MS: 1000,
  }
  const container = await new GenericContainer('apache/kafka:4.1.0')
    .withEnvironment(
      Object.fromEntries(Object.entries(settings).map(([name, value]) => [`KAFKA_${name}`, String(value)])),
    )
    .withExposedPorts({ container: port, host: port })
    .withWaitStrategy(Wait.forLogMessage('Kafka Server started'))
    .start()
  return { brokers: `localhost:${port}`, from: 'Docker', stop: () => container.stop() }
}

export async function findBroker(env = process.env) {
  if (env.KAFKA_BROKERS) return { brokers: env.KAFKA_BROKERS, from: 'KAFKA_BROKERS', async stop() {} }
  const contained = await inDocker('a broker', kafkaInDocker)
  if (contained || !hasJava()) return contained
  const kafka = await LocalKafka.start()
  return { brokers: kafka.brokers, from: 'Maven, on local Java', stop: () => kafka.stop() }
}

async function localRegistry() {
  const home = cached(`apicurio-${APICURIO}`, directory => {
    maven(
      directory,
      'dependency:copy',
      `-Dartifact=io.apicurio:apicurio-registry-app:${APICURIO}:tar.gz:all`,
      '-DoutputDirectory=.',
    )
    execFileSync('tar', ['xzf', readdirSync(directory).find(name => name.endsWith('.tar.gz'))], { cwd: directory })
  })
  const port = await freePort()
  const flags = ['-XX:TieredStopAtLevel=1', '-Dquarkus.http.host=127.0.0.1', `-Dquarkus.http.port=${port}`]
  const child = launch('java', [...flags, '-jar', `apicurio-registry-app-${APICURIO}-runner.jar`], { cwd: home })
  const url = `http://127.0.0.1:${port}${CONFLUENT_API}`
  await until(async () => (await fetch(`${url}/subjects`)).ok, 'the registry to start', 120)
  return { url, stop: () => end(child) }
}

async function registryInDocker(containers) {
  const container = await new containers.GenericContainer(`apicurio/apicurio-registry-mem:${APICURIO}`)
    .withExposedPorts(8080)
    .withWaitStrategy(containers.Wait.forHttp(`${CONFLUENT_API}/subjects`, 8080))
    .start()
  return {
    url: `http://${container.getHost()}:${container.getMappedPort(8080)}${CONFLUENT_API}`,
    stop: () => container.stop(),
  }
}

export async function findRegistry(env = process.env) {
  if (env.SCHEMA_REGISTRY_URL) return { url: env.SCHEMA_REGISTRY_URL, async stop() {} }
  return (await inDocker('a registry', registryInDocker)) ?? (hasJava() ? localRegistry() : undefined)
}
