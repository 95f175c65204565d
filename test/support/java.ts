import { execFileSync, spawn, spawnSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import { once } from 'node:events'
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { homedir } from 'node:os'
import { delimiter, join } from 'node:path'

const KAFKA_VERSION = process.env.KAFKA_VERSION ?? '4.4.0'
const CACHE = join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'millrace')

export const hasCommand = name => spawnSync('sh', ['-c', `command -v ${name}`]).status === 0
export const hasJava = () => ['java', 'javac', 'mvn'].every(hasCommand)

/** A directory in the cache, which `make` fills the first time. */
export function cached(name, make) {
  const home = join(CACHE, name)
  if (!existsSync(join(home, 'ready'))) {
    mkdirSync(home, { recursive: true })
    make(home)
    writeFileSync(join(home, 'ready'), '')
  }
  return home
}

export function maven(home, ...args) {
  console.error(`Fetching from Maven into ${home} …`)
  execFileSync('mvn', ['-q', '-B', ...args], { cwd: home, stdio: ['ignore', 2, 2] })
}

/** Apache Kafka's broker, clients and Streams, and Apache Avro. */
export function kafkaClasspath() {
  const home = cached(`kafka-${KAFKA_VERSION}`, directory => {
    const artifacts = [
      ...['kafka_2.13', 'kafka-tools', 'kafka-streams'].map(name => ['org.apache.kafka', name, KAFKA_VERSION]),
      ['org.apache.avro', 'avro', '1.12.0'],
    ]
    const list = artifacts.map(
      ([group, name, version]) =>
        `<dependency><groupId>${group}</groupId><artifactId>${name}</artifactId><version>${version}</version></dependency>`,
    )
    const pom = `<project><modelVersion>4.0.0</modelVersion><groupId>millrace</groupId><artifactId>jars</artifactId><version>1</version><dependencies>${list.join('')}</dependencies></project>`
    writeFileSync(join(directory, 'pom.xml'), pom)
    maven(directory, 'dependency:copy-dependencies', '-DoutputDirectory=jars')
  })
  return join(home, 'jars', '*')
}

/** The classpath for one Java source file, compiled against those. */
export function compiled(source) {
  const digest = createHash('sha256').update(readFileSync(source)).digest('hex').slice(0, 12)
  const home = cached(`classes-${KAFKA_VERSION}-${digest}`, directory => {
    execFileSync(
      'javac',
      ['-proc:none', '-nowarn', '-Xlint:-removal', '-cp', kafkaClasspath(), '-d', directory, source],
      {
        stdio: ['ignore', 2, 2],
      },
    )
  })
  return [home, kafkaClasspath()].join(delimiter)
}

const children = new Set()
process.on('exit', () => {
  for (const child of children) child.kill('SIGKILL')
})

/** Starts a process that will not outlive this one. */
export function launch(command, args, options = {}) {
  const child = spawn(command, args, { stdio: 'ignore', ...options })
  children.add(child)
  child.on('exit', () => children.delete(child))
  return child
}

export async function end(child, signal = 'SIGKILL') {
  if (child.exitCode === null && child.signalCode === null) await Promise.all([once(child, 'exit'), child.kill(signal)])
}
