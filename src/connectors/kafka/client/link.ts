import { connect as connectTcp, isIP, type Socket } from 'node:net'
import { connect as connectTls } from 'node:tls'
import { codeOf, Invalid, messageOf, Outage } from '../../../common/errors.js'
import type { KafkaSettings } from '../../../common/settings/connections.js'
import { sleep, unlessAborted } from '../../../common/time/waiting.js'
import { Refusal } from './errors.js'
import { Frames } from './frames.js'
import type { HostAddresses } from './host-addresses.js'
import { type Address, type Api, apiVersions, Connection, type KafkaJsConnection } from './kafkajs.js'
import { quotable, saslOptions, tlsOptions } from './security.js'
import { WireWriter } from './wire.js'

const CONNECT_TIMEOUT_MS = 10_000
/** The time limit for the first answer from one address of a host name, while other addresses are yet to be tried. */
const SPARE_TIMEOUT_MS = 3000
const CERTIFICATE_FAULT =
  /CERT|UNABLE_TO_(VERIFY|GET_ISSUER)|ERR_SSL_.*ALERT_(?!INTERNAL)|ERR_OSSL|ERR_SSL_WRONG_VERSION/
const SILENT = { namespace: () => SILENT, debug() {}, info() {}, warn() {}, error() {} }

export const textOf = ({ host, port }: Address): string => `${host}:${port}`

interface LinkOptions {
  /** A reply's bytes are good only until the next request. */
  reuseBuffers: boolean
  addresses: HostAddresses
  /** A request fails once a quota has held it back for this long. */
  maxThrottleMs: number
  onThrottle(request: string, ms: number): void
}

/**
 * One socket to one broker. After any fault the link is dead for good, so that no half-read reply or late event can
 * touch a later request. Requests take turns, as they would at the broker anyway. That also keeps them out of a SASL
 * exchange.
 */
export class Link {
  /** The link died before any request was sent, and the host name has another address to try. */
  hasSpare = false
  private readonly connection: KafkaJsConnection
  private readonly death = new AbortController()
  private readonly name: string
  private socket: Socket | undefined
  private versions: Map<number, { minVersion: number; maxVersion: number }> | undefined
  private turn: Promise<unknown> = Promise.resolve()
  /** The address that took the connection. */
  private remote: string | undefined
  private silence: NodeJS.Timeout | undefined
  private throttledUntil = 0
  /** Why the broker refused SASL, in its own words. */
  private objection: string | undefined

