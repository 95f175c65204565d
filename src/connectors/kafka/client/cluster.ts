import { Invalid, Outage } from '../../../common/errors.js'
import type { KafkaSettings } from '../../../common/settings/connections.js'
import { sleep } from '../../../common/time/waiting.js'
import { BrokerError, check, Refusal } from './errors.js'
import { HostAddresses } from './host-addresses.js'
import { type Address, type Api, findCoordinator, saslHandshake } from './kafkajs.js'
import { Link, textOf } from './link.js'
import { type Metadata, metadata, newest, type TopicMetadata } from './metadata.js'
import type { TopicPartition } from './partitions.js'
import { TopicIds } from './topic-ids.js'

const REQUEST_TIMEOUT_MS = 15_000
const METADATA_TIMEOUT_MS = 5000
const PATIENCE_MS = 10_000
const REMIND_MS = 60_000

/** A broker answers one request at a time on each socket, so each kind of request that must not wait has its own socket. */
export type Channel = 'control' | 'admin' | 'group' | 'transaction' | 'offsets' | 'produce' | `fetch ${string}`

type Connection = Pick<Link, 'alive' | 'hasSpare' | 'send' | 'close'>

/** Opens one connection to a broker. */
export type Connect = (...to: ConstructorParameters<typeof Link>) => Connection

export interface Coordinator {
  kind: 'group' | 'transactional id'
  key: string
}

export const nameOf = ({ kind, key }: Coordinator): string => `the ${kind} "${key}"`

function seedsOf({ brokers = process.env.KAFKA_BROKERS }: KafkaSettings): Address[] {
  const names = [brokers ?? []]
    .flat()
    .flatMap(each => each.split(','))
    .map(each => each.trim())
    .filter(Boolean)
  if (names.length === 0)
    throw new Invalid('no Kafka brokers are named. Set kafka.brokers or KAFKA_BROKERS, such as localhost:9092.')
  return names.map(name => {
    const [, bracketed, plain, port = 9092] = /^(?:\w+:\/\/)?(?:\[(.+)\]|([\w.-]+))(?::(\d+))?$/.exec(name) ?? []
    if (!(bracketed ?? plain) || Number(port) > 65_535)
      throw new Invalid('kafka.brokers must list addresses as host:port')
    return { host: bracketed ?? plain, port: Number(port) }
  })
}

/** Where a cluster's brokers, leaders and coordinators are, and the connections to them. */
export class Cluster {
  private readonly seeds: Address[]
  private readonly brokers = new Map<number, Address>()
  private readonly topics = new Map<string, TopicMetadata | undefined>()
  private readonly ids = new TopicIds()
  private readonly coordinators = new Map<string, Address>()
  private readonly links = new Map<string, Connection>()
  private readonly hosts = new Map<string, HostAddresses>()
  private readonly toldAt = new Map<string, number>()
  /** A request outside the control channel has succeeded. So the settings are right, and a broker that refuses them is at fault. */
  private hasWorked = false
  private lastAnswered: Address | undefined
  private refreshing: Promise<void> | undefined
  private closed = false

  /** `warn` reports a quota or refused connections, once a minute for each broker. Neither need stop any work. */
  constructor(
    readonly settings: KafkaSettings,
    private readonly warn: (message: string) => void = () => {},
    private readonly connect: Connect = (...to) => new Link(...to),
  ) {
    this.seeds = seedsOf(settings)
  }

  async send<Params, Reply>(
    to: Address,
    channel: Channel,
    api: Api<Params, Reply>,
    params: Params,
    timeoutMs = REQUEST_TIMEOUT_MS,
  ): Promise<Reply> {
    for (;;) {
      const link = this.linkTo(to, channel)
      try {
        const reply = await link.send(api, params, timeoutMs)
        this.hasWorked ||= channel !== 'control'
        return reply
      } catch (error) {
        if (link.hasSpare && error instanceof Outage) continue
        if (!(error instanceof Refusal && this.hasWorked)) throw error
        if (this.isDue(`refusal@${textOf(to)}`)) this.warn(error.reason)
        throw new Outage(error.reason)
      }
    }
  }

