import dns from 'node:dns/promises'
import { validateHeaderName, validateHeaderValue } from 'node:http'
import type { Service } from '../../api/types.js'
import { codeOf, Invalid, Outage, retryAfterMs } from '../errors.js'
import type { ServiceSettings } from '../settings/connections.js'
import { reveal } from '../settings/secrets.js'
import { currentSpan, TRACEPARENT, traceparentOf } from './trace-context.js'

const OUTAGE_STATUSES = new Set([429, 502, 503, 504])
const NO_BODY_STATUSES = new Set([204, 205, 304])
/** The request itself cannot be sent, as when a header built from a record holds a control character. */
const BAD_REQUEST_CODE = /^UND_ERR_(INVALID_ARG|NOT_SUPPORTED|REQ_CONTENT_LENGTH_MISMATCH)$/
const SRV_LIFE_MS = 30_000

/** A reply that a cases file supplies. */
export interface CannedReply {
  status: number
  body: string
}

/** The path is appended as text, so nothing in it can name another host; and it may not climb out of the base's path. */
function urlFor(base: URL, path: string): URL {
  const root = base.pathname.replace(/\/$/, '')
  const url = new URL(`${base.origin}${root}${path === '' || /^[/?]/.test(path) ? '' : '/'}${path}`)
  if (!`${url.pathname}/`.startsWith(`${root}/`)) throw new TypeError('the path leads outside the service’s URL')
  for (const [name, value] of base.searchParams) url.searchParams.append(name, value)
  return url
}

/** Builds a Response, even with a status or status text that a server may send but Response's constructor refuses. */
function replyOf(body: ArrayBuffer | string, { status = 200, statusText = '', headers }: ResponseInit): Response {
  const reply = new Response(NO_BODY_STATUSES.has(status) ? null : body, { status: Math.min(status, 599), headers })
  return Object.defineProperties(reply, { status: { value: status }, statusText: { value: statusText } })
}

/** A header that cannot be read or sent is no record's fault, so it is an outage. The message omits its secret value. */
export function configuredHeaders(service: string, { headers }: ServiceSettings): [string, string][] {
  return Object.entries(headers).map(([name, secret]) => {
    try {
      const value = reveal(secret).trim()
      validateHeaderName(name)
      validateHeaderValue(name, value)
      return [name, value]
    } catch (error) {
      const fault =
        error instanceof Invalid ? error.message : 'it holds a line break or another character that HTTP forbids'
      throw new Outage(`the header "${name}" of the service "${service}" cannot be sent: ${fault}`)
    }
  })
}

/** Tries each of a service's hosts in turn, starting with the one that answered last. */
export class HttpService implements Service {
  private bases: URL[]
  private staleAt: number
  private preferred = ''
  private readonly quietUntil = new Map<string, number>()

  constructor(
    private readonly name: string,
    private readonly settings: ServiceSettings,
    private readonly batchSignal: () => AbortSignal,
  ) {
    this.bases = (settings.urls ?? (settings.url ? [settings.url] : [])).map(url => new URL(url))
    this.staleAt = settings.srv ? 0 : Number.POSITIVE_INFINITY
  }

  async fetch(path: string, init: RequestInit = {}): Promise<Response> {
    const bases = await this.hosts()
    const first = Math.max(
      0,
      bases.findIndex(base => base.href === this.preferred),
    )
    let fault = 'it asked us to wait'
    for (const base of [...bases.slice(first), ...bases.slice(0, first)]) {
      if ((this.quietUntil.get(base.href) ?? 0) > Date.now()) continue
      const outcome = await this.ask(base, String(path), init)
      if (typeof outcome !== 'string') return outcome
      fault = outcome
    }
    const waitMs = Math.min(...bases.map(base => this.quietUntil.get(base.href) ?? 0)) - Date.now()
    throw new Outage(`the service "${this.name}" is unavailable: ${fault}`, waitMs > 0 ? waitMs : undefined)
  }