  constructor(
    private readonly address: Address,
    private readonly settings: KafkaSettings,
    private readonly options: LinkOptions,
  ) {
    this.name = `the broker at ${textOf(address)}`
    this.connection = new Connection({
      ...address,
      clientId: settings.clientId,
      sasl: saslOptions(settings),
      logger: SILENT,
      connectionTimeout: CONNECT_TIMEOUT_MS,
      requestTimeout: CONNECT_TIMEOUT_MS,
      enforceRequestTimeout: false,
      socketFactory: ({ onConnect }) => this.openSocket(onConnect),
    })
    // Left alone, kafkajs's request queue re-arms a timer every millisecond for the life of the connection.
    const queue = this.connection.requestQueue
    const schedule = queue.scheduleCheckPendingRequests.bind(queue)
    queue.scheduleCheckPendingRequests = () => queue.pending.length > 0 && schedule()
    // A broker answers a bad OAUTHBEARER token with a challenge, which kafkajs takes for success. Only SASL goes through here.
    const send = this.connection.send.bind(this.connection)
    this.connection.send = async request => {
      const reply = await send(request).catch(error => {
        this.objection = messageOf(error)
        throw error
      })
      if (settings.sasl?.mechanism !== 'oauthbearer' || !reply.authBytes?.includes('"status"')) return reply
      this.objection = /"status"\s*:\s*"([^"]*)"/.exec(reply.authBytes.toString())?.[1]
      throw new Error('the token was refused')
    }
  }

  get alive(): boolean {
    return !this.death.signal.aborted
  }

  /** `timeoutMs` limits silence. A reply may take any time while its bytes keep coming, and a quota's wait comes on top. */
  send<Params, Reply>(oldest: Api<Params, Reply>, params: Params, timeoutMs: number): Promise<Reply> {
    const sent = this.turn.then(async () => {
      if (!this.versions) await this.within(CONNECT_TIMEOUT_MS, () => this.greet())
      const newer = oldest.newer?.(params)
      const api = newer && this.speaks(newer) ? newer : oldest
      if (!this.speaks(api)) {
        throw new Invalid(
          `${this.name} does not speak ${api.name} version ${api.version}. Millrace needs Kafka 2.5 or later.`,
        )
      }
      if (this.throttledUntil > performance.now()) await this.waitForQuota()
      return this.within(timeoutMs, () => this.authenticate().then(() => this.exchange(api, params)))
    })
    this.turn = sent.catch(() => {})
    return sent
  }

  close(reason: Error = new Outage(`the connection to ${this.name} was closed`)): void {
    if (!this.alive) return
    this.death.abort(reason)
    this.connection.rejectRequests(reason)
    this.connection.requestQueue.destroy()
    this.socket?.destroy()
  }

  private async waitForQuota(): Promise<void> {
    const { maxThrottleMs } = this.options
    const leftMs = Math.ceil(this.throttledUntil - performance.now())
    await sleep(Math.max(1, Math.min(leftMs, maxThrottleMs)), this.death.signal)
    if (leftMs > maxThrottleMs) this.close(new Outage(`a quota on ${this.name} holds a request back for ${leftMs} ms`))
  }

  private speaks({ key, version }: { key: number; version: number }): boolean {
    const { minVersion = 0, maxVersion = -1 } = this.versions?.get(key) ?? {}
    return version >= minVersion && version <= maxVersion
  }

  private async within<T>(timeoutMs: number, work: () => Promise<T>): Promise<T> {
    this.death.signal.throwIfAborted()
    this.allowSilence(timeoutMs)
    try {
      return await unlessAborted(work(), this.death.signal)
    } catch (error) {
      this.fail(error)
      throw this.death.signal.reason
    } finally {
      clearTimeout(this.silence)
      this.silence = undefined
    }
  }

  private allowSilence(ms: number): void {
    clearTimeout(this.silence)
    this.silence = setTimeout(() => this.fail(new Outage(`${this.name} did not answer in ${ms} ms`)), ms)
  }

  private fail(error: unknown): void {
    if (!this.alive) return
    if (this.remote && !this.versions) {
      this.hasSpare = this.options.addresses.hasSpareFor(this.remote)
      this.options.addresses.failed(this.remote)
    }
    this.close(error instanceof Invalid || error instanceof Outage ? error : this.explain(error))
  }

  private explain(error: unknown): Error {
    const code = codeOf(error) ?? codeOf((error as AggregateError).errors?.[0])
    if (!this.versions && CERTIFICATE_FAULT.test(code ?? ''))
      return new Refusal(`TLS with ${this.name} failed (${code})`, 'Check kafka.ssl.')
    return new Outage(`${this.versions ? 'lost' : 'cannot reach'} ${this.name} (${code ?? messageOf(error)})`)
  }

  private openSocket(onConnect: () => void): Socket {
    const { addresses, reuseBuffers } = this.options
    const deliver = (frame: Buffer): void => {
      this.connection.requestQueue.fulfillRequest({
        correlationId: frame.readInt32BE(0),
        payload: frame.subarray(4),
        size: frame.length,
      })
    }
    const frames = new Frames(reuseBuffers, deliver, this.name)
    const callback = (count: number): boolean => {
      this.silence?.refresh()
      try {
        frames.advance(count)
      } catch (error) {
        this.fail(error)
      }
      return true
    }
    const options = { ...this.address, lookup: addresses.lookup, onread: { buffer: () => frames.target(), callback } }
    try {
      const tls = tlsOptions(this.settings)
      this.socket = tls
        ? connectTls({ ...options, servername: isIP(options.host) ? undefined : options.host, ...tls }, onConnect)
        : connectTcp(options, onConnect)
    } catch (error) {
      this.fail(error)
      throw error
    }
    const advice = (): string =>
      this.settings.ssl && !this.versions ? '; it may need a client certificate in kafka.ssl' : ''
    const hangUp = (): void => this.fail(new Error(`it closed the connection${advice()}`))
    return this.socket
      .setNoDelay(true)
      .setKeepAlive(true, 60_000)
      .once('connect', () => {
        this.remote = this.socket?.remoteAddress
        if (this.remote && addresses.hasSpareFor(this.remote)) this.allowSilence(SPARE_TIMEOUT_MS)
      })
      .on('error', error => this.fail(error))
      .on('end', hangUp)
      .on('close', hangUp)
  }

  private async greet(): Promise<void> {
    await this.connection.connect()
    const reply = await this.exchange(apiVersions, {})
    this.versions = new Map(reply.apiVersions.map(each => [each.apiKey, each]))
    if (this.remote) this.options.addresses.worked(this.remote)
    this.connection.setVersions(Object.fromEntries(this.versions))
    this.connection.setSupportAuthenticationProtocol(true)
  }

  /** Also renews a session that is about to expire. A fault that leaves the socket open is the broker's refusal. */
  private async authenticate(): Promise<void> {
    if (!this.settings.sasl) return
    const { connection } = this
    const isRenewal = connection.authenticatedAt !== null
    try {
      await connection.authenticate()
      // kafkajs renews ten seconds early, which for a short session means on every request. A broker allows one renewal a second.
      connection.reauthenticationThreshold = Math.floor(connection.sessionLifetime.toNumber() / 4)
    } catch (error) {
      // After a failed renewal, a new connection will tell whether the credentials are at fault.
      if (!this.alive || isRenewal || error instanceof Outage || error instanceof Invalid) throw error
      const cause = /does not support|not supported|valid given the current/i.test(messageOf(error))
        ? `does not offer SASL ${this.settings.sasl.mechanism}`
        : 'refused the credentials'
      const objection = this.objection ? ` (${quotable(this.objection, this.settings.sasl)})` : ''
      throw new Refusal(`authentication failed: ${this.name} ${cause}${objection}`, 'Check kafka.sasl.')
    }
  }

  /** Header: length i32, key i16, version i16, correlation i32, client id. The body's parts are written without a copy. */
  private async exchange<Params, Reply>(api: Api<Params, Reply>, params: Params): Promise<Reply> {
    const correlationId = this.connection.nextCorrelationId()
    const [header] = new WireWriter()
      .int(4, 0)
      .int(2, api.key)
      .int(2, api.version)
      .int(4, correlationId)
      .string(this.settings.clientId)
      .finish()
    const parts = [header, ...(await api.encode(params))]
    ;(header as Buffer).writeInt32BE(parts.reduce((sum, part) => sum + part.length, -4))
    this.death.signal.throwIfAborted()
    const sendRequest = (): void => {
      this.socket?.cork()
      for (const part of parts) this.socket?.write(part)
      this.socket?.uncork()
    }
    const { payload } = await new Promise<{ payload: Buffer }>((resolve, reject) => {
      this.connection.requestQueue.push({
        entry: { correlationId, resolve, reject },
        expectResponse: true,
        sendRequest,
      })
    })
    const reply = await api.decode(payload, params)
    // The broker reads nothing more from this socket until the throttle time has passed.
    const throttleMs = (reply as { clientSideThrottleTime?: number }).clientSideThrottleTime ?? 0
    if (throttleMs > 0) {
      this.throttledUntil = performance.now() + throttleMs
      this.options.onThrottle(api.name, throttleMs)
    }
    return reply
  }
}