  private linkTo(to: Address, channel: Channel): Connection {
    if (this.closed) throw new Outage('the connection to Kafka is closed')
    const broker = textOf(to)
    const known = this.links.get(`${channel}@${broker}`)
    if (known?.alive) return known
    const addresses = this.hosts.get(broker) ?? new HostAddresses()
    this.hosts.set(broker, addresses)
    const onThrottle = (request: string, ms: number): void => {
      if (this.isDue(`quota@${broker}`))
        this.warn(
          `a quota on the broker at ${broker} throttles the client "${this.settings.clientId}": ${request} must wait ${ms} ms`,
        )
    }
    // The loop waits for each write, and a write is of no use once its transaction has timed out.
    const maxThrottleMs = channel === 'produce' ? this.settings.transactionTimeoutMs : Number.POSITIVE_INFINITY
    const options = { reuseBuffers: channel.startsWith('fetch'), addresses, maxThrottleMs, onThrottle }
    const link = this.connect({ host: to.host, port: to.port }, this.settings, options)
    this.links.set(`${channel}@${broker}`, link)
    return link
  }

  private isDue(subject: string): boolean {
    const now = performance.now()
    if (now - (this.toldAt.get(subject) ?? -REMIND_MS) < REMIND_MS) return false
    this.toldAt.set(subject, now)
    return true
  }

  /** Fails whatever is in flight on a channel. */
  hangUp(channel: Channel): void {
    for (const [key, link] of this.links) {
      if (!key.startsWith(`${channel}@`)) continue
      link.close()
      this.links.delete(key)
    }
  }

  close(): void {
    this.closed = true
    for (const link of this.links.values()) link.close()
  }

  /** Fetches metadata for these topics and every topic that has been named before. Topics are never created. */
  async refresh(topics: string[] = []): Promise<void> {
    const fresh = topics.filter(topic => !this.topics.has(topic))
    for (const topic of fresh) this.topics.set(topic, undefined)
    if (fresh.length > 0) await this.refreshing?.catch(() => {})
    this.refreshing ??= this.askFirst(metadata, [...this.topics.keys()])
      .then(([reply, teller]) => this.learn(reply, teller))
      .finally(() => (this.refreshing = undefined))
    await this.refreshing
  }

  /** The sorted names of all the topics that we may see, except Kafka's internal topics. */
  async listTopics(): Promise<string[]> {
    const { topics } = await this.askAny(metadata, null)
    return [...topics.keys()].filter(name => !name.startsWith('__')).sort()
  }

  /** Makes another broker the first to be asked, since a broker that answers may still be out of date. */
  rotate(): void {
    const all = [...this.brokers.values()]
    const at = all.findIndex(each => this.lastAnswered && textOf(each) === textOf(this.lastAnswered))
    this.lastAnswered = all[(at + 1) % all.length]
  }

  /** Fetches metadata from every broker that will answer. Use it before a decision that cannot be undone. */
  async refreshFromAll(): Promise<void> {
    const ask = async (broker: Address): Promise<void> =>
      this.learn(await this.send(broker, 'control', metadata, [...this.topics.keys()], METADATA_TIMEOUT_MS), broker)
    await Promise.allSettled([...this.brokers.values()].map(ask))
  }

  /** Throws unless the last refresh found the topic. */
  partitionsOf(topic: string): TopicPartition[] {
    const found = this.topics.get(topic)
    check(found?.errorCode ?? 5, 'Metadata', `the topic "${topic}"`)
    return Array.from({ length: found?.partitions.size ?? 0 }, (_, partition) => ({ topic, partition }))
  }

  /** Returns the same object for the same broker, until the next refresh. */
  leaderOf({ topic, partition }: TopicPartition): Address | undefined {
    return this.brokers.get(this.topics.get(topic)?.partitions.get(partition)?.leader ?? -1)
  }

  addressOf(broker: number): Address | undefined {
    return this.brokers.get(broker)
  }

  /** The id as Kafka prints it. Undefined if the brokers have no ids, or the last refresh did not find the topic. */
  topicIdOf(topic: string): string | undefined {
    return this.topics.get(topic)?.id
  }

  private async learn({ brokers, topics }: Metadata, teller: Address): Promise<void> {
    const doubted = await this.doubted({ brokers, topics }, teller)
    if (brokers.size > 0) this.brokers.clear()
    for (const [id, address] of brokers) this.brokers.set(id, address)
    const isBelieved = (leader: number): boolean => textOf(this.brokers.get(leader) ?? teller) === textOf(teller)
    for (const [name, told] of topics) {
      if (doubted.has(name) || (told.id && !this.ids.accept(name, told.id, textOf(teller)))) continue
      this.topics.set(name, newest(this.topics.get(name), told, isBelieved))
    }
  }