  /** The caller's headers come first. The configured headers, the trace context and the URL's login fill the gaps. */
  private headersFor(base: URL, init: RequestInit): Headers {
    const headers = new Headers(init.headers)
    for (const [name, value] of configuredHeaders(this.name, this.settings))
      if (!headers.has(name)) headers.set(name, value)
    const span = currentSpan.getStore()
    if (span && !headers.has(TRACEPARENT)) {
      headers.set(TRACEPARENT, traceparentOf(span))
      if (/^[ -~]+$/.test(span.state ?? '')) headers.set('tracestate', span.state as string)
    }
    if (base.username && !headers.has('authorization'))
      headers.set('authorization', `Basic ${btoa(unescape(`${base.username}:${base.password}`))}`)
    return headers
  }

  /** The reply, with its body already read, or what went wrong. */
  private async ask(base: URL, path: string, init: RequestInit): Promise<Response | string> {
    const headers = this.headersFor(base, init)
    // A request that cannot even be built is the record's fault, so this stays outside the `try`.
    const request = new Request(urlFor(base, path), { ...init, headers, redirect: 'manual', signal: null })
    const abort = new AbortController()
    const stop = (): void => abort.abort()
    const signals = [this.batchSignal(), ...(init.signal ? [init.signal] : [])]
    const timer = setTimeout(stop, this.settings.timeoutMs)
    for (const signal of signals) signal.addEventListener('abort', stop)
    try {
      for (const signal of signals) signal.throwIfAborted()
      const response = await fetch(request, { signal: abort.signal })
      const body = await response.arrayBuffer()
      if (OUTAGE_STATUSES.has(response.status)) {
        this.quietUntil.set(base.href, Date.now() + retryAfterMs(response.headers.get('retry-after')))
        return `HTTP ${response.status}`
      }
      this.preferred = base.href
      return replyOf(body, response)
    } catch (error) {
      for (const signal of signals) signal.throwIfAborted()
      return this.faultOf(error as Error, abort.signal.aborted)
    } finally {
      clearTimeout(timer)
      for (const signal of signals) signal.removeEventListener('abort', stop)
    }
  }

  /** Says why a host gave no reply. Throws if the request itself was at fault. */
  private faultOf({ cause }: Error, hasTimedOut: boolean): string {
    if (BAD_REQUEST_CODE.test(codeOf(cause) ?? '')) throw cause
    return hasTimedOut ? `no reply in ${this.settings.timeoutMs} ms` : (codeOf(cause) ?? 'the connection failed')
  }

  /** SRV hosts come by priority, then in a random order that favours weight. A failed look-up keeps the previous hosts. */
  private async hosts(): Promise<URL[]> {
    if (Date.now() < this.staleAt) return this.bases
    try {
      const records = (await dns.resolveSrv(this.settings.srv as string)).map(record => ({
        ...record,
        draw: Math.random() ** (1 / (record.weight + 0.01)),
      }))
      records.sort((a, b) => a.priority - b.priority || b.draw - a.draw)
      this.bases = records.map(({ name, port }) => new URL(`${this.settings.protocol}://${name}:${port}`))
      this.preferred = ''
    } catch (error) {
      if (this.bases.length === 0)
        throw new Outage(`the service "${this.name}" cannot be found in DNS (${codeOf(error)})`)
    }
    this.staleAt = Date.now() + SRV_LIFE_MS
    return this.bases
  }
}

/** Answers from a cases file, by `METHOD path` or by path. */
export function cannedService(name: string, replies: Record<string, CannedReply>): Service {
  return {
    async fetch(path, init) {
      const key = [`${init?.method?.toUpperCase() ?? 'GET'} ${path}`, path].find(each => Object.hasOwn(replies, each))
      if (key === undefined) throw new Error(`the case gives no reply from the service "${name}" for ${path}`)
      const { status, body } = replies[key]
      if (OUTAGE_STATUSES.has(status)) throw new Outage(`the service "${name}" is unavailable: HTTP ${status}`)
      return replyOf(body, { status })
    },
  }
}