  /** The topics for which `teller` reports a new id, while another broker that is still in the cluster reports the known id. */
  private async doubted({ brokers, topics }: Metadata, teller: Address): Promise<Set<string>> {
    const doubted = new Set<string>()
    for (const [name, { id }] of topics) {
      const witnesses = id ? this.ids.witnessesAgainst(name, id, textOf(teller)) : []
      const ask = async (witness: Address): Promise<void> => {
        const reply = await this.send(witness, 'control', metadata, [name], METADATA_TIMEOUT_MS)
        const given = reply.topics.get(name)?.id
        if (given === this.ids.of(name)) doubted.add(name)
        else if (given) this.ids.accept(name, given, textOf(witness))
      }
      if (witnesses.length === 0) continue
      await Promise.allSettled([...brokers.values()].filter(each => witnesses.includes(textOf(each))).map(ask))
      if (this.ids.of(name) === id) doubted.delete(name)
    }
    return doubted
  }

  /**
   * Calls a coordinator, and retries for as long as the broker answers that it did nothing and a retry may work. A lost
   * connection is never retried here: the request may still arrive, and only the caller knows whether that matters.
   */
  async atCoordinator<T>(
    coordinator: Coordinator,
    call: (address: Address) => Promise<T>,
    signal?: AbortSignal,
  ): Promise<T> {
    const name = nameOf(coordinator)
    const started = performance.now()
    for (;;) {
      try {
        const address = this.coordinators.get(name) ?? (await this.find(coordinator))
        this.coordinators.set(name, address)
        return await call(address)
      } catch (error) {
        const remedy = error instanceof BrokerError ? error.remedy : undefined
        if (remedy === undefined || remedy === 'relocate') this.coordinators.delete(name)
        const waitedMs = performance.now() - started
        if (remedy === undefined || remedy === 'recover' || waitedMs > PATIENCE_MS) throw error
        // Transaction markers take a few milliseconds to write, and an election takes some seconds.
        await sleep(Math.min(200, Math.max(remedy === 'retry' ? 1 : 20, waitedMs / 4)), signal)
      }
    }
  }

  private async find(coordinator: Coordinator): Promise<Address> {
    const reply = await this.askAny(findCoordinator, {
      coordinatorKey: coordinator.key,
      coordinatorType: coordinator.kind === 'group' ? 0 : 1,
    })
    check(reply.errorCode, 'FindCoordinator', nameOf(coordinator))
    return reply.coordinator
  }

  async askAny<Params, Reply>(api: Api<Params, Reply>, params: Params): Promise<Reply> {
    return (await this.askFirst(api, params))[0]
  }

  /** Returns the first reply that any broker gives, and that broker. */
  private async askFirst<Params, Reply>(api: Api<Params, Reply>, params: Params): Promise<[Reply, Address]> {
    const candidates = [...(this.lastAnswered ? [this.lastAnswered] : []), ...this.brokers.values(), ...this.seeds]
    let failure: unknown
    for (const address of new Map(candidates.map(each => [textOf(each), each])).values()) {
      try {
        const reply = await this.send(address, 'control', api, params, METADATA_TIMEOUT_MS)
        this.lastAnswered = address
        return [reply, address]
      } catch (error) {
        if (!(error instanceof Outage || error instanceof Refusal)) throw error
        if (!(failure instanceof Refusal)) failure = error
      }
    }
    this.lastAnswered = undefined
    if (failure instanceof Outage && this.brokers.size === 0 && !this.settings.sasl) await this.refuseIfSaslIsNeeded()
    throw failure
  }

  /** A broker that wants SASL just hangs up on a client without it. But if asked for a mechanism, it lists its mechanisms. */
  private async refuseIfSaslIsNeeded(): Promise<void> {
    const reply = await this.send(
      this.seeds[0],
      'control',
      saslHandshake,
      { mechanism: 'NONE' },
      METADATA_TIMEOUT_MS,
    ).catch(() => undefined)
    if (reply?.enabledMechanisms.length)
      throw new Invalid(
        `the brokers need authentication. Set kafka.sasl, with one of: ${reply.enabledMechanisms.join(', ').toLowerCase()}.`,
      )
  }
}
